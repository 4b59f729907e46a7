"""Under the deep patch, a program draws the conclusions that it drew without it."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, computed_calls, noise, patchwork

import packconv
from packconv._scipy import call_unpatched

RULES = ["reflect", "mirror", "nearest", "wrap", "constant"]


@pytest.fixture
def fused_scipy(monkeypatch):
    """As with a build of SciPy whose rounding the ordered sums do not match."""
    monkeypatch.setattr("packconv._patch.ndimage.one_axis.has_scipys_bits", lambda: False)


@pytest.fixture(params=["ordered", "fused"])
def any_scipy(request):
    if request.param == "fused":
        request.getfixturevalue("fused_scipy")


@pytest.fixture
def eager(eager):
    """To put the stand-ins in place searches every module, and to nest a patch does not."""
    with packconv.patch_scipy(deep=True):
        yield


def both(call, **keywords):
    """The results with the patch and without it. packconv must have had a part in the first."""
    with packconv.patch_scipy(deep=True, **keywords) as tally:
        got = call()
    assert computed_calls(tally), tally
    return got, call_unpatched(call)


def peaks(values):
    if values.ndim == 1:
        return len(scipy.signal.find_peaks(values)[0])
    return sum(peaks(line) for line in (*values, *values.T))


def conclusions(values):
    return {
        "peaks": peaks(values),
        "troughs": peaks(-values),
        "zeros": np.count_nonzero(values == 0),
        "argmax": values.argmax(),
        "argmin": values.argmin(),
        "greatest": values.max(),
        "least": values.min(),
    }


def pick(rng, *values):
    return values[rng.integers(len(values))]


def clipped(rng, length, taps):
    wave = np.sin(np.arange(length) / (taps * rng.uniform(1.5, 4)) + rng.random())
    return np.clip(rng.uniform(1.5, 3) * wave, -0.9, rng.random())


def stepped(rng, length, taps):
    """Some steps are narrower than the kernel, and the levels recur."""
    widths = rng.integers(taps // 3 + 1, 4 * taps, length)[: 3 * length // taps]
    widths[1] = 2 * taps
    return np.resize(np.repeat(rng.choice([0, *rng.normal(size=3)], len(widths)), widths), length)


def masked(rng, length, taps):
    """Noise, with stretches that hold 0 or a marker."""
    hidden = stepped(rng, length, taps)
    return np.where(hidden == hidden[taps * 4], pick(rng, 0, -9999.0, 0.1), rng.normal(size=length))


def window(rng, taps):
    name = pick(rng, "boxcar", "hann", "blackman", "triang", ("gaussian", taps / 20), "hamming")
    values = scipy.signal.get_window(name, taps, fftbins=False)
    return values / values.sum()


def filter_of_a_signal(rng, taps):
    h, mode, rule = window(rng, taps), pick(rng, *MODES), pick(rng, *RULES)
    order, truncate, down = pick(rng, 0, 0, 1, 2), pick(rng, 4, 9), pick(rng, 2, 3, 4)
    return pick(
        rng,
        lambda x: np.convolve(x, h.astype(x.dtype), mode),
        lambda x: np.convolve(h, x, mode),
        lambda x: np.correlate(x, h, mode),
        lambda x: np.correlate(h, x, mode),
        lambda x: scipy.signal.convolve(x, h, mode, "direct"),
        lambda x: scipy.signal.correlate(x, h, mode, "direct"),
        lambda x: scipy.signal.lfilter(h, 1, x),
        lambda x: scipy.signal.savgol_filter(x, taps | 1, 2, deriv=order, mode="mirror"),
        lambda x: scipy.ndimage.convolve1d(x, h, mode=rule, cval=0.1),
        lambda x: scipy.ndimage.gaussian_filter1d(
            x, taps / 2 / truncate, order=order, mode=rule, truncate=truncate
        ),
        lambda x: scipy.signal.upfirdn(h, x, 1, down),
        lambda x: scipy.signal.resample_poly(x, 1, down, window=h, padtype="edge"),
    )


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("make", [clipped, stepped, masked])
@pytest.mark.parametrize("seed", range(4))
def test_random_signals(make, seed):
    rng = np.random.default_rng(seed)
    for case in range(40):
        taps = pick(rng, 7, 30, 101, 300)
        x = make(rng, pick(rng, 30 * taps, 70_000), taps).astype(pick(rng, *"dddf"))
        call = filter_of_a_signal(rng, taps)
        got, want = both(lambda: call(x))  # noqa: B023
        assert conclusions(got) == conclusions(want), case
        assert_allclose(got, want, rtol=0, atol=200 * np.finfo(x.dtype).eps * abs(x).max())


def picture(rng, kind, taps):
    shape = rng.integers(6 * taps, 10 * taps, 2)
    if kind is clipped:
        return np.clip(np.add.outer(*(clipped(rng, n, taps) for n in shape)), -0.8, 0.3)
    image = np.full(shape, 0.7) if kind is stepped else rng.random(shape)
    for level in 0.0, 1.0, 0.3:
        top, left = rng.integers(shape - 2 * taps)
        image[top : top + rng.integers(taps + 1, 3 * taps), left : left + 2 * taps] = level
    return image


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("kind", [clipped, stepped, masked])
@pytest.mark.parametrize("seed", range(3))
def test_random_images(kind, seed):
    rng = np.random.default_rng(seed)
    for case in range(12):
        taps, mode = pick(rng, 3, 8, 15, 21), pick(rng, *MODES)
        image, rule = picture(rng, kind, taps), pick(rng, "fill", "symm", "wrap")
        disk = np.hypot(*np.indices((taps, taps)) - (taps - 1) / 2) < taps / 2
        h = pick(rng, np.outer(window(rng, taps), window(rng, taps)), disk / disk.sum())
        call = pick(
            rng,
            lambda: scipy.signal.convolve2d(image, h, mode, rule),  # noqa: B023
            lambda: scipy.signal.correlate2d(image, h, mode, rule),  # noqa: B023
            lambda: scipy.signal.convolve(image, h, mode, "direct"),  # noqa: B023
        )
        got, want = both(call)
        assert conclusions(got) == conclusions(want), case
        assert_allclose(got, want, rtol=0, atol=1e-14)


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("dtype", "dfD")
def test_flat_windows_of_volumes_and_of_thin_kernels(rng, dtype):
    for case in range(40):
        taps = pick(rng, (9, 1), (1, 30), (70, 1), (3, 4, 5), (1, 6, 1), (5, 1, 4), (12, 13))
        x = patchwork(rng, [3 * n + rng.integers(9, 25) for n in taps], taps, dtype)
        h, mode = noise(rng, taps, dtype), pick(rng, "valid", "full")
        function = pick(rng, "convolve", "correlate")
        got, want = both(lambda: getattr(scipy.signal, function)(x, h, mode, "direct"))  # noqa: B023
        assert_allclose(got, want, rtol=0, atol=100 * np.finfo(dtype).eps * abs(want).max())
        windows = sliding_window_view(x, taps).reshape(*np.subtract(x.shape, taps) + 1, -1)
        flat = (windows == windows[..., :1]).all(-1)
        flat = np.pad(flat, [(n - 1, n - 1) for n in taps]) if mode == "full" else flat
        assert_array_equal(got[flat], want[flat], str(case))


@pytest.mark.usefixtures("eager", "any_scipy")
@pytest.mark.parametrize("kind", [clipped, stepped, masked])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_random_images_under_separable_filters(kind, seed):
    """The second pass gets the first one's rounding, so only plateaus are sure of the same bits."""
    rng = np.random.default_rng(seed)
    for case in range(12):
        radius, rule = pick(rng, 2, 12, 40), pick(rng, *RULES)
        image = picture(rng, kind, 2 * radius + 1).astype(pick(rng, *"ddf"))
        got, want = both(lambda: scipy.ndimage.gaussian_filter(image, radius / 4, mode=rule))  # noqa: B023
        ours, theirs = conclusions(got), conclusions(want)
        flat = scipy.ndimage.morphological_gradient(image, 2 * radius + 1, mode=rule) == 0
        for value, place in ("greatest", "argmax"), ("least", "argmin"):
            rounding = pytest.approx(theirs[value], rel=8 * float(np.finfo(want.dtype).eps))
            if np.count_nonzero(want == theirs[value]) <= 4:  # a summit, or the four corners
                assert [want.flat[each.pop(place)] for each in (ours, theirs)] == [rounding] * 2
            if not flat[want == theirs[value]].any():
                assert [each.pop(value) for each in (ours, theirs)] == [rounding] * 2
        assert ours == theirs, case


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize("keywords", [{}, {"snr_db": 40}, {"backend": "native_fft"}], ids=str)
@pytest.mark.parametrize("dtype", "fdD")
def test_flat_windows_have_the_originals_bits(rng, dtype, keywords):
    for _ in range(15):
        taps = pick(rng, 2, 5, 40, 400)
        x, h = patchwork(rng, (20 * taps,), (taps,), dtype), noise(rng, taps, dtype)
        windows = sliding_window_view(x, taps)
        flat = (windows == windows[:, :1]).all(1)
        got, want = both(lambda: np.convolve(x, h, "valid"), **keywords)  # noqa: B023
        assert_array_equal(got[flat], want[flat], strict=True)


