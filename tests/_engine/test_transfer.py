"""The driver gathers and scatters any type and layout, and none changes a bit of the result."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import MODES, noise, snr

import packconv

KEYWORDS = [{}, {}, {"method": "fft"}, {"snr_db": 60}, {"packing": "asym2"}, {"block_size": 700}]
ROWS = [(), (2,), (3,), (8,), (17,), (70,), (2, 3), (5, 1, 4)]


def pick(rng, options):
    return options[rng.integers(len(options))]


def scrambled(rng, array):
    """The same values, with the axes in another order in memory, with gaps, or reversed."""
    order = rng.permutation(array.ndim)
    steps = [pick(rng, [1, 1, 1, 1, -1, 2, 3]) for _ in order]
    room = np.zeros([array.shape[i] * abs(steps[i]) for i in order], array.dtype)
    view = room.transpose(np.argsort(order))[tuple(slice(None, None, step) for step in steps)]
    view[...] = array
    return view


def values(rng, shape, dtype):
    if dtype in "fdFD":
        return noise(rng, shape, dtype)
    return rng.integers(-100 if dtype.islower() and dtype != "?" else 0, 100, shape).astype(dtype)


@pytest.mark.parametrize("seed", range(200))
def test_any_type_and_layout(seed):
    rng = np.random.default_rng(seed)
    rows, taps = pick(rng, ROWS), int(2 ** rng.uniform(0, 9))
    length = taps + int(2 ** rng.uniform(0, 17) / np.prod(rows) ** 0.5)
    shared = tuple(pick(rng, [1, n]) for n in rows)
    signal_rows, kernel_rows = pick(rng, [(rows, ()), (rows, ()), (rows, shared), (shared, rows)])
    signal = values(rng, (*signal_rows, length), pick(rng, "ddddffffFD?bBhHiIlL"))
    kernel = values(rng, (*kernel_rows, taps), pick(rng, [*"dfffD", signal.dtype.char]))
    if signal.dtype.kind == "f" and rng.random() < 0.3:
        signal[..., length // 3 : length // 2] = pick(rng, [0, np.nan, 1e20])
    working = np.result_type(signal, kernel, np.float32)
    keywords = {"mode": pick(rng, MODES), "axis": -1, **pick(rng, KEYWORDS)}
    plain = np.broadcast_to(signal, (*rows, length)).astype(working, "C"), kernel.astype(working)
    want = packconv.correlate(*plain, workers=1, **keywords)

    out = scrambled(rng, np.zeros_like(want))
    pair = scrambled(rng, signal), scrambled(rng, kernel)
    if np.result_type(*pair).kind in "biu":
        pair = pair[0], pair[1].astype(working)
    packconv.correlate(*pair, out=out, workers=pick(rng, [1, 3]), **keywords)
    assert_array_equal(out, want)
    if keywords["mode"] == "full" and np.isfinite(signal).all():
        row = tuple(rng.integers(n) for n in rows)
        x, k = (np.broadcast_to(x, (*rows, x.shape[-1]))[row].astype(complex) for x in plain)
        assert snr(out[row], np.correlate(x, k, "full")) > 45


@pytest.mark.parametrize("dtype", "bBhHiIlL")
@pytest.mark.parametrize("step", [1, -3])
def test_integers_warn_just_when_they_pass_either_end(dtype, step):
    limits, out = np.iinfo(dtype), np.zeros(300 * abs(step), dtype)[::step]
    for end, beyond in (limits.min, -1), (limits.max, 1):
        if abs(end) < 2**40:
            signal = np.zeros(300, np.int64)
            signal[170] = end
            assert packconv.convolve(signal, [1], out=out).tolist() == signal.tolist()
            signal[170] += beyond
            with pytest.warns(RuntimeWarning, match="wrapped"):
                packconv.convolve(signal, [1], out=out)
            assert_array_equal(out, signal.astype(dtype))
    assert packconv.convolve(np.arange(100), [1], out=out[:100]).tolist() == list(range(100))


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("place", [(0, 0), (400_000, 1), (-1, 2)])
def test_one_wide_integer_is_noticed_wherever_it_lies(rng, workers, place):
    signal, kernel = rng.integers(-9, 9, (600_000, 3)), rng.integers(-9, 9, 80)
    signal[place] = 2**55 + 1
    got = packconv.convolve(signal, kernel, axis=0, workers=workers)
    assert_array_equal(got[:, place[1]], np.convolve(signal[:, place[1]], kernel))


def test_a_boolean_is_true_whatever_its_byte():
    mask = np.array([0, 2, 255, 1], np.uint8).view(bool)
    assert packconv.convolve(mask, [1.0, 1.0]).tolist() == [0, 1, 2, 2, 1]


def test_a_field_of_a_packed_record(rng):
    records = np.zeros(500, [("flag", "u1"), ("value", "f8"), ("count", "i2")])
    records["value"], records["count"] = noise(rng, 500), noise(rng, 500)
    for name in "value", "count":
        want = np.convolve(records[name], records["value"][:30])
        assert snr(packconv.convolve(records[name], records["value"][:30]), want) > 280


@pytest.mark.parametrize("keywords", [{}, {"snr_db": 60}, {"normalize": True}], ids=str)
def test_a_bank_gives_each_kernel_its_own_result(rng, keywords):
    signal, bank = noise(rng, 40_000), noise(rng, (70, 300))
    signal[9000:12_000], signal[25_000] = 0, 1e250
    bank[3] *= 1e-200
    bank[5, 7] = np.nan
    got = packconv.correlate(signal, bank, axis=1, **keywords)
    assert_array_equal(got, [packconv.correlate(signal, kernel, **keywords) for kernel in bank])


@pytest.mark.parametrize("keywords", [{}, {"normalize": True}], ids=str)
def test_channels_need_no_copy_of_the_signal(keywords):
    frames, out = np.ones((2**21, 2), np.int16), np.empty((2**21, 2), np.float32)
    tracemalloc.start()
    packconv.correlate(frames, np.arange(400.0), "same", axis=0, out=out, workers=1, **keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


@pytest.mark.parametrize("taps", [3, 300])
@pytest.mark.parametrize(("wide", "narrow"), ["df", "DF"])
def test_a_narrower_result_reports_its_overflow(taps, wide, narrow):
    signal, kernel = np.ones(5000, wide), np.ones(taps)
    signal[7] = np.inf  # which is no overflow
    assert not np.isfinite(packconv.convolve(signal, kernel, dtype=narrow)[7])
    signal[4000] = 1e39
    with pytest.warns(RuntimeWarning, match="overflow"):
        assert np.isinf(packconv.convolve(signal, kernel, dtype=narrow)[4000])
    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        packconv.convolve(signal, kernel, dtype=narrow)
