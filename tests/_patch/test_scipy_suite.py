"""Other projects' own tests, run against packconv."""

import json
import re
from pathlib import Path

import pytest
from support import python

SIGNAL = "convolve correlate fftconvolve oaconvolve convolve2d correlate2d upfirdn resample_poly"
#: The modules of each suite, and the functions that it must have had packconv compute.
SUITES = {
    "scipy.signal": (
        "tests.test_signaltools tests.test_upfirdn tests.test_savitzky_golay "
        "tests.test_result_type tests.test_fir_filter_design tests.test_filter_design",
        [*(f"scipy.signal.{name}" for name in SIGNAL.split()), "numpy.convolve"],
    ),
    "scipy.ndimage": ("tests.test_filters", ["scipy.ndimage.correlate1d"]),
    "numpy": (
        "_core.tests.test_numeric ma.tests.test_core lib.tests.test_polynomial polynomial",
        ["numpy.convolve", "numpy.correlate"],
    ),
    "obspy.signal": (
        "tests.test_cross_correlation tests.test_filter",
        ["scipy.signal.correlate"],
    ),
    "pywt": ("tests.test_cwt_wavelets", ["numpy.convolve"]),
}


def run_suite(folder, plugin, *modules):
    pytest.importorskip("hypothesis")  # SciPy's conftest needs it
    run = python(
        *("-m", "pytest", "-q", "-p", plugin, "-p", "no:cacheprovider", "--pyargs", *modules),
        cwd=folder,
        PYTHONPATH=str(Path(__file__).parents[1]),
    )
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
    return run.stdout


def test_scipys_tests_pass_on_the_public_functions(tmp_path):
    """The slow ones run on the same code, under the deep patch."""
    report = run_suite(
        tmp_path, "scipy_plugin", "scipy.signal.tests.test_signaltools", "-m", "not slow"
    )
    assert int(re.search(r"(\d+) passed", report)[1]) > 1000


@pytest.mark.parametrize("package", SUITES)
def test_suites_pass_under_the_deep_patch(tmp_path, capsys, package):
    pytest.importorskip(package, reason="./dev downstream installs it")
    modules, functions = SUITES[package]
    report = run_suite(tmp_path, "deep_plugin", *(f"{package}.{name}" for name in modules.split()))
    counts = json.loads(re.search("computed by packconv: (.*)", report)[1])
    with capsys.disabled():
        print(f"\n{package}: {report.splitlines()[-1]}; computed by packconv: {counts}")
    assert set(functions) <= counts.keys()