@pytest.mark.usefixtures("eager", "any_scipy")
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("origin", [0, -20, 15])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_boundary_can_make_a_window_flat(rng, rule, origin, axis):
    x, h = noise(rng, (300, 300)), noise(rng, 61)
    rows = np.moveaxis(x, axis, -1)
    rows[::7, :35] = rows[::7, -35:] = 0.3
    limits = [
        extreme(x, 61, axis, mode=rule, cval=0.3, origin=origin)
        for extreme in (scipy.ndimage.minimum_filter1d, scipy.ndimage.maximum_filter1d)
    ]
    flat = limits[0] == limits[1]
    got, want = both(lambda: scipy.ndimage.correlate1d(x, h, axis, None, rule, 0.3, origin))
    assert flat.any()
    assert_array_equal(got[flat], want[flat])


@pytest.mark.usefixtures("eager")
@pytest.mark.parametrize(("up", "down"), [(1, 1), (1, 5), (3, 1), (3, 2), (4, 6), (160, 147)])
@pytest.mark.parametrize("dtype", "fd")
def test_each_phase_of_a_flat_window_has_the_originals_bits(rng, up, down, dtype):
    x = np.stack([stepped(rng, 40_000, 60), clipped(rng, 40_000, 60)], 1).astype(dtype)
    h, changes = noise(rng, 20 * max(up, down) + 1, dtype), np.diff(x, axis=0, prepend=9) != 0
    for signal, moves in (x, changes), (x[:, 0], changes[:, 0]):
        flat = scipy.signal.upfirdn(np.ones(len(h) + up), moves * 1.0, up, down, 0) == 0
        got, want = both(lambda: scipy.signal.upfirdn(h, signal, up, down, 0, "edge"))  # noqa: B023
        flat = flat[: len(want)]
        assert flat.mean() > 0.05
        assert_array_equal(got[flat], want[flat])
        got, want = both(lambda: scipy.signal.resample_poly(signal, up + 1, down))  # noqa: B023
        assert_allclose(got, want, rtol=0, atol=100 * np.finfo(dtype).eps)


