"""What a user's type checker sees. ``./dev lint`` runs this too."""

import re

import pytest
from support import python

PROGRAM = """\
from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray

import packconv

x = np.ones(9)
assert_type(packconv.correlate(x, x, mode="sym", normalize="cosine"), NDArray[Any])
assert_type(packconv.convolve(x, x, "same", boundary="wrap"), NDArray[Any])
assert_type(packconv.oaconvolve(x, x), NDArray[Any])
assert_type(packconv.convolve2d(x, x), NDArray[Any])
assert_type(packconv.resample_poly(x, 1, 2, padtype="mean"), NDArray[Any])
assert_type(packconv.Convolver(x)(x), NDArray[Any])
assert_type(packconv.sosfilt(x, x), NDArray[Any])
assert_type(packconv.sosfilt(x, x, zi=x), tuple[NDArray[Any], NDArray[Any]])
packconv.convolve(x, x, mode="smae")  # wrong
packconv.fftconvolve(x, x, "vaild")  # wrong
packconv.correlate(x, x, normalize="cosin")  # wrong
packconv.find(x, x, normalize="overlap")  # wrong
packconv.Finder(x, packing="sim")  # wrong
packconv.upfirdn(x, x, mode="warp")  # wrong
"""


@pytest.mark.slow
def test_results_are_arrays_and_misspelt_words_fail(tmp_path, pytestconfig):
    pytest.importorskip("mypy", reason="./dev lint installs it")
    (tmp_path / "program.py").write_text(PROGRAM)
    run = python("-m", "mypy", tmp_path / "program.py", cwd=pytestconfig.rootpath)
    failed = {int(line) for line in re.findall(r"program.py:(\d+): error", run.stdout)}
    wrong = {n for n, line in enumerate(PROGRAM.splitlines(), 1) if line.endswith("# wrong")}
    assert failed == wrong, run.stdout
