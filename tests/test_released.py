"""What has been released. Names, parameters and flags may be added, and none may change."""

import inspect
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from support import python

import packconv
from packconv._cli import _parser

KEYWORDS = "snr_db=None, packing=None, levels=None, backend=None, block_size=None, workers=None"
CONVOLVE = f"in1, in2, mode='full', method='auto', *, {KEYWORDS}, axis=None, dtype=None, out=None"
CONVOLVE += ", boundary='zeros', sum_axis=None"
SCORING = (
    "normalize=True, absolute=False, offsets=None, weights=None, axis=-1, packing=None, "
    "backend=None, workers=None, channels=None, mask=None"
)
SEARCH = f"templates, threshold=None, *, top=None, distance=None, {SCORING}"
SEARCH += ", mad=None, separation=None, exact=True, progress=None"

SIGNATURES = {
    "find": f"signal, {SEARCH}",
    "sosfilt": "sos, x, axis=-1, zi=None, *, workers=None",
    "sosfiltfilt": "sos, x, axis=-1, padtype='odd', padlen=None, *, workers=None",
    "score_mad": f"signal, templates, *, {SCORING}",
    "measure_matches": (
        "signal, templates, matches, *, maxlag=0, offsets=None, weights=None, channels=None, "
        "mask=None, axis=-1"
    ),
    "Measurements": "score, lag, gain",
    "Finder": SEARCH,
    "Finder.__call__": "self, signal",
    "Finder.process": "self, chunk",
    "Finder.flush": "self",
    "convolve": CONVOLVE,
    "correlate": f"{CONVOLVE}, maxlag=None, normalize=False, min_periods=None, mask=None",
    "convolve2d": "in1, in2, mode='full', boundary='fill', fillvalue=0, **keywords",
    "correlate2d": "in1, in2, mode='full', boundary='fill', fillvalue=0, **keywords",
    "upfirdn": "h, x, up=1, down=1, axis=-1, mode='constant', cval=0, **keywords",
    "resample_poly": "x, up, down, axis=0, window=..., padtype='constant', cval=None, **keywords",
    "Resampler": "up, down, window=..., axis=0, **keywords",
    "Resampler.process": "self, chunk",
    "Resampler.flush": "self",
    "estimate_delay": (
        "in1, in2, *, maxlag=None, weighting=None, absolute=True, band=None, axis=-1, **keywords"
    ),
    "Delay": "lag, score",
    "fftconvolve": "in1, in2, mode='full', axes=None, **keywords",
    "oaconvolve": "in1, in2, mode='full', axes=None, **keywords",
    "correlation_lags": "in1_len, in2_len, mode='full', *, maxlag=None",
    "patch_scipy": "*, deep=False, **keywords",
    "Convolver": "kernel, *, axis=None, sum_axis=None, dtype=None, **keywords",
    "Convolver.__call__": "self, signal, mode='full', *, out=None",
    "Convolver.process": "self, chunk",
    "Convolver.flush": "self",
    "explain": "in1, in2, mode='full', *, correlate=False, **keywords",
    "Report": "result, blocks=...",
    "Report.plot": "self, ax=None",
    "predict_snr": "signal=None, kernel=None, *, levels, measured=None",
    "get_backend": "",
    "list_backends": "",
    "register_backend": "name, core",
    "set_backend": "name",
    "set_global_backend": "name",
    "show_config": "",
    "apps.covers.similarity": "queries, references, **keywords",
    "apps.mpeg7.describe": "samples, rate, block_ms=50, **keywords",
    "apps.mpeg7.Description": (
        "is_mono, relative_delay_ms, median_delay_ms, confidence, cross_channel_correlation"
    ),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: 0")).parameters
    today = inspect.signature(attrgetter(name)(packconv)).parameters
    assert "." in name or name in packconv.__all__
    for place, (key, old) in enumerate(released.items()):
        assert today[key].kind == old.kind
        assert old.kind != old.POSITIONAL_OR_KEYWORD or list(today)[place] == key
        if old.default is not old.empty:
            assert today[key].default is not old.empty
            assert old.default in (..., today[key].default)
    for key in today.keys() - released.keys():
        assert today[key].default is not inspect.Parameter.empty


@pytest.mark.parametrize(
    "keywords",
    [
        {"snr_db": 60},
        {"levels": (1000, 1000)},
        {"block_size": 64},
        {"workers": -1},
        *({"method": name} for name in ("auto", "direct", "fft")),
        *({"packing": name} for name in ("none", "sym", "asym2", "asym3")),
        *({"backend": f"{a}_{b}"} for a in ("native", "scipy") for b in ("direct", "fft")),
    ],
    ids=str,
)
def test_keywords_that_no_signature_shows(keywords):
    signal, kernel = np.arange(9.0), np.ones(3)
    results = [
        packconv.fftconvolve(signal, kernel, axis=0, dtype=float, out=np.empty(11), **keywords),
        packconv.oaconvolve(signal, kernel, **keywords),
        packconv.Convolver(kernel, **keywords)(signal),
        packconv.explain(signal, kernel, axis=0, dtype=float, **keywords).result,
    ]
    assert np.allclose(results, np.convolve(signal, kernel), atol=0.1)


def test_attributes():
    report = packconv.explain([1.0, 2], [1.0], correlate=True, maxlag=1, normalize=False)
    names = "row start stop backend packing levels arithmetic scheme snr_db floor_db note"
    assert {*names.split(), "unpacking_error"} <= set(dir(report.blocks[0]))
    assert packconv.Convolver([1.0], snr_db=40).snr_db == 40
    assert packconv.Resampler(1, 8).latency == 11
    assert isinstance(packconv.__version__, str)


@pytest.mark.parametrize(
    ("line", "values"),
    [
        ("demo", {"wav": None}),
        ("demo a.wav", {"wav": Path("a.wav")}),
        ("filter a b c", {"input": Path("a"), "kernel": Path("b"), "output": Path("c")}),
        ("filter a b c --normalize --subtype pcm_16", {"normalize": True, "subtype": "PCM_16"}),
        ("filter a b - --mix .5 --gain -3 --no-tail --column 2", {"mix": 0.5, "column": 2}),
        ("match a b --top 3", {"top": 3}),
        ("channels a b", {"files": [Path("a"), Path("b")], "block_ms": 50}),
        ("channels a --block-ms 12.5", {"block_ms": 12.5}),
        ("match a b --cache c", {"query": Path("a"), "folder": Path("b"), "cache": Path("c")}),
    ],
)
def test_flags(line, values):
    parsed = vars(_parser().parse_args([*line.split(), "--json", "--snr-db", "40"]))
    assert (values | {"json": True, "snr_db": 40}).items() <= parsed.items()


def test_the_flags_of_find():
    parsed = _parser().parse_args(
        ["find", "a", "b", "c", "--threshold", ".5", "--top", "2", "--json"]
    )
    assert (parsed.clips, parsed.recording) == ([Path("a"), Path("b")], Path("c"))
    assert (parsed.threshold, parsed.top, parsed.json) == (0.5, 2, True)


def test_the_flags_of_run():
    parsed = vars(_parser().parse_args(["run", "--snr-db", "40", "--report", "-m", "a", "--b"]))
    assert {"snr_db": 40, "report": True, "module": True}.items() <= parsed.items()


def test_the_version_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        _parser().parse_args(["--version"])
    assert capsys.readouterr().out.strip() == packconv.__version__


@pytest.mark.slow
def test_pickles_that_name_a_module_that_has_moved_still_load():
    names = {
        "_api": "convolve",
        "_backends": "set_backend",
        "_compat": "fftconvolve",
        "_config": "show_config",
        "_model": "predict_snr",
        "_patch": "patch_scipy",
        "_report": "Report",
        "_trace": "Block",
    }
    for module, name in names.items():
        code = f"import pickle; print(pickle.loads(b'cpackconv.{module}\\n{name}\\n.').__name__)"
        assert python("-c", code).stdout.strip() == name
