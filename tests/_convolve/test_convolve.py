"""Full precision against SciPy and NumPy: shapes, types, layouts and odd values."""

import sys

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, PACKINGS, assert_same, noise, snr

import packconv
from packconv._engine import _cache

FLOATS = [np.float32, np.float64, np.complex64, np.complex128]


@pytest.mark.parametrize("dtype", FLOATS)
def test_random_shapes_match_scipy(rng, backend, dtype):
    for _ in range(60):
        a, b = (noise(rng, int(2 ** rng.uniform(0, top)), dtype) for top in (14, 11))
        a, b = (a, b) if rng.random() < 0.7 else (b, a)
        mode, name = rng.choice(MODES), rng.choice(["convolve", "correlate"])
        block = None if rng.random() < 0.6 else int(2 ** rng.uniform(4, 13))
        got = getattr(packconv, name)(a, b, mode, backend=backend, block_size=block)
        wide = np.result_type(dtype, np.float64)
        want = getattr(scipy.signal, name)(a.astype(wide), b.astype(wide), mode)
        assert (got.shape, got.dtype) == (want.shape, dtype)
        scale = np.linalg.norm(a) * np.linalg.norm(b)
        assert_allclose(got, want, rtol=0, atol=8 * np.finfo(dtype).eps * scale)


@pytest.mark.parametrize("backend", ["native_direct", "native_fft"])
def test_every_small_shape(rng, backend):
    for length in range(1, 140):
        for taps in (1, 2, 7, 16, 17, 33, 65, 129):
            a, b = noise(rng, length), noise(rng, taps)
            assert_same(packconv.convolve(a, b, backend=backend), np.convolve(a, b))


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("bits", range(8, 19))
def test_every_transform_size(rng, dtype, bits):
    a, b = noise(rng, 2**bits, dtype), noise(rng, 2**bits - 3, dtype)
    assert_same(packconv.convolve(a, b, method="fft"), scipy.signal.fftconvolve(a, b))


def test_block_size_of_one(rng, backend):
    a, b = noise(rng, 40), noise(rng, 5)
    assert_same(packconv.convolve(a, b, block_size=1, backend=backend), np.convolve(a, b))
    for packing in PACKINGS:
        got = packconv.convolve(a, b, packing, block_size=1, backend=backend)
        assert snr(got, np.convolve(a, b)) > (25 if packing == "asym2_f32" else 35)


@pytest.mark.parametrize("name", ["convolve", "correlate", "fftconvolve", "oaconvolve"])
@pytest.mark.parametrize("taps", [1, 3])
def test_result_types_are_scipys(name, taps):
    for first in "?bBhiIlLefdgFDG":
        for second in "?bhlLefdF":
            a, b = np.array([1, 0, 1, 1, 0], first), np.ones(taps, second)
            got, want = getattr(packconv, name)(a, b), getattr(scipy.signal, name)(a, b)
            assert got.dtype == want.dtype, (first, second)
            assert_allclose(got, want, atol=1e-5)


@pytest.mark.parametrize(
    "change",
    [
        list,
        lambda x: np.repeat(x, 2)[::2],
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.astype(">f8"),
        lambda x: np.frombuffer(x.tobytes()),
        lambda x: np.frombuffer(b"\0" + x.tobytes(), offset=1),
    ],
    ids=["list", "strided", "reversed", "big-endian", "read-only", "unaligned"],
)
@pytest.mark.parametrize("keywords", [{}, {"snr_db": 40}, {"packing": "sym"}], ids=str)
def test_layout_changes_no_bit(rng, change, keywords):
    a, b = noise(rng, 600_000), noise(rng, 90)
    want = packconv.convolve(a, b, **keywords)
    assert_array_equal(packconv.convolve(change(a), change(b), **keywords), want, strict=True)


@pytest.mark.parametrize("keywords", [{}, {"snr_db": 20}, {"packing": "asym3"}], ids=str)
def test_inputs_are_left_alone(rng, backend, keywords):
    a, b = noise(rng, 5000), noise(rng, 70)
    a[100] = b[3] = np.nan
    before = a.copy(), b.copy()
    packconv.correlate(a, b, backend=backend, **keywords)
    assert_array_equal(a, before[0])
    assert_array_equal(b, before[1])


@pytest.mark.parametrize("packing", [None, *PACKINGS])
@pytest.mark.parametrize(
    ("dtype", "signal", "kernel"),
    [
        (np.float64, 1e-150, 1e-150),
        (np.float64, 1e150, 1e150),
        (np.float64, 1e305, 1e-305),
        (np.float64, 1e-312, 1e300),
        (np.float64, 1e300, 1e-312),
        (np.float32, 1e35, 1e-35),
        (np.float32, 1e-20, 1e-15),
    ],
)
def test_extreme_scales(rng, backend, packing, dtype, signal, kernel):
    a, b = (noise(rng, 3000) * signal).astype(dtype), (noise(rng, 40) * kernel).astype(dtype)
    want = np.convolve(a.astype(float), b.astype(float))
    got = packconv.convolve(a, b, packing=packing, backend=backend)
    assert snr(got, want) > {None: 110, "asym2_f32": 25}.get(packing, 40)


