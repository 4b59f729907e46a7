"""Interleaved channels under a short kernel get the bits that rows do."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import MODES, assert_same, noise, patchwork

import packconv
from packconv._convolve.in_place import InterleavedSolver


def as_rows(frames, kernel, mode, axis=0, **keywords):
    rows = np.moveaxis(frames, axis, -1).copy()
    return np.moveaxis(packconv.convolve(rows, kernel, mode, axis=-1, **keywords), -1, axis)


@pytest.mark.parametrize("dtype", "df")
def test_every_length_of_kernel_runs_in_place(rng, dtype, monkeypatch):
    monkeypatch.setattr(InterleavedSolver, "finish", None)
    monkeypatch.setattr("packconv._convolve.in_place._pays", lambda *_: True)
    for taps in range(1, 161):
        channels = rng.choice([3, 5, 8, 64, 67, 131])
        frames = noise(rng, (taps + rng.choice([0, 1, 5, 200]), channels), dtype)
        kernel, mode = noise(rng, taps, dtype), rng.choice(MODES)
        got = packconv.convolve(frames, kernel, mode, "direct", axis=0)
        assert_array_equal(got, as_rows(frames, kernel, mode, method="direct"))
        assert_same(got[:, -1], scipy.signal.convolve(frames[:, -1], kernel, mode, "direct"))


@pytest.mark.parametrize(
    "shape", [(70_000, 2), (5000, 64), (3, 900, 7), (900, 3, 7), (9, 2, 140_000)]
)
@pytest.mark.parametrize("workers", [1, 2])
def test_stacks_and_several_tasks(rng, shape, workers):
    axis, kernel = int(shape[0] == 3), noise(rng, 7)
    frames = patchwork(rng, shape, [20] * len(shape))
    got = packconv.convolve(frames, kernel, "same", axis=axis, workers=workers)
    assert_array_equal(got, as_rows(frames, kernel, "same", axis))


@pytest.mark.parametrize("where", ["signal", "kernel"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_odd_values_reach_only_what_they_touch(rng, where, value):
    frames, kernel = noise(rng, (300, 5)), noise(rng, 9)
    (frames[0] if where == "signal" else kernel)[[0, 3]] = value
    want = np.column_stack([np.convolve(x, kernel) for x in frames.T])
    assert_same(packconv.convolve(frames, kernel, axis=0), want)


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x[:, :4],
        lambda x: x[::2],
        lambda x: x[::-1],
        lambda x: x.astype(">f8"),
        lambda x: x.astype(np.int64),
        lambda x: np.frombuffer(b" " + x.tobytes(), offset=1).reshape(x.shape),
    ],
)
def test_other_layouts_and_types(rng, view):
    frames = view(noise(rng, (300, 6)))
    for kernel in noise(rng, 14)[::-2], noise(rng, 7, "e"), noise(rng, 7, "h"):
        kernel = kernel if frames.dtype.kind == "f" else kernel.astype(float)
        want = scipy.signal.convolve(frames.astype(float), kernel[:, None].astype(float))
        assert_same(packconv.convolve(frames, kernel, axis=0), want)
        out = np.empty((2 * len(want), want.shape[1]))[::2]
        assert_same(packconv.convolve(frames, kernel, axis=0, out=out), want)
