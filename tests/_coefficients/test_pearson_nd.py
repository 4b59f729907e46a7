"""``normalize=True``, ``"cosine"`` and ``maxlag`` over several axes."""

import numpy as np
import pytest
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from support import MODES, PACKINGS, assert_same, noise, patchwork

import packconv


def standardized(windows, normalize):
    if normalize is True:
        windows = windows - windows[..., :1]
    peaks = abs(windows).max(-1, keepdims=True)
    windows = windows / np.where(peaks == 0, 1, peaks)
    if normalize is True:
        windows = windows - windows.mean(-1, keepdims=True)
    norms = np.linalg.norm(windows, axis=-1, keepdims=True)
    return windows / np.where(norms == 0, 1, norms)


def pearson(image, template, normalize=True):
    """The "valid" coefficients, each from its own window."""
    wide = np.result_type(image, template, float)
    windows = sliding_window_view(image.astype(wide), template.shape)
    windows = windows.reshape(*windows.shape[: image.ndim], -1)
    taps = standardized(template.astype(wide).ravel(), normalize)
    with np.errstate(invalid="ignore"):
        return standardized(windows, normalize) @ taps.conj()


def troubled(rng, shape, trouble):
    image, places = rng.standard_normal(shape), np.indices(shape)
    if trouble == "offset":
        image += 1e12
    elif trouble == "steps":
        image += 1e10 * (places[0] // 17 + 3 * (places[-1] // 40))
    elif trouble == "fade":
        image *= np.exp(-300 * ((places / np.max(shape) - 0.2) ** 2).sum(0))
    elif trouble == "flat":
        image = patchwork(rng, shape, [15] * len(shape)) * (places[0] > 14)
    elif trouble == "clipped":
        image = np.sin(places.sum(0) / 20).clip(-0.3, 0.3) + 1e-9 * (rng.random(shape) < 0.002)
    elif trouble == "sparse":
        image *= (rng.random(shape) < 0.003) * 10.0 ** rng.integers(-200, 200, shape)
    elif trouble == "markers":
        image[rng.random(shape) < 0.001] = rng.choice([-9999e3, 1e30])
    elif trouble == "gaps":
        image[rng.random(shape) < 0.001], image[20:30, 5:9] = np.inf, np.nan
    elif trouble == "offset gaps":
        image = troubled(rng, shape, "gaps") + 1e12
    return image


TROUBLES = ["none", "offset", "steps", "fade", "flat", "clipped", "sparse", "markers", "gaps"]
TROUBLES += ["offset gaps"]


@pytest.mark.parametrize("trouble", TROUBLES)
@pytest.mark.parametrize("normalize", [True, "cosine"])
def test_every_window_has_its_own_coefficient(rng, trouble, normalize):
    for shape, taps in ((70, 330), (7, 6)), ((32, 20, 45), (3, 4, 2)):
        image, template = troubled(rng, shape, trouble), rng.standard_normal(taps) + 1e3
        want = pearson(image, template, normalize)
        for keywords in {}, {"method": "fft", "block_size": 3000}:
            got = packconv.correlate(image, template, "valid", normalize=normalize, **keywords)
            assert_allclose(got, want, rtol=0, atol=1e-9)
            assert not got[want == 0].any()
            assert np.nanmax(abs(got)) <= 1


@pytest.mark.parametrize("trouble", ["none", "offset", "flat", "markers", "gaps"])
@pytest.mark.parametrize("normalize", [True, "cosine"])
def test_complex_images(rng, trouble, normalize):
    image = troubled(rng, (60, 90), trouble).astype(complex)
    image.imag = troubled(rng, image.shape, trouble)
    template = noise(rng, (9, 5), complex)
    got = packconv.correlate(image, template, "valid", "fft", normalize=normalize)
    assert_allclose(got, pearson(image, template, normalize), rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_random_shapes_modes_and_types(seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        ndim = rng.integers(2, 5)
        taps = np.where(rng.random(ndim) < 0.3, 1, rng.integers(1, 14 // ndim + 3, ndim))
        shape = taps + (rng.random(ndim) < 0.8) * rng.integers(0, {2: 90, 3: 16, 4: 5}[ndim], ndim)
        dtype, normalize = rng.choice([*"dfhFe"]), [True, "cosine"][rng.integers(2)]
        image, template = noise(rng, shape, dtype), noise(rng, taps, dtype)
        image = rng.choice([np.asfortranarray, np.flip, np.asarray])(image)
        boundary, mode = str(rng.choice(["zeros", "zeros", "wrap"])), rng.choice(MODES)
        padding = {"zeros": "constant", "wrap": "wrap"}[boundary]
        full = pearson(np.pad(image, np.c_[taps, taps] - 1, padding), template, normalize)
        firsts = {"full": 0 * taps, "same": (taps - 1) // 2, "valid": taps - 1}[mode]
        counts = {"full": full.shape, "same": shape, "valid": shape - taps + 1}[mode]
        keywords = {"normalize": normalize, "method": rng.choice(["auto", "direct", "fft"])}
        keywords |= {"block_size": int(rng.integers(1, 900))} if rng.random() < 0.3 else {}
        got = packconv.correlate(image, template, mode, boundary=boundary, **keywords)
        tolerance = {"f": 1e-7, "F": 1e-7, "e": 1e-3}.get(dtype, 1e-9)
        assert_allclose(got, full[tuple(map(slice, firsts, firsts + counts))], 0, tolerance)
        if boundary == "zeros" and template.size < image.size:
            swapped = packconv.correlate(template, image, **keywords)
            assert_allclose(swapped, np.flip(full).conj(), 0, tolerance)


def test_the_bits_do_not_depend_on_the_threads(rng):
    image, template = troubled(rng, (900, 700), "markers"), noise(rng, (11, 13))
    image[100:600] = noise(rng, (500, 700))
    one, two = (packconv.correlate(image, template, normalize=True, workers=n) for n in (1, 3))
    assert_array_equal(one, two)
    assert_allclose(one[210:400, 12:99], pearson(image[200:400, :99], template), 0, 1e-9)


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_packing_finds_the_template(rng, packing):
    image = 500 + noise(rng, (150, 160))
    image[:, 100:] /= 1e4
    template = image[40:56, 120:137]
    report = packconv.explain(image, template, "valid", normalize=True, packing=packing)
    assert packing in {block.packing for block in report.blocks}
    assert np.unravel_index(report.result.argmax(), report.result.shape) == (40, 120)
    assert_allclose(report.result, pearson(image, template), atol=0.1)


def test_every_backend_and_an_odd_template(rng, backend):
    image, template = troubled(rng, (50, 60), "markers"), noise(rng, (5, 4))
    got = packconv.correlate(image, template, "valid", normalize=True, backend=backend)
    assert_allclose(got, pearson(image, template), rtol=0, atol=1e-9)
    assert not packconv.correlate(image, 0 * template + 3, normalize=True, backend=backend).any()
    template[1, 1] = np.nan
    assert np.isnan(packconv.correlate(image, template, normalize=True, backend=backend)).all()


@pytest.mark.parametrize("name", ["camera", "astronaut"])
def test_photographs_agree_with_scikit_image(name):
    match_template = pytest.importorskip("skimage.feature").match_template
    image = getattr(pytest.importorskip("skimage.data"), name)()[:256, 256:]
    template = image[100:132, 50:82]
    got = packconv.correlate(image, template, "valid", normalize=True)
    assert_allclose(got, match_template(image.astype(float), template), rtol=0, atol=1e-6)
    assert np.unravel_index(got.argmax(), got.shape)[:2] == (100, 50)


@pytest.mark.parametrize("seed", range(3))
def test_maxlag_gives_those_lags_on_every_axis(seed):
    rng = np.random.default_rng(seed)
    for _ in range(60):
        ndim, mode, maxlag = rng.integers(2, 4), rng.choice(MODES), rng.choice([0, 1, 3, 12, 30])
        shapes = np.where(rng.random((2, ndim)) < 0.2, 1, rng.integers(1, 25, (2, ndim)))
        shapes = np.sort(shapes, 0)[:: rng.choice([1, -1])] if mode == "valid" else shapes
        dtype = rng.choice([*"dDl"])
        a, b = (noise(rng, shape, dtype) for shape in shapes)
        normalize = bool(rng.random() < 0.3)
        full = (
            packconv.correlate(a, b, normalize=True) if normalize else scipy.signal.correlate(a, b)
        )
        lags = [packconv.correlation_lags(n, m, mode, maxlag=maxlag) for n, m in shapes.T]
        places = (lag + taps - 1 + 30 for lag, taps in zip(lags, b.shape, strict=True))
        got = packconv.correlate(a, b, mode, maxlag=maxlag, normalize=normalize)
        assert_allclose(got, np.pad(full, 30)[np.ix_(*places)], 0, 1e-7, strict=True)


def test_maxlag_finds_a_shift_between_two_images(rng):
    scene = noise(rng, (300, 320), "f")
    first, second = scene[10:266, 20:276], scene[14:270, 13:269]
    near = packconv.correlate(first, second, maxlag=8)
    assert_same(near, scipy.signal.correlate(first, second)[247:264, 247:264])
    assert np.subtract(np.unravel_index(near.argmax(), near.shape), 8).tolist() == [4, -7]
    wrapped = packconv.correlate(first[:5, :6], second[:5, :6], maxlag=7, boundary="wrap")
    assert_same(wrapped[:10, :9], wrapped[5:, 6:])


@pytest.mark.parametrize(
    ("image", "keywords", "message"),
    [
        (np.ones((5, 5)), {"normalize": "overlap"}, "normalize='overlap'.*axis="),
        (np.ones((5, 5), object), {"normalize": True}, "give float64"),
        (np.ones((0, 5)), {"maxlag": 1}, "not empty"),
    ],
)
def test_errors_name_the_cure(image, keywords, message):
    with pytest.raises(ValueError, match=message):
        packconv.correlate(image, np.ones((2, 2)), **keywords)
