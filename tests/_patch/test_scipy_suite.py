"""Other projects' own tests, run against packconv."""

import json
import re
from pathlib import Path

import pytest
from support import python

pytestmark = pytest.mark.slow

#: The modules of each suite, and the least calls of each function that packconv must compute in
#: it. That is about half of the fewest that it computes on any allowed version.
SUITES = {
    "scipy.signal": (
        "tests.test_signaltools tests.test_upfirdn tests.test_savitzky_golay "
        "tests.test_result_type tests.test_fir_filter_design tests.test_filter_design",
        {
            "numpy.convolve": 30_000,
            "scipy.ndimage.correlate1d": 40,
            "scipy.signal.convolve": 1000,
            "scipy.signal.convolve2d": 15,
            "scipy.signal.correlate": 100,
            "scipy.signal.correlate2d": 5,
            "scipy.signal.fftconvolve": 6000,
            "scipy.signal.lfilter": 100,
            "scipy.signal.sosfilt": 35,
            "scipy.signal.oaconvolve": 5000,
            "scipy.signal.resample_poly": 200,
            "scipy.signal.upfirdn": 1900,
        },
    ),
    "scipy.ndimage": (
        "tests.test_filters",
        {
            "scipy.ndimage.convolve": 400,
            "scipy.ndimage.correlate": 400,
            "scipy.ndimage.correlate1d": 2000,
        },
    ),
    "numpy": (
        "_core.tests.test_numeric ma.tests.test_core lib.tests.test_polynomial polynomial",
        {"numpy.convolve": 600, "numpy.correlate": 5},
    ),
    "obspy.signal": (
        "tests.test_cross_correlation tests.test_filter",
        {"scipy.signal.correlate": 100, "scipy.signal.sosfilt": 10},
    ),
    "skimage": (
        "filters.tests restoration.tests feature.tests.test_template",
        {
            "scipy.ndimage.convolve": 500,
            "scipy.ndimage.correlate1d": 9000,
            "scipy.signal.fftconvolve": 4,
        },
    ),
    "mne": (  # only a checkout of MNE has these; its wheel and sdist do not
        "tests.test_filter time_frequency.tests.test_tfr",
        {"mne.filter._overlap_add_filter": 1, "mne.time_frequency.tfr._cwt_gen": 1},
    ),
    "pywt": ("tests.test_cwt_wavelets", {"numpy.convolve": 350}),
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
    modules, least = SUITES[package]
    tests = f"{package}.{modules.split()[0].partition('.test_')[0]}"
    pytest.importorskip(tests, reason="./dev downstream installs it")
    report = run_suite(tmp_path, "deep_plugin", *(f"{package}.{name}" for name in modules.split()))
    counts = json.loads(re.search("computed by packconv: (.*)", report)[1])
    with capsys.disabled():
        print(f"\n{package}: {report.splitlines()[-1]}; computed by packconv: {counts}")
    assert not {name: counts.get(name) for name in least if counts.get(name, 0) < least[name]}
