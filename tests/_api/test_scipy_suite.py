"""The installed SciPy's own tests, run against packconv."""

import re
from pathlib import Path

import pytest
from support import python


def test_scipys_tests_pass(tmp_path):
    pytest.importorskip("hypothesis")  # SciPy's conftest needs it
    run = python(
        *("-m", "pytest", "-q", "-p", "scipy_plugin", "-p", "no:cacheprovider"),
        *("--pyargs", "scipy.signal.tests.test_signaltools"),
        cwd=tmp_path,
        PYTHONPATH=str(Path(__file__).parents[1]),
    )
    print(run.stdout.splitlines()[-1:])
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
    assert int(re.search(r"(\d+) passed", run.stdout)[1]) > 1000
