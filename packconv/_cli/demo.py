"""Compare speed and accuracy with SciPy's, on a made-up signal or a WAV file."""

import importlib.util
import math
import time
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from packconv import correlate, find
from packconv._cli.audio import AudioFile
from packconv._cli.console import UserError, complain, print_json
from packconv._cli.files import check_readable
from packconv._cli.timing import Clock, best_seconds, thread_clock
from packconv._config import INSTRUCTION_SET, PACKING_NAMES
from packconv._table import format_table
from packconv._types import Array

EPILOG = """\
It times one cross-correlation in each of packconv's ways, on one thread, and then a
search for templates. It counts only that thread's time, so other programs matter
little. --json has the correlations alone.

columns:
  Msamples/s           millions of the signal's samples in a second
  over SciPy           speed as a ratio to scipy.signal.oaconvolve
  over full precision  speed as a ratio to packconv's own default
  SNR, dB              the result's power over that of its difference from SciPy's

example:
  packconv demo song.wav --snr-db 60
"""

_TAPS, _LENGTH, _ROUNDS = 800, 2**20, 10
_TEMPLATES, _THRESHOLD = 8, 0.8
_FULL = "full precision"
_ADVICE = """
snr_db guarantees its floor, and suits a result that you will keep or hear.
A packing promises no SNR: sym suits direct sums, asym3 suits matching, asym2 is the
most accurate, and asym2_f32 is the fastest, for finding a clear peak."""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "wav", metavar="WAV", nargs="?", type=Path, help="correlated with its own loudest moment"
    )


def _read_with_scipy(path: Path) -> Array:
    """The demo must run without the extras."""
    import scipy.io.wavfile

    check_readable(path)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            samples = scipy.io.wavfile.read(path)[1]
    except Exception as error:  # its parser raises many kinds on a damaged header
        raise UserError(f"{path} is not a whole WAV file ({error}); export it again") from None
    if any("prematurely" in str(warning.message) for warning in caught or []):
        raise UserError(f"{path} is truncated; copy or export it again")
    frames: Array = samples[:, None] if samples.ndim == 1 else samples
    return frames - 128.0 if frames.dtype == np.uint8 else frames


def _workload(path: Path | None) -> tuple[Array, Array]:
    if path is None:
        rng = np.random.default_rng(0)
        return rng.uniform(-128, 128, _LENGTH), rng.uniform(-128, 128, _TAPS)
    if importlib.util.find_spec("soundfile"):
        with AudioFile(path) as audio:
            frames = audio.read()
    else:
        frames = _read_with_scipy(path)
    if len(frames) < 2 * _TAPS:
        raise UserError(f"{path} is too short: the demo needs {2 * _TAPS} frames")
    if not (np.isfinite(frames).all() and frames.any()):
        raise UserError(f"{path} is silent, or holds NaN")
    frame, channel = np.unravel_index(np.argmax(np.abs(frames, dtype=np.float64)), frames.shape)
    first = max(int(frame) - _LENGTH // 2, 0)
    signal = frames[first : first + _LENGTH, channel].astype(np.float64)
    at = min(max(int(frame) - first - _TAPS // 2, 0), len(signal) - _TAPS)
    return signal, signal[at : at + _TAPS].copy()


def _choose_clock() -> Clock:
    """The wall clock would count the time that other programs take, most of all in long calls."""
    clock = thread_clock()
    if clock is None:
        complain("this system cannot time one thread, so the speeds hold only if it is idle")
    return clock or time.perf_counter


def _measure(
    calls: dict[str, Callable[[], Array]], samples: int, clock: Clock
) -> list[dict[str, Any]]:
    """Each call's best time, against the first's, and its SNR against the first's result."""
    best = best_seconds(calls, _ROUNDS, clock)
    reference = next(iter(calls))
    want, rows = calls[reference](), []
    for name, call in calls.items():
        noise = float(np.square(call() - want).sum())
        rows.append(
            {
                "method": name,
                "msamples_per_second": samples / best[name] / 1e6,
                "speedup": best[reference] / best[name],
                "over_full_precision": best[_FULL] / best[name],
                "snr_db": 10 * math.log10(np.square(want).sum() / noise) if noise else math.inf,
            }
        )
    return rows


def _search_with_scipy(signal: Array, templates: Array) -> list[Array]:
    """Return each template's peaks of Pearson's coefficient, from running sums and FFTs."""
    import scipy.signal

    centred = signal - signal.mean()
    running = (np.cumsum(np.append(0, values)) for values in (centred, centred**2))
    sums, squares = (totals[_TAPS:] - totals[:-_TAPS] for totals in running)
    deviations = np.sqrt(np.maximum(squares - sums**2 / _TAPS, 1e-12 * squares.max()))
    peaks = []
    for template in templates - templates.mean(1, keepdims=True):
        products = scipy.signal.oaconvolve(
            centred, template[::-1] / np.linalg.norm(template), "valid"
        )
        peaks.append(scipy.signal.find_peaks(products / deviations, _THRESHOLD, distance=_TAPS)[0])
    return peaks


def _print_search(signal: Array, clock: Clock) -> None:
    starts = np.linspace(0, len(signal) - _TAPS, _TEMPLATES + 2, dtype=int)[1:-1]
    templates = np.stack([signal[start : start + _TAPS] for start in starts])
    templates = templates[np.ptp(templates, axis=1) > 0]
    if not len(templates):
        return
    ours = partial(find, signal, templates, _THRESHOLD, workers=1)
    theirs = partial(_search_with_scipy, signal, templates)
    calls: dict[str, Callable[[], object]] = {"ours": ours, "theirs": theirs}
    seconds = best_seconds(calls, 3, clock)
    print(
        f"\nfind: {len(ours())} matches of {len(templates)} excerpts at a score of {_THRESHOLD}, "
        f"in {1e3 * seconds['ours']:.1f} ms\n"
        f"That is {seconds['theirs'] / seconds['ours']:.0f}x SciPy's oaconvolve and find_peaks."
    )


def run(arguments: Namespace) -> int:
    import scipy.signal

    signal, kernel = _workload(arguments.wav)
    floor = 40.0 if arguments.snr_db is None else arguments.snr_db
    ours = partial(correlate, signal, kernel, workers=1)
    calls: dict[str, Callable[[], Array]] = {
        "SciPy oaconvolve": partial(scipy.signal.oaconvolve, signal, kernel[::-1]),
        _FULL: ours,
        f"snr_db={floor:g}": partial(ours, snr_db=floor),
        **{f'mode="{name}"': partial(ours, mode=name) for name in PACKING_NAMES},
    }
    clock = _choose_clock()
    rows = _measure(calls, len(signal), clock)
    if arguments.json:
        print_json(rows)
        return 0
    source = arguments.wav or "uniform noise"
    print(f"Correlating {len(signal)} samples of {source} with {_TAPS} taps")
    print(f"float64, one thread, {INSTRUCTION_SET}\n")
    lines = [
        [
            row["method"],
            f"{row['msamples_per_second']:.0f}",
            f"{row['speedup']:.1f}x",
            f"{row['over_full_precision']:.2f}x",
            "reference" if row is rows[0] else f"{row['snr_db']:.1f}",
        ]
        for row in rows
    ]
    heads = ["method", "Msamples/s", "over SciPy", "over full precision", "SNR, dB"]
    print(format_table(heads, lines))
    print(_ADVICE)
    _print_search(signal, clock)
    return 0
