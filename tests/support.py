"""Helpers for the tests. None of them uses packconv."""

import os
import subprocess
import sys

import numpy as np
import scipy.io.wavfile
from numpy.testing import assert_allclose

PACKINGS = ["sym", "asym2", "asym3", "asym2_f32"]
MODES = ["full", "same", "valid"]
RATE = 22050


def rowwise(blocks, kernel):
    return np.array([np.convolve(row, kernel, "valid") for row in blocks])


def snr(got, want):
    """In dB, at any scale."""
    wide = np.result_type(got, want, np.float64)
    got, want = np.asarray(got, wide), np.asarray(want, wide)
    if np.array_equal(got, want):
        return np.inf
    peak = np.abs(want).max()
    if peak == 0:
        return -np.inf
    with np.errstate(divide="ignore"):  # an error whose square underflows counts as none
        return 20 * np.log10(np.linalg.norm(want / peak) / np.linalg.norm((got - want) / peak))


def noise(rng, shape, dtype=np.float64):
    values = rng.uniform(-128, 128, shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.uniform(-128, 128, shape)
    return values.astype(dtype)


def patchwork(rng, shape, taps, dtype=np.float64):
    """Noise, covered with boxes of a few repeated values that are about `taps` in size."""
    values, levels = noise(rng, shape, dtype), noise(rng, 3, dtype)
    for _ in range(rng.integers(1, 12)):
        sizes = [max(n + rng.choice([-1, 0, 1, n, 3 * n]), 1) for n in taps]
        corner = [rng.integers(-n // 2, length) for n, length in zip(sizes, shape, strict=True)]
        box = (slice(max(at, 0), max(at + n, 0)) for at, n in zip(corner, sizes, strict=True))
        values[tuple(box)] = rng.choice(levels)
    return values


def assert_same(got, want):
    """Equal in shape and type, and in value to rounding."""
    assert (got.shape, got.dtype) == (want.shape, want.dtype)
    peak = np.abs(want[np.isfinite(want)]).max(initial=0)
    assert_allclose(got, want, rtol=0, atol=100 * np.finfo(want.dtype).eps * peak)


def computed_calls(tally):
    """How many calls packconv took, by the tally of a patch."""
    return sum(entry.calls for entry in tally.entries if entry.reason is None)


def read_wav(path):
    """Frames by channels, within ±1."""
    samples = scipy.io.wavfile.read(path)[1]
    return samples.reshape(len(samples), -1) / 32768


def python(*arguments, cwd=None, **environment):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **environment},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=1800,
        check=False,
    )


def refused(result, *words):
    """Of what the `cli` fixture returns."""
    status, out, err = result
    assert (status, out, err.count("\n")) == (1, "", 1), err
    assert all(word in err for word in words), err