@pytest.mark.usefixtures("any_scipy")
@pytest.mark.parametrize(
    "call",
    [
        lambda x: scipy.signal.filtfilt(scipy.signal.firwin(101, 0.05), 1, x),
        lambda x: scipy.signal.decimate(x, 4, ftype="fir"),
        lambda x: scipy.signal.resample_poly(x, 3, 2),
        lambda x: scipy.ndimage.gaussian_filter1d(x, 20),
        lambda x: np.convolve(x, np.ones(100) / 100, "same"),
    ],
)
def test_wide_steps_have_the_originals_bits_throughout(rng, call):
    """So thresholds and prominences agree too. The signal is longer than a slab."""
    x = np.repeat(rng.integers(-2, 3, 700) * 0.1, rng.integers(700, 1200, 700))
    assert_array_equal(*both(lambda: call(x)))


def test_a_zero_between_two_plateaus():
    x = np.tile(np.repeat([-0.2, 0, 0.2], [1000, 133, 1000]), 50)
    got, want = both(lambda: scipy.ndimage.gaussian_filter1d(x, 20))
    assert_array_equal(got == 0, want == 0)


@pytest.mark.parametrize("levels", [20, 4096])
def test_a_moving_average_of_counts_keeps_its_peaks(rng, levels):
    x = rng.integers(levels, size=200_000).astype(float)
    got, want = both(lambda: np.convolve(x, np.ones(100) / 100, "same"))
    assert conclusions(got) == conclusions(want)


