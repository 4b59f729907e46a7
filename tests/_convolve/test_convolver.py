"""Prepared kernels and streams."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import MODES, assert_same, noise, snr

import packconv


def stream(convolver, signal, sizes, axis=0):
    cuts = np.cumsum(sizes)
    chunks = np.split(signal, cuts[cuts < signal.shape[axis]], axis=axis)
    outputs = [convolver.process(chunk) for chunk in chunks]
    assert [y.shape[axis] for y in outputs] == [x.shape[axis] for x in chunks]
    return np.concatenate([*outputs, convolver.flush()], axis=axis)


@pytest.mark.parametrize("mode", MODES)
def test_whole_signals(rng, backend, mode):
    kernel = noise(rng, 150)
    convolver = packconv.Convolver(kernel, backend=backend)
    for length, dtype in [(5000, "d"), (20, "f"), (700, "D"), (5000, "d")]:
        signal = noise(rng, length, dtype)
        assert_same(convolver(signal, mode), scipy.signal.convolve(signal, kernel, mode, "direct"))


@pytest.mark.parametrize("taps", [1, 2, 100, 4097, 9000, 70000])
@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_any_chunking_gives_the_full_convolution(rng, taps, dtype):
    signal, kernel = noise(rng, 90000, dtype), noise(rng, taps, dtype)
    convolver, want = packconv.Convolver(kernel), scipy.signal.fftconvolve(signal, kernel)
    for sizes in (
        [512] * 200,
        rng.choice([0, 1, 37, 1024, 1500, 20000], 300, p=[0.1, 0.2, 0.3, 0.2, 0.17, 0.03]),
    ):
        assert_same(stream(convolver, signal, sizes), want)


def test_short_streams_integers_nan_and_other_backends(rng, backend):
    signal, kernel = noise(rng, 3000), noise(rng, 5000)
    convolver = packconv.Convolver(kernel, backend=backend)
    assert_array_equal(convolver.flush(), np.zeros(4999))
    signal[700] = np.nan
    assert_same(stream(convolver, signal, [300] * 9), np.convolve(signal, kernel))
    signal, kernel = noise(rng, 3000, int), noise(rng, 50, int)
    got = stream(packconv.Convolver(kernel, backend=backend), signal, [300] * 9)
    assert_array_equal(got, np.convolve(signal, kernel), strict=True)


@pytest.mark.parametrize("kernels", [(5000,), (5000, 1), (5000, 2)])
def test_channels(rng, kernels):
    signal, kernel = noise(rng, (9000, 2)), noise(rng, kernels)
    convolver = packconv.Convolver(kernel, axis=0)
    want = scipy.signal.fftconvolve(signal, kernel.reshape(5000, -1), axes=0)
    assert_same(stream(convolver, signal, [700] * 12), want)
    assert_same(convolver(signal), want)
    convolver.process(signal)
    with pytest.raises(ValueError, match=r"chunk|incompatible"):
        convolver.process(signal[:, :, None] if len(kernels) == 1 else noise(rng, (5, 3)))


def test_a_wider_chunk_widens_the_stream():
    convolver = packconv.Convolver(np.array([1, 1], np.float32))
    assert convolver.process(np.array([1, 2], np.float32)).dtype == np.float32
    assert convolver.process([]).dtype == np.float32
    assert_array_equal(convolver.process([1j]), [2 + 1j])
    assert_array_equal(convolver.process(np.array([5], np.float32)), [5 + 1j])


@pytest.mark.parametrize("packing", [None, "asym2"])
def test_the_floor_may_change_between_chunks(rng, packing):
    signal, kernel = noise(rng, (6, 20000)), noise(rng, 300)
    want = np.convolve(signal.ravel(), kernel)[: signal.size].reshape(6, -1)
    convolver, measured = packconv.Convolver(kernel, snr_db=20, packing=packing), []
    for chunk, part, floor in zip(signal, want, [20, 200, 40, 200, 60, 10], strict=True):
        convolver.snr_db = floor
        measured.append(snr(convolver.process(chunk), part))
        assert measured[-1] >= floor
    assert max(measured[0], measured[2], measured[5]) < 200
    with pytest.raises(ValueError, match="snr_db"):
        convolver.snr_db = np.nan


def test_the_kernel_is_copied():
    kernel = np.array([1.0, 1.0])
    convolver = packconv.Convolver(kernel)
    kernel[:] = 0
    assert_array_equal(convolver([1.0]), [1, 1])


def test_a_failed_chunk_is_not_taken(rng):
    failing = []

    def flaky(blocks, kernel):
        if failing:
            raise OSError(failing.pop())
        return scipy.signal.fftconvolve(blocks, kernel[None], "valid", axes=1)

    packconv.register_backend("flaky", flaky)
    signal, kernel = noise(rng, 1000), noise(rng, 6000)
    convolver = packconv.Convolver(kernel, backend="flaky")
    first = convolver.process(signal[:500])
    failing.append("unplugged")
    with pytest.raises(RuntimeError, match="flaky"):
        convolver.process(signal[::2] * 1j)
    got = np.concatenate([first, convolver.process(signal[500:]), convolver.flush()])
    assert_same(got, np.convolve(signal, kernel))


@pytest.mark.parametrize(
    "keywords", [{}, {"snr_db": 40}, {"packing": "sym", "backend": "scipy_fft"}], ids=str
)
def test_pickles_in_mid_stream(rng, keywords):
    convolver = packconv.Convolver(noise(rng, 9000), **keywords)
    for _ in range(5):
        convolver.process(noise(rng, 700))
    twin, chunk = pickle.loads(pickle.dumps(convolver)), noise(rng, 700)
    assert_array_equal(twin.process(chunk), convolver.process(chunk))
    assert_array_equal(twin.flush(), convolver.flush())


def test_a_version_1_pickle_still_loads():
    keywords = dict.fromkeys(["packing", "levels", "block_size", "workers", "axis", "dtype"])
    state = {
        "version": 1,
        "kernel": np.array([1.0, 10.0, 100.0]),
        "keywords": {**keywords, "snr_db": 200.0, "method": "auto", "backend": "auto"},
        "rows": (),
        "history": np.array([[1.0, 2.0]]),
        "ahead": {},
    }
    # NEWOBJ on packconv.Convolver, then BUILD with the state.
    stored = b"\x80\x02cpackconv\nConvolver\n)\x81" + pickle.dumps(state, 2)[2:-1] + b"b."
    convolver = pickle.loads(stored)
    assert convolver.snr_db == 200
    assert_array_equal(convolver.process([3.0]), [123])
    assert b"packconv._" not in pickle.dumps(convolver)


def test_the_kernel_can_be_replaced():
    convolver = packconv.Convolver([1.0, 1])
    convolver.process([1.0, 2])
    convolver.kernel = [10.0, 10]
    assert convolver.process([3.0, 4]).tolist() == [50, 70]
    assert convolver.kernel.tolist() == pickle.loads(pickle.dumps(convolver)).kernel.tolist()
    assert convolver([1.0]).tolist() == [10, 10]
    with pytest.raises(ValueError, match="read-only"):
        convolver.kernel[0] = 5
    for bad, error in ([1.0], ValueError), (np.ma.masked_less([1.0, 2], 2), TypeError):
        with pytest.raises(error, match="kernel"):
            convolver.kernel = bad
    assert convolver.flush().tolist() == [40]


@pytest.mark.parametrize("shape", [(50,), (9000,), (9000, 2)])
def test_new_taps_apply_to_the_whole_input_so_far(rng, shape):
    signal, old, new = noise(rng, (12000, 2)), noise(rng, shape), noise(rng, shape, "D")
    convolver = packconv.Convolver(old, axis=0)
    for chunk in np.split(signal[:10000], 20):
        convolver.process(chunk)
    convolver.kernel = new
    want = scipy.signal.fftconvolve(signal, new.reshape(len(new), -1), axes=0)
    assert_same(stream(convolver, signal[10000:], [500] * 4), want[10000:])


def test_other_keywords_are_read_and_not_set():
    keywords = {"axis": 0, "dtype": np.float32, "method": "fft", "packing": "sym"}
    keywords |= {"levels": (8, 4), "backend": "scipy_fft", "block_size": 99, "workers": 2}
    convolver = packconv.Convolver([1.0, 1], **keywords)
    for name, value in keywords.items():
        with pytest.raises(AttributeError, match=f"new Convolver with {name}="):
            setattr(convolver, name, None)
        assert getattr(convolver, name) == value


@pytest.mark.parametrize(("narrow", "wide"), ["fd", "FD", "fl"])
def test_a_widened_stream_has_the_wider_accuracy(rng, narrow, wide):
    kernel, first = noise(rng, 20000, narrow), noise(rng, 30000, narrow)
    second, convolver = noise(rng, 500, wide), packconv.Convolver(kernel)
    for chunk in np.split(first, 60):
        convolver.process(chunk)
    whole = np.concatenate([first, second])
    want = scipy.signal.fftconvolve(whole, kernel.astype(whole.dtype))[30000:30500]
    assert_same(convolver.process(second), want)


def test_a_stream_of_many_rows_needs_a_few_times_its_taps_and_chunk():
    frame, convolver = np.ones((1, 48, 64)), packconv.Convolver(np.ones(8), axis=0)
    tracemalloc.start()
    last = [convolver.process(frame).max() for _ in range(30)][-1]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert last == 8
    assert peak < 6 * (8 + 1) * frame.nbytes


def test_integers_leave_no_kernel_that_would_do_for_floats():
    """Both get the user's core and a direct one, for different reasons."""
    signal = np.r_[1e30, np.ones(2999)]
    packconv.register_backend("rowwise", lambda x, k: scipy.signal.fftconvolve(x, k[None], "valid"))
    convolver = packconv.Convolver(np.ones(50, int), backend="rowwise")
    convolver(np.ones(3000, int))
    assert np.abs(convolver(signal)[100:2900] - 50).max() < 1e-9


@pytest.mark.parametrize("shape", [(1, 2_000_000), (500, 4000)], ids=str)
def test_a_stream_does_not_keep_its_largest_chunk(rng, shape):
    x, taps = noise(rng, shape), noise(rng, 8)
    convolver = packconv.Convolver(taps, axis=-1)
    tracemalloc.start()
    convolver.process(x[:, :-5])
    assert_same(convolver.process(x[:, -5:]), scipy.signal.lfilter(taps, 1, x[:, -20:])[:, -5:])
    held = tracemalloc.get_traced_memory()[0]
    del convolver
    held -= tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 0 < held < 2e5