@pytest.mark.parametrize(
    "keywords", [{}, {"snr_db": 30}, *({"packing": p} for p in PACKINGS)], ids=str
)
def test_silence_gives_zeros(rng, backend, keywords):
    a, b = noise(rng, 9000), noise(rng, 50)
    a[2000:7000] = 0
    got = packconv.convolve(a, b, backend=backend, block_size=500, **keywords)
    assert not got[2600:6500].any()
    assert not packconv.convolve(a, 0 * b, backend=backend, **keywords).any()


@pytest.mark.parametrize(
    "keywords", [{}, {"snr_db": 30}, *({"packing": p} for p in PACKINGS)], ids=str
)
def test_nan_and_infinity_stay_local(rng, backend, keywords):
    for trial in range(12):
        a, b = noise(rng, rng.integers(500, 9000)), noise(rng, rng.integers(1, 60))
        b[rng.integers(len(b))] *= trial % 2
        for _ in range(rng.integers(1, 12)):
            a[rng.integers(400)] = rng.choice([np.nan, np.inf, -np.inf, 0])
        if trial % 4 == 3:
            b[rng.integers(len(b))] = rng.choice([np.nan, np.inf, -np.inf])
        with np.errstate(invalid="ignore"):
            want = sum(np.pad(a * tap, (j, len(b) - 1 - j)) for j, tap in enumerate(b))
        got = packconv.convolve(a, b, backend=backend, **keywords)
        finite = np.isfinite(want)
        assert_array_equal(got[~finite], want[~finite])
        least = 25 if keywords.get("packing") == "asym2_f32" else 30 if keywords else 250
        assert snr(got[finite], want[finite]) > least


def test_complex_nan_stays_local(rng, backend):
    a, b = noise(rng, 4000, complex), noise(rng, 30, complex)
    a[1000], a[3000] = complex(1, np.nan), np.inf
    touched = np.convolve(~np.isfinite(a), np.ones(30)) > 0
    assert_array_equal(~np.isfinite(packconv.convolve(a, b, backend=backend)), touched)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(
    "keywords", [{}, {"snr_db": 40}, {"method": "fft", "block_size": 99}], ids=str
)
def test_axis_and_out_change_no_bit(rng, dtype, keywords):
    for taps, mode in [(1, "full"), (20, "same"), (700, "valid"), (16383, "full")]:
        a, b = noise(rng, 30000, dtype), noise(rng, taps, dtype)
        a[29000] = np.nan
        want = packconv.correlate(a, b, mode, axis=0, **keywords)
        assert_array_equal(packconv.correlate(a, b, mode, **keywords), want, strict=True)
        assert_array_equal(
            packconv.correlate(a, b, mode, out=np.empty_like(want), **keywords), want
        )


def python_calls(function, *arguments):
    """Return how many Python functions a call enters."""
    events = []
    sys.setprofile(lambda _, event, __: events.append(event))
    try:
        function(*arguments)
    finally:
        sys.setprofile(None)
    return events.count("call")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("types", ["dd", "fd", "hf", "Fd", "lF"])
def test_short_inputs_of_any_layout_are_planned_once(rng, mode, types):
    a, b = noise(rng, 3000, types[0]), noise(rng, 400, types[1])
    b[7] = np.inf
    pairs = [(a, b), (b, a), (a[::50], b[:9]), (b[8:].tolist(), tuple(a[:90]))]
    calls = [(f, *pair) for f in (packconv.convolve, packconv.correlate) for pair in pairs]
    calls.append((packconv.fftconvolve, b[8:], b[:9]))
    wanted = [f(x, y, mode, axis=0) for f, x, y in calls]
    for (f, x, y), want in zip(calls, wanted, strict=True):
        _cache.clear()
        first, again = (python_calls(f, x, y, mode) for _ in range(2))
        assert again < first - 30
        assert_array_equal(f(x, y, mode), want, strict=True)


def test_dtype_and_out(rng):
    a, b = noise(rng, 3000, np.float32), noise(rng, 70, np.float32)
    want = np.convolve(a.astype(float), b.astype(float))
    assert_same(packconv.convolve(a, b, dtype=np.float64), want)
    assert_same(packconv.convolve(a, b, dtype=complex), want.astype(complex))
    for out in np.empty(3069), np.empty(6138, np.float32)[::2], np.empty(3069, ">f8"):
        assert packconv.convolve(a, b, out=out) is out
        assert snr(out, want) > 120


def test_scalars_and_small_nd_input(rng):
    assert packconv.convolve(3, 4.0) == 12
    assert packconv.correlate(2j, 1j) == 2
    a, b = noise(rng, (6, 7)), noise(rng, (2, 3))
    want = scipy.signal.correlate(a, b, "same")
    assert_same(packconv.correlate(a, b, "same"), want)
    assert snr(packconv.correlate(a, b, "same", snr_db=40), want) >= 40
    out = np.empty((7, 9), np.float32)
    assert packconv.convolve(a, b, out=out) is out
    assert_same(out, scipy.signal.convolve(a, b).astype(np.float32))