def test_a_clipped_signal_keeps_its_peaks():
    x = np.clip(2 * np.sin(np.arange(200_000) / 1000), -0.9, 0.9)
    got, want = both(
        lambda: scipy.signal.find_peaks(scipy.ndimage.gaussian_filter1d(x, 20), height=0.5)[0]
    )
    assert len(got) == 32
    assert_array_equal(got, want)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: np.convolve(x, np.ones(101) / 101, "same"),
        lambda x: scipy.signal.savgol_filter(x, 101, 3),
        lambda x: scipy.signal.filtfilt(np.hamming(101), 1, x),
        lambda x: scipy.signal.decimate(x, 4, ftype="fir"),
        lambda x: scipy.ndimage.gaussian_filter1d(x, 20, order=1),
    ],
)
def test_steps_keep_their_peaks_and_zeros(rng, call):
    x = np.repeat(rng.normal(size=200), 1000)
    got, want = both(lambda: call(x))
    assert (peaks(got), np.count_nonzero(got)) == (peaks(want), np.count_nonzero(want))


@pytest.mark.parametrize("sigma", [3, 5, 12, 20])
@pytest.mark.usefixtures("any_scipy")
def test_a_blurred_image_stays_within_its_range(sigma):
    skimage = pytest.importorskip("skimage")
    image = np.ones((600, 600))
    image[200:260, 100:500] = 0
    assert_array_equal(*both(lambda: skimage.img_as_ubyte(skimage.filters.gaussian(image, sigma))))


@pytest.mark.parametrize("size", [51, 101, 201])
def test_a_flat_area_keeps_its_side_of_a_local_threshold(rng, size):
    filters = pytest.importorskip("skimage.filters")
    image = rng.random((600, 600))
    image[100:400, 150:500] = 0.7
    assert_array_equal(*both(lambda: image > filters.threshold_local(image, size)))


@pytest.mark.usefixtures("fused_scipy")
def test_the_original_sums_few_windows(rng, monkeypatch):
    """Or the patch would be right on steps, but no faster."""
    x, original, summed = np.repeat(rng.normal(size=100), 2000), scipy.ndimage.correlate1d, []

    def counting(input, *arguments, **keywords):
        summed.append(input.size)
        return original(input, *arguments, **keywords)

    monkeypatch.setattr(scipy.ndimage, "correlate1d", counting)
    for weights in np.hamming(81) / 43, np.hanning(81) / 40:
        with packconv.patch_scipy(deep=True):
            scipy.ndimage.correlate1d(x, weights)
        assert 0 < sum(summed) < 0.1 * x.size
        summed.clear()
    with packconv.patch_scipy(deep=True):
        scipy.ndimage.correlate1d(np.rint(x), np.ones(81))  # whose sums are exact
        scipy.ndimage.correlate1d(noise(rng, x.size), np.ones(81) / 81)
    assert summed == []
