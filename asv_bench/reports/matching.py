"""Searches in images of 1024², and shifts between them, against OpenCV and scikit-image."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import scipy.ndimage
import skimage.data
from numpy.lib.stride_tricks import sliding_window_view
from skimage.registration import phase_cross_correlation

import packconv
from reports.common import Call, save_figure, speedup, table
from reports.manual import run_examples

_match = partial(cv2.matchTemplate, method=cv2.TM_CCOEFF_NORMED)
_SHIFT = 10.3, -7.55


def _images() -> dict[str, Any]:
    """In colour and float32. The photographs are scikit-image's, and the smaller are repeated."""
    images = {
        "noise": np.random.default_rng(0).integers(0, 256, (1024, 1024, 3)),
        "camera": np.tile(skimage.data.camera()[..., None], (2, 2, 3)),
        "astronaut": np.tile(skimage.data.astronaut(), (2, 2, 1)),
        "retina": skimage.data.retina()[200:1224, 200:1224],
    }
    return {name: (pixels / 255).astype("f") for name, pixels in images.items()}


def _cases(colour: Any) -> Iterator[tuple[str, Call, Call]]:
    rng, grey = np.random.default_rng(0), colour[..., 1].copy()
    find = partial(packconv.find, axis=(0, 1))
    coefficients = partial(packconv.correlate, mode="valid", normalize=True)

    def patches(side: int, count: int) -> Any:
        cut = sliding_window_view(grey, (side, side))[tuple(rng.integers(0, 900, (2, 2 * count)))]
        return cut[np.ptp(cut, axis=(1, 2)) > 0][:count]

    bank = patches(32, 16)
    for least in 0.9, 0.7:
        yield (
            f"`find`, 16 templates of 32², over {least}",
            partial(find, grey, bank, least),
            lambda least=least: [np.nonzero(_match(grey, each) >= least) for each in bank],  # type: ignore[misc]
        )
    (part,), disc = patches(45, 1), np.hypot(*np.mgrid[-22:23, -22:23]) <= 22
    masked = partial(_match, grey, part, mask=disc.astype(np.uint8))
    yield "`find`, a masked template of 45²", partial(find, grey, part, 0.9, mask=disc), masked
    yield "the same, every score", partial(coefficients, grey, part, mask=disc), masked
    pair, joint = (colour, colour[200:232, 300:332].copy()), dict[str, Any](normalize="joint")
    yield "`find`, 32² in colour", partial(find, *pair, 0.9, **joint), partial(_match, *pair)
    every = partial(coefficients, *pair, axis=(0, 1), sum_axis=2, **joint)
    yield "the same, every score", every, partial(_match, *pair)
    areas = patches(40, 1000)
    windows = areas[:, 5:25, 7:27].copy()
    stack = partial(coefficients, areas, windows, axis=(1, 2))
    yield "1000 windows of 20² in areas of 40²", stack, lambda: list(map(_match, areas, windows))
    moved = np.fft.ifft2(scipy.ndimage.fourier_shift(np.fft.fft2(grey), _SHIFT)).real
    for dtype in "float64", "float32":
        crops = [x[50:450, 50:450].astype(dtype) for x in (moved, grey)]
        shift = partial(packconv.estimate_delay, *crops, axis=(0, 1))
        assert abs(shift().lag - _SHIFT).max() < 0.05
        theirs = partial(phase_cross_correlation, *crops, upsample_factor=20)
        yield f"the shift between crops of 400², {dtype}", shift, theirs


def draw_parts(folder: Path) -> None:
    from matplotlib import pyplot

    job = run_examples("images.md")
    figure, axes = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    axes.imshow(job["belt"], cmap="grey")
    for template, (row, column), score, _ in job["found"]:
        places = np.arange(41) + column, np.arange(41) + row
        axes.contour(*places, job["masks"][template], [0.5], colors="orange", linewidths=1)
        label = f"{job['angles'][template]}°, {score:.2f}"
        axes.text(column + 20, row - 3, label, ha="center", backgroundcolor="white", size=9)
    save_figure(figure, folder, "parts.png")


def report(arguments: Namespace) -> None:
    cv2.setNumThreads(1)
    # After a large array is freed, glibc keeps the rivals' temporaries, which suits them best.
    np.ones(3 << 20).sum()
    images = _images()
    rows = (
        [cases[0][0], *(f"{speedup(ours, theirs, 7):.1f}" for _, ours, theirs in cases)]
        for cases in zip(*map(_cases, images.values()), strict=True)
    )
    table("Searches and shifts", ["case", *images], rows)
    draw_parts(arguments.figures)
