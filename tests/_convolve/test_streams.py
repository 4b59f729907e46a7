"""Streams under long kernels, changes of kernel, and ``out``."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import assert_same, noise

import packconv
from packconv._convolve import convolver as module

#: The shapes of the signal and of the kernel but for their time, and ``sum_axis``.
LAYOUTS = [
    ((), (), None),
    ((2,), (), None),
    ((2,), (2,), None),
    ((1,), (3,), None),
    ((2,), (2, 2), 1),
    ((3,), (), 0),
    ((2, 1, 3), (2, 3), -2),
    ((1,), (2, 3), 1),
]


def whole(signal, kernel, sum_axis):
    ndim = max(signal.ndim, kernel.ndim)
    inputs = (x[(None,) * (ndim - x.ndim)] + np.float64(0) for x in (signal, kernel))
    full = scipy.signal.fftconvolve(*inputs, axes=-1)
    return full if sum_axis is None else full.sum(sum_axis)


@pytest.mark.parametrize("seed", range(64))
def test_random_cuts_changes_and_pickles(seed):
    rng = np.random.default_rng(seed)
    inputs, kernels, sum_axis = LAYOUTS[seed % len(LAYOUTS)]
    taps, dtype = rng.choice([1, 300, 4097, 9000, 41_000]), rng.choice(list("ffdFD"))
    signal = noise(rng, (*inputs, 20_000 + taps), rng.choice([dtype, dtype, "i2", "e", ">f4"]))
    signal[..., 3000:6000] = rng.choice([0, 99])
    kernel = noise(rng, (*kernels, taps), dtype)
    convolver = packconv.Convolver(kernel, axis=-1, sum_axis=sum_axis)
    want, got, at = whole(signal, kernel, sum_axis), [], 0
    before = want.copy()  # the whole outputs of the taps that a fade began from
    after, began, fade = before, 0, 0
    while at < signal.shape[-1]:
        count = rng.choice(
            [0, 1, 64, 255, 512, 1500, 11_000], p=[0.1, 0.1, 0.3, 0.2, 0.2, 0.09, 0.01]
        )
        if rng.random() < 0.06:
            share = min((at - began) / fade, 1) if fade > 1 else 1
            before = (1 - share) * before + share * after
            kernel = noise(rng, kernel.shape, dtype) * int(rng.random() > 0.1)
            after, began, fade = whole(signal, kernel, sum_axis), at, rng.choice([0, 1, 100, 9000])
            convolver.set_kernel(kernel, fade)
            shares = np.minimum(np.arange(1, want.shape[-1] - at + 1) / max(fade, 1), 1)
            want[..., at:] = (1 - shares) * before[..., at:] + shares * after[..., at:]
        twin = pickle.loads(pickle.dumps(convolver)) if rng.random() < 0.05 else None
        chunk = signal[..., at : at + count]
        got.append(convolver.process(chunk))
        if twin is not None:
            assert_array_equal(twin.process(chunk), got[-1])
            convolver = twin
        at += chunk.shape[-1]
    got = np.concatenate([*got, convolver.flush()], -1)
    assert got.dtype == np.result_type(kernel, signal)
    assert abs(got - want).max() <= 30 * np.finfo(dtype).eps * abs(want).max()


def in_chunks(convolver, signal, size):
    chunks = np.split(signal, range(size, signal.shape[-1], size), axis=-1)
    return np.concatenate([*map(convolver.process, chunks), convolver.flush()], -1)


def test_the_longest_parts_and_a_second_stream(rng):
    kernel = noise(rng, 2**20 + 5, "f")
    convolver = packconv.Convolver(kernel)
    for length in 300_000, 9000, 9000:
        signal = noise(rng, length, "f")
        assert_same(in_chunks(convolver, signal, 9000), scipy.signal.fftconvolve(signal, kernel))


@pytest.mark.parametrize("dtype", "fdD")
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("taps", "sum_axis"), [(4500, None), (4500, 0), (20, 0)])
def test_a_gap_stays_local(rng, dtype, value, taps, sum_axis):
    signal, kernel = noise(rng, (2, 16_000), dtype), noise(rng, (2, taps), dtype)
    signal[0, [700, 760, 9000]] = signal[1, 1000:1300] = value
    want = np.array([np.convolve(*pair) for pair in zip(signal, kernel, strict=True)])
    with np.errstate(invalid="ignore"):
        want = want if sum_axis is None else want.sum(0)
    convolver = packconv.Convolver(kernel, axis=-1, sum_axis=sum_axis)
    first = convolver.process(signal[:, :777])
    got = np.concatenate(
        [first, in_chunks(pickle.loads(pickle.dumps(convolver)), signal[:, 777:], 500)], -1
    )
    assert_array_equal(np.isfinite(got), np.isfinite(want))
    assert_same(*(np.nan_to_num(x, posinf=0, neginf=0) for x in (got, want)))
    if dtype != "D":
        assert_array_equal(got[~np.isfinite(want)], want[~np.isfinite(want)])


@pytest.mark.parametrize(("loud", "gain"), [(1e30, 1e-8), (1e-30, 1e20), (1e20, 1e-30), (1e-30, 1)])
def test_extreme_scales(rng, loud, gain):
    signal, kernel = loud * noise(rng, 3000, "f"), gain * noise(rng, 5000, "f")
    want = whole(signal, kernel, None)
    got = in_chunks(packconv.Convolver(kernel), signal, 500)
    assert abs(got - want).max() < 1e-5 * abs(want).max()


def test_no_chunk_but_the_first_prepares_or_allocates(rng, monkeypatch):
    """So the time is even, also with NaN, during a fade and when the buffer wraps."""
    signal, kernel = noise(rng, (1500, 2, 64), "f"), noise(rng, (2, 20_000), "f")
    signal[700, 0, 5] = np.nan
    convolver = packconv.Convolver(kernel, axis=-1)
    convolver.process(signal[0])
    convolver.set_kernel(0 * kernel, 5000)
    monkeypatch.setattr(module, "Partitions", None)
    monkeypatch.setattr(module, "run_solver", None)
    tracemalloc.start()
    for chunk in signal[1:]:
        convolver.process(chunk, out=chunk)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < kernel.nbytes / 4
    assert np.isnan(signal).sum() == 20_000


def test_out_may_be_the_chunk_and_sets_the_type(rng):
    signal, kernel = noise(rng, (4, 64, 2), "f"), noise(rng, 5000)
    want = packconv.convolve(signal.reshape(-1, 2), kernel, axis=0)[:256].astype("f")
    convolver = packconv.Convolver(kernel, axis=0)
    for bad, error in [
        (np.empty((64, 3)), ValueError),
        (np.broadcast_to(0.0, (64, 2)), ValueError),
        (np.empty((64, 2), int), TypeError),
        ([], TypeError),
    ]:
        with pytest.raises(error, match="out"):
            convolver.process(signal[0], bad)
    assert all(convolver.process(chunk, out=chunk) is chunk for chunk in signal)
    assert_same(signal.reshape(-1, 2), want)


def test_a_fade_of_integers_gives_floats_while_it_lasts():
    convolver = packconv.Convolver([0])
    convolver.set_kernel([1], fade=4)
    assert convolver.process([1, 1, 1, 1]).tolist() == [0.25, 0.5, 0.75, 1]
    assert_array_equal(convolver.process([7]), np.array([7]), strict=True)
    with pytest.raises(TypeError, match="fade"):
        packconv.Convolver([0], dtype=int).set_kernel([1], fade=4)


@pytest.mark.parametrize(
    ("fade", "error"), [(-1, ValueError), (0.01, TypeError), (True, TypeError)]
)
def test_a_bad_fade_changes_nothing(fade, error):
    convolver = packconv.Convolver([1.0])
    with pytest.raises(error, match="fade"):
        convolver.set_kernel([2.0], fade)
    assert convolver.process([1.0]) == 1


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_pickle_resumes_under_a_long_kernel(rng, version):
    signal, kernel = noise(rng, 12_000), noise(rng, 9000)
    state = {"version": version, "kernel": kernel, "keywords": {}, "rows": ()}
    state |= {"history": signal[None, 1100:10_100], "ahead": {1024: np.ones((1, 140))}}
    convolver = packconv.Convolver.__new__(packconv.Convolver)
    convolver.__setstate__(state)
    assert_same(in_chunks(convolver, signal[10_100:], 64), np.convolve(signal, kernel)[10_100:])
