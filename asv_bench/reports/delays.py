"""``estimate_delay``: its errors, and its speed against plain uses of ``scipy.fft``."""

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.signal

import packconv
from reports.common import recording, speedup, table

MAXLAG = 4000
_TRIALS = 200


def plain_phat(in1: Any, in2: Any, maxlag: int) -> int:
    """Return the whole lag of GCC-PHAT's peak, from the shortest transforms that do not wrap."""
    size = scipy.fft.next_fast_len(len(in1) + maxlag, real=True)
    cross = scipy.fft.rfft(in1, size) * scipy.fft.rfft(in2, size).conj()
    cross /= abs(cross) + 1e-30
    lags = scipy.fft.irfft(cross, size)
    return int(np.concatenate([lags[-maxlag:], lags[: maxlag + 1]]).argmax()) - maxlag


def batched_fft(in1: Any, in2: Any, maxlag: int, size: int) -> Any:
    """Return each row's lag, from transforms of `size` points and a parabola."""
    lags = scipy.fft.irfft(scipy.fft.rfft(in1, size) * scipy.fft.rfft(in2, size).conj(), size)
    lags = np.hstack([lags[:, -maxlag - 1 :], lags[:, : maxlag + 2]])
    best = lags[:, 1:-1].argmax(1)
    before, peak, after = (lags[np.arange(len(lags)), best + i] for i in range(3))
    return best - maxlag + (before - after) / (2 * (before - 2 * peak + after))


def _delayed(x: Any, lag: float) -> Any:
    size = scipy.fft.next_fast_len(len(x) + 1000, real=True)
    turn = np.exp(-2j * np.pi * lag * scipy.fft.rfftfreq(size))
    return scipy.fft.irfft(scipy.fft.rfft(x, size) * turn, size)[: len(x)]


def _room(rng: np.random.Generator) -> Any:
    """Return a direct path of 1, twelve echoes of up to 0.9, and a diffuse tail."""
    response, places = np.zeros(6000), rng.integers(30, 3000, 12)
    response[places] = rng.uniform(0.45, 0.9, 12) * np.exp(-places / 2000)
    response[200:] += 0.027 * rng.standard_normal(5800) * np.exp(-np.arange(5800) / 1500)
    response[0] = 1
    return response


def _errors(speech: Any) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    noise, low_pass = rng.standard_normal(50_000), scipy.signal.firwin(801, 1 / 8, window="flattop")
    cases: dict[str, tuple[Any, Callable[[Any], Any]]] = {
        "white noise": (noise, lambda x: x),
        "noise in the lowest eighth of the band": (np.convolve(noise, low_pass), lambda x: x),
        "white noise under a hum 40 dB louder": (
            noise,
            lambda x: x + 141 * np.sin(np.arange(len(x)) / 50),
        ),
        "speech, in two places of a simulated room": (
            speech,
            lambda x: scipy.signal.fftconvolve(x, _room(rng)),
        ),
    }
    for name, (source, heard) in cases.items():
        errors = np.zeros((2, _TRIALS))
        for trial, lag in enumerate(rng.uniform(-200, 200, _TRIALS)):
            pair = [heard(_delayed(source, at))[2000:-2000] for at in (lag, 0)]
            for row, weighting in enumerate((None, "phat")):
                found = packconv.estimate_delay(*pair, maxlag=MAXLAG, weighting=weighting)
                errors[row, trial] = abs(found.lag - lag)
        for method, row in zip(("plain", "PHAT"), errors, strict=True):
            share = f"{np.mean(row <= 0.1):.1%}"
            yield [name, method, f"{np.median(row):.3f}", f"{row.max():.3f}", share]


def _speeds(speech: Any) -> Iterator[list[str]]:
    for rate, offset in (16_000, 0), (48_000, 0), (16_000, 1):
        row = [f"a minute at {rate // 1000} kHz" + ", with an offset" * offset]
        for dtype in "df":
            early = (np.resize(speech, 60 * rate) + offset).astype(dtype)
            pair = np.roll(early, 100), early
            ours = partial(packconv.estimate_delay, *pair, maxlag=MAXLAG, weighting="phat")
            theirs = partial(plain_phat, *pair, MAXLAG)
            assert round(ours().lag) == theirs() == 100
            row.append(f"{speedup(ours, theirs, 11):.2f}")
        yield row


def _plain_speeds(speech: Any) -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    noise, starts = rng.standard_normal(2_000_000), rng.integers(len(speech) - 1024, size=(2000, 1))
    speech = speech[starts + np.arange(1024)]  # pieces in a random order, so that it never repeats
    shortest = scipy.fft.next_fast_len(1024 + 61, real=True)
    cases: list[tuple[str, tuple[int, ...], int | None, Callable[..., Any]]] = [
        (
            "two million samples, over `scipy.signal.correlate`",
            (2_000_000,),
            None,
            scipy.signal.correlate,
        ),
        *(
            (
                f"1000 rows of 1024 with `maxlag=60`, over a batched FFT of {size} points",
                (1000, 1024),
                60,
                partial(batched_fft, maxlag=60, size=size),
            )
            for size in (2048, shortest)
        ),
    ]
    for name, shape, maxlag, rival in cases:
        row = [name]
        for source, dtype in itertools.product((speech, noise), "df"):
            early = np.resize(source, shape).astype(dtype)
            pair = np.roll(early, 9, -1), early
            ours = partial(packconv.estimate_delay, *pair, maxlag=maxlag)
            assert round(np.nanmedian(ours().lag)) == 9
            row.append(f"{speedup(ours, partial(rival, *pair), 11):.2f}")
        yield row


def report(arguments: Namespace) -> None:
    if arguments.data is None:
        raise SystemExit("this report needs speech_198.wav; name its folder with --data")
    speech = recording(arguments.data / "speech_198.wav")[0][:, 0]
    table("Errors", ["source", "weighting", "median", "worst", "within 0.1"], _errors(speech))
    table("Speed", ["over a plain GCC-PHAT", "float64", "float32"], _speeds(speech))
    heads = ["case", "speech, float64", "float32", "noise, float64", "float32"]
    table("Speed without PHAT", heads, _plain_speeds(speech))
