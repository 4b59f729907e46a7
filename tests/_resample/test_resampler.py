"""`Resampler`: a stream gives ``resample_poly`` of the whole."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import assert_same, noise, patchwork, snr

import packconv

RATES = [(1, 1), (1, 2), (1, 8), (4, 1), (3, 2), (6, 4), (7, 19), (160, 147), (160, 441), (1, 300)]


def streamed(resampler, x, cuts, axis=0, pickle_at=None):
    parts = []
    for place, chunk in enumerate(np.split(x, cuts, axis)):
        if place == pickle_at:
            resampler = pickle.loads(pickle.dumps(resampler))
        parts.append(resampler.process(chunk))
    return np.concatenate([*parts, resampler.flush()], axis)


def random_cuts(rng, length):
    """Cuts that make long and short chunks, and empty ones."""
    cuts = rng.integers(0, length + 1, rng.integers(1, 5))
    return np.sort(np.concatenate([cuts, (cuts[0] + rng.integers(0, 9, 5)).clip(max=length)]))


@pytest.mark.parametrize("seed", range(8))
def test_random_streams_give_resample_poly_of_the_whole(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        up, down = RATES[rng.integers(len(RATES))]
        shape = [rng.choice([1, 2, 30, 1000, 25_000]), *rng.integers(1, 4, rng.integers(3))]
        axis = rng.integers(-len(shape), len(shape))
        shape[0], shape[axis] = shape[axis], shape[0]
        x = patchwork(rng, shape, [50] * len(shape), rng.choice([*"ddffDFhe", ">f8"]))
        x = rng.choice([np.asfortranarray, np.flip, np.asarray])(x)
        taps = noise(rng, rng.choice([1, 2, 5, 64, 701]), rng.choice([*"ddfF"]))
        window = [("kaiser", 5.0), "hann", taps][rng.integers(3)]
        method = rng.choice(["auto", "auto", "direct", "fft"])
        resampler = packconv.Resampler(up, down, window, axis, method=method)
        cuts = random_cuts(rng, shape[axis])
        got = streamed(resampler, x, cuts, axis, rng.integers(len(cuts) + 1))
        want = scipy.signal.resample_poly(x, up, down, axis, window)
        if x.dtype == np.complex64 and window is not taps:
            want = want.astype(np.complex64)  # SciPy 1.15 widens it, and 1.17 does not
        assert (got.shape, got.dtype) == (want.shape, want.dtype.newbyteorder("="))
        # The taps, and in SciPy their product with `up`, have float32's rounding.
        is_narrow = got.dtype.char in "efF" or (window is taps and taps.dtype.char in "fF")
        assert_allclose(got, want, 0, (1e-4 if is_narrow else 1e-13) * max(abs(want).max(), 128))


@pytest.mark.parametrize(("up", "down"), RATES)
@pytest.mark.parametrize("size", [1, 37])
def test_the_outputs_trail_the_input_by_the_latency(rng, up, down, size):
    x, resampler, parts = noise(rng, 40 * size + 11 * down), packconv.Resampler(up, down), []
    for at in range(0, len(x), size):
        parts.append(resampler.process(x[at : at + size]))
        due = -(-min(at + size, len(x)) * up // down)
        if at % 16 == 0:
            assert sum(map(len, parts)) == max(due - resampler.latency, 0)
    parts.append(resampler.flush())
    assert len(parts[-1]) == resampler.latency
    assert_same(np.concatenate(parts), scipy.signal.resample_poly(x, up, down))


@pytest.mark.parametrize(("up", "down"), RATES[1:])
def test_nan_and_infinity_reach_what_they_do_in_the_whole(rng, up, down):
    x = noise(rng, 30_000)
    x[[0, 7000, 7100, 12_000, -1]] = np.nan, np.inf, -np.inf, np.nan, -np.inf
    got = streamed(packconv.Resampler(up, down), x, [5, 6999, 7001, 12_001, 29_999], pickle_at=4)
    assert_same(got, scipy.signal.resample_poly(x, up, down))


@pytest.mark.parametrize(("up", "down"), [(2, 1), (3, 1), (7, 1), (3, 2), (7, 3), (2, 5), (1, 4)])
def test_nan_reaches_as_far_under_a_short_filter(rng, up, down):
    """In SciPy it can depend on the length, of which a stream takes the worst."""
    for taps in range(1, 20):
        window, x = noise(rng, taps), noise(rng, 40)
        x[[1, 20]] = np.nan
        got = streamed(packconv.Resampler(up, down, window), x, [2, 21])[: 30 * up // down]
        wholes = (
            scipy.signal.resample_poly(x[: 40 - i], up, down, window=window) for i in range(5)
        )
        assert_same(got, np.max([whole[: len(got)] for whole in wholes], 0))


@pytest.mark.parametrize("taps", [161, 6001])
def test_silence_after_a_loud_chunk_is_exact(rng, taps):
    x = np.concatenate([1e12 * noise(rng, 9000), np.zeros(20_000), 1e-12 * noise(rng, 9000)])
    h = scipy.signal.firwin(taps, 1 / 2)
    got = streamed(packconv.Resampler(1, 2, h), x, np.arange(1000, len(x), 3000))
    want = scipy.signal.resample_poly(x, 1, 2, window=h)
    assert_array_equal(got == 0, want == 0)
    assert_same(got[-3000:], want[-3000:])


def test_a_wider_chunk_widens_the_stream(rng):
    chunks = [noise(rng, 500, dtype) for dtype in "hfdFf"]
    resampler = packconv.Resampler(2, 3)
    parts = [*map(resampler.process, chunks), resampler.flush()]
    assert "".join(part.dtype.char for part in parts) == "dfdDDD"
    assert (
        snr(np.concatenate(parts), scipy.signal.resample_poly(np.concatenate(chunks), 2, 3)) > 120
    )


@pytest.mark.parametrize("shape", [200, (200, 2)], ids=str)
def test_the_type_of_an_empty_chunk_does_not_count(rng, shape):
    resampler, x = packconv.Resampler(1, 2), noise(rng, shape, "f")
    chunks = [], x[:100], [], x[:0].astype(complex), x[100:]
    got = np.concatenate([*map(resampler.process, chunks), resampler.flush()][1:])
    assert_same(got, scipy.signal.resample_poly(x, 1, 2))


def test_flush_starts_a_new_stream(rng):
    resampler = packconv.Resampler(3, 2)
    assert resampler.flush().shape == (0,)
    for x in noise(rng, (300, 2)), noise(rng, (300, 2)), noise(rng, 50, "f"), np.ones((9, 0)):
        assert_same(streamed(resampler, x, [7]), scipy.signal.resample_poly(x, 3, 2))
        assert resampler.flush().shape == (0, *x.shape[1:])


@pytest.mark.parametrize(("up", "down"), [(1, 1), (2, 3)])
@pytest.mark.parametrize("size", [100, 20_000])
def test_the_caller_may_reuse_its_arrays(rng, up, down, size):
    x, taps, room = noise(rng, (3, size)), np.hanning(31), np.empty(size)
    want = scipy.signal.resample_poly(x.ravel(), up, down, window=taps)
    resampler, parts = packconv.Resampler(up, down, taps), []
    taps[:] = 0
    for chunk in x:
        room[:] = chunk
        parts.append(resampler.process(room))
        assert_array_equal(room, chunk)
    room[:] = 0
    assert_same(np.concatenate([*parts, resampler.flush()]), want)


def test_a_copy_goes_its_own_way(rng):
    x, resampler = noise(rng, 900), packconv.Resampler(2, 3)
    head, other = resampler.process(x[:300]), copy.copy(resampler)
    other.process(np.full(9000, np.nan))
    got = np.concatenate([head, streamed(resampler, x[300:], [])])
    assert_same(got, scipy.signal.resample_poly(x, 2, 3))


@pytest.mark.parametrize("size", [100, 2**18])
def test_a_stream_keeps_little(rng, size):
    resampler, chunk = packconv.Resampler(1, 8), noise(rng, (size, 2))
    tracemalloc.start()
    for _ in range(2**19 // size):
        resampler.process(chunk.copy())
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 500_000
    assert len(pickle.dumps(resampler)) < 6000


def test_the_filter_is_prepared_once(rng, monkeypatch):
    resampler, x = packconv.Resampler(160, 147), noise(rng, 3000)
    want = streamed(resampler, x, [1000, 2000])
    monkeypatch.delattr("packconv._resample.rates.Kernels")
    assert_array_equal(streamed(resampler, x, [1000, 2000]), want)


def test_accuracy_keywords(rng, backend):
    x, h = noise(rng, 12_000), noise(rng, 400)
    want = scipy.signal.resample_poly(x, 2, 3, window=h)
    for keywords, least, most in ({"snr_db": 60}, 60, np.inf), ({"packing": "sym"}, 25, 90):
        resampler = packconv.Resampler(2, 3, h, backend=backend, **keywords)
        assert least <= snr(streamed(resampler, x, [100, 5000], pickle_at=0), want) <= most


@pytest.mark.parametrize(
    ("chunk", "error", "message"),
    [
        (np.ones((5, 3)), ValueError, r"chunk has shape \(5, 3\).*\(any, 2\).*flush"),
        (np.ones(5), ValueError, "chunk has shape"),
        (1.0, ValueError, "chunk"),
        (np.ma.masked_less(np.eye(2), 1), TypeError, "chunk is masked"),
        (np.ones((5, 2), object), TypeError, "convert them to float64"),
        ([["a", "b"]], TypeError, "chunk"),
    ],
)
def test_a_refused_chunk_loses_nothing(rng, chunk, error, message):
    x, resampler = noise(rng, (400, 2)), packconv.Resampler(2, 3)
    head = resampler.process(x[:200])
    with pytest.raises(error, match=message):
        resampler.process(chunk)
    got = np.concatenate([head, streamed(resampler, x[200:], [])])
    assert_same(got, scipy.signal.resample_poly(x, 2, 3))


@pytest.mark.parametrize("size", [100, 20_000])
def test_a_chunk_whose_core_fails_can_be_given_again(rng, size):
    failures = []

    def core(blocks, kernel):
        if failures and failures.pop():
            raise MemoryError
        return scipy.signal.convolve(blocks, kernel[None], "valid")

    packconv.register_backend("rowwise", core)
    x, resampler = noise(rng, 8100 + size), packconv.Resampler(1, 2, backend="rowwise")
    head = resampler.process(x[:8100])
    failures += [True, False][: 1 + (size > 100)]
    with pytest.raises((MemoryError, RuntimeError)):
        resampler.process(x[8100:])
    got = np.concatenate([head, streamed(resampler, x[8100:], [])])
    assert_same(got, scipy.signal.resample_poly(x, 1, 2))


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"up": 0}, ValueError, "up must be"),
        ({"down": 1.5}, ValueError, "down must be an integer"),
        ({"window": []}, ValueError, "window must be 1-D"),
        ({"window": "nonesuch"}, ValueError, "window"),
        ({"axis": None}, TypeError, "axis"),
        ({"padtype": "mean"}, TypeError, "padtype"),
    ],
)
def test_errors_name_the_argument(keywords, error, message):
    with pytest.raises(error, match=message):
        packconv.Resampler(**{"up": 2, "down": 3} | keywords)


def test_a_version_1_state_loads():
    x, taps = np.arange(40.0).reshape(20, 2).T ** 2, np.array([1.0, 3, 5, 3, 2])
    options = dict.fromkeys(["snr_db", "packing", "levels", "block_size", "workers"])
    state = {
        "version": 1,
        "filter": {"taps": taps, "up": 2, "down": 3, "is_designed": False},
        "keywords": options | {"method": "auto", "backend": "auto", "axis": -1},
        "history": x[:, 7:11],
        "samples": 11,
        "dtype": np.dtype(float),
    }
    resampler = pickle.loads(b"cpackconv\nResampler\n)\x81" + pickle.dumps(state, 2)[2:-1] + b"b.")
    want = scipy.signal.resample_poly(x, 2, 3, -1, taps)
    assert_same(streamed(resampler, x[:, 11:], [], -1), want[:, 7:])
    with pytest.raises(ValueError, match="later packconv"):
        resampler.__setstate__(state | {"version": 2})
