"""The arithmetic on each instruction set that this machine has."""

from pathlib import Path

import pytest
from support import python

from packconv._backends import isa
from packconv._backends.isa import instruction_sets

TESTS = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in instruction_sets() if name != isa.NAME])
def test_arithmetic(name):
    config = python("-c", "import packconv; packconv.show_config()", PACKCONV_ISA=name)
    assert f"instruction set: {name} " in config.stdout
    parts = "convolve packing integers floor quiet transfer pearson differential volumes resampling"
    parts += " image pearson_nd sparse direct interleaved segments"
    files = [next(TESTS.rglob(f"test_{part}.py")) for part in parts.split()]
    others = "not (rowwise or pyfftw or scipy_direct or layout_changes or defeated)"
    sizes = "--sweep=150", "--cases=500"
    run = python("-m", "pytest", "-qx", *sizes, "-k", others, *files, PACKCONV_ISA=name)
    assert run.returncode == 0, run.stdout[-4000:] + run.stderr[-4000:]


def test_an_unknown_cap_is_refused():
    assert "PACKCONV_ISA='sse9'" in python("-c", "import packconv", PACKCONV_ISA="sse9").stderr
