"""MNE gives the same results under the deep patch, and packconv never imports it."""

import sys

import numpy as np
import pytest
from support import assert_same, computed_calls, python

import packconv
from packconv._patch.mne_functions import VERSIONS


@pytest.fixture
def mne(eager):
    module = pytest.importorskip("mne", reason="./dev downstream installs it")
    if module.__version__ not in VERSIONS:
        pytest.skip("add this version to VERSIONS to test it")
    with module.use_log_level("error"):
        yield module


def compare(call, name):
    want = call()
    with packconv.patch_scipy(deep=True) as tally:
        got = call()
    assert_same(got, want)
    assert [e.reason for e in tally.entries if e.function.endswith(name)] == [None], tally


@pytest.mark.parametrize("phase", ["zero", "zero-double", "minimum"])
@pytest.mark.parametrize("pad", ["reflect_limited", "edge", "reflect"])
@pytest.mark.parametrize("shape", [(3000,), (3, 2), (3, 40), (3, 400), (2, 3, 900)])
def test_mne_filters(mne, rng, phase, pad, shape):
    x, picks = rng.standard_normal(shape), [0, 2] if len(shape) > 1 else None

    def call(copy):
        given = x.copy()
        out = mne.filter.filter_data(given, 100, 1, 30, picks, copy=copy, phase=phase, pad=pad)
        return np.stack([given, out])

    for copy in True, False:
        compare(lambda copy=copy: call(copy), "_overlap_add_filter")


@pytest.mark.parametrize("output", ["complex", "power", "avg_power_itc"])
@pytest.mark.parametrize("decim", [1, 3, slice(5, 90, 2)])
@pytest.mark.parametrize("method", ["morlet", "multitaper"])
def test_mne_wavelets(mne, rng, output, decim, method):
    x, transform = (
        rng.standard_normal((3, 2, 701)),
        getattr(mne.time_frequency, f"tfr_array_{method}"),
    )
    keywords = {"n_cycles": 3.0, "zero_mean": True, "decim": decim, "output": output}
    compare(lambda: transform(x, 100.0, np.array([4.0, 7, 11, 30]), **keywords), "_cwt_gen")


def test_mne_wavelets_of_any_length(mne, rng):
    x, wavelets = rng.standard_normal((2, 90)), [rng.standard_normal(n) * 1j for n in (1, 2, 7, 30)]
    for mode in "same", "full":
        compare(lambda mode=mode: mne.time_frequency.tfr.cwt(x, wavelets, mode=mode), "_cwt_gen")


def test_mne_keeps_its_nan(mne, rng):
    x = rng.standard_normal(50_000)
    x[5] = np.nan
    want = mne.filter.filter_data(x, 100, 1, 30)
    with packconv.patch_scipy(deep=True) as tally:
        np.testing.assert_array_equal(mne.filter.filter_data(x, 100, 1, 30), want)
    assert "values that are not finite" in repr(tally)


@pytest.mark.parametrize("version", [max(VERSIONS), "99.0"])
def test_a_module_that_loads_later_is_patched_if_its_version_is_known(tmp_path, version):
    (tmp_path / "mne").mkdir()
    (tmp_path / "mne/__init__.py").write_text(f"__version__ = {version!r}")
    (tmp_path / "mne/filter.py").write_text("def _overlap_add_filter(x, h): return 'theirs'")
    (tmp_path / "job.py").write_text(
        "import sys, numpy, scipy.signal\n"
        "assert 'mne' not in sys.modules\n"
        "from mne.filter import _overlap_add_filter as f\n"
        "print(type(f).__name__, f([1], [1]))"
    )
    run = python("-m", "packconv", "run", "--report", "job.py", cwd=tmp_path)
    assert run.stdout.split() == [
        "FunctionStandIn" if version in VERSIONS else "function",
        "theirs",
    ]
    assert ("has not been tested" in run.stderr) == (version not in VERSIONS)
    assert "The run took" in run.stderr


def test_no_import_hook_is_left():
    before = list(sys.meta_path)
    with packconv.patch_scipy(deep=True) as tally:
        assert len(sys.meta_path) == len(before) + 1
    assert (sys.meta_path, computed_calls(tally)) == (before, 0)
