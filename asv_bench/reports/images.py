"""Images of 1024²: unchanged filters, small kernels, template matching and star fields."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import cv2
import numpy as np
import scipy.ndimage
import scipy.signal
import skimage.data
import skimage.filters

import packconv
from reports.common import Call, speedup, table, under_the_patch

_SIDE = 1024
_DENSITIES = (1e-4, 1 / 3000, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1)
_RANDOM = np.random.default_rng(0)


def _speed(ours: Call, theirs: Call, rounds: int) -> str:
    return f"{speedup(ours, theirs, rounds):.2f}"


def _images() -> dict[str, Any]:
    """In uint8. The photographs are scikit-image's, of 512², repeated."""
    photographs = {"camera": skimage.data.camera(), "astronaut": skimage.data.astronaut()[..., 1]}
    noise = _RANDOM.integers(0, 256, (_SIDE, _SIDE), np.uint8)
    return {"noise": noise} | {name: np.tile(x, (2, 2)) for name, x in photographs.items()}


def _gaussian(side: int, sigma: float) -> Any:
    bell = scipy.signal.windows.gaussian(side, sigma)
    return np.outer(bell, bell) / bell.sum() ** 2


def _filters(pixels: Any) -> dict[str, Call]:
    image, weights = pixels / 255, _gaussian(13, 4)
    return {
        "`ndimage.convolve`, 13²": lambda: scipy.ndimage.convolve(image, weights),
        "the same on uint8": lambda: scipy.ndimage.convolve(pixels, weights),
        "`ndimage.convolve`, 3²": lambda: scipy.ndimage.convolve(image, weights[:3, :3]),
        "scikit-image's `gabor`, frequency 0.2": lambda: skimage.filters.gabor(image, 0.2),
        "`gaussian_filter` of uint8, sigma 6": lambda: scipy.ndimage.gaussian_filter(pixels, 6),
    }


def _unchanged_code(images: dict[str, Any]) -> Iterator[list[str]]:
    columns = [_filters(pixels) for pixels in images.values()]
    for name in columns[0]:
        yield [name, *(f"{under_the_patch(calls[name], 4):.1f}" for calls in columns)]


def _kernels(images: dict[str, Any]) -> Iterator[list[str]]:
    floats = [(pixels / 255).astype("f") for pixels in images.values()]
    for side in 3, 7, 9, 15, 63:
        kernel = _RANDOM.random((side, side), "f")
        ours = partial(packconv.correlate, in2=kernel, mode="same", boundary="mirror")
        theirs = partial(cv2.filter2D, ddepth=-1, kernel=kernel)
        rounds = 60 if side < 9 else 12
        speeds = (_speed(partial(ours, x), partial(theirs, x), rounds) for x in floats)
        yield [f"`filter2D`, {side}²", *speeds]


def _templates(images: dict[str, Any]) -> Iterator[list[str]]:
    for side in 16, 32, 64:
        speeds = []
        for pixels in images.values():
            image = (pixels / 255).astype("f")
            pair = image, image[200 : 200 + side, 300 : 300 + side].copy()
            ours = partial(packconv.correlate, *pair, "valid", normalize=True)
            speeds.append(_speed(ours, partial(cv2.matchTemplate, *pair, cv2.TM_CCOEFF_NORMED), 15))
        yield [f"`matchTemplate`, {side}²", *speeds]


def _star_fields() -> Iterator[list[str]]:
    """A star is one pixel, with a brightness from Pareto's law."""
    places, brightness = _RANDOM.random((_SIDE, _SIDE)), _RANDOM.pareto(1, (_SIDE, _SIDE))
    for side, sigma in (45, 5), (45, 2), (45, 1), (101, 8):
        for dtype in "float64", "float32":
            speeds, kernel = [], _gaussian(side, sigma).astype(dtype)
            for density in _DENSITIES:
                arguments = ((places < density) * brightness).astype(dtype), kernel, "same"
                ours, theirs = (
                    partial(x.fftconvolve, *arguments) for x in (packconv, scipy.signal)
                )
                speeds.append(_speed(ours, theirs, 4))
            yield [f"{side}², sigma {sigma}, {dtype}", *speeds]


def report(arguments: Namespace) -> None:
    cv2.setNumThreads(1)
    # After a large array is freed, glibc keeps the rivals' temporaries, which suits them best.
    np.ones(3 << 20).sum()
    images = _images()
    table("Under the deep patch", ["over the original", *images], _unchanged_code(images))
    table("Over OpenCV", ["over OpenCV's", *images], chain(_kernels(images), _templates(images)))
    heads = [f"1 in {round(1 / density):,}" for density in _DENSITIES]
    table("Star fields", ["over `fftconvolve`", *heads], _star_fields())
