"""The functions that the patch replaces, with one record for each."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from packconv._convolve import compat, functions
from packconv._patch import (
    iir_functions,
    mne_functions,
    numpy_functions,
    rate_functions,
    signal_functions,
)
from packconv._patch._gate import Gate
from packconv._patch.ndimage import all_axes, one_axis


class Target(NamedTuple):
    """A function of another library, and what runs in its place."""

    module: str
    name: str
    #: Under the deep patch, this is called with the patch's options and then the arguments. It
    #: answers just as the original would, or raises `Declined` before it has written anything.
    deep: Callable[..., Any]
    #: About the original's nanoseconds for each value of its larger input, and for each product.
    cost: tuple[float, float]
    #: The public function that takes the call under a patch that is not deep.
    shallow: Callable[..., Any] | None = None
    #: The module in which pickle finds the original while its own holds the stand-in.
    home: str = "packconv._patch.placing"
    #: If the function is private, the releases of its package in which it may be replaced.
    versions: tuple[str, ...] | None = None

    def __str__(self) -> str:
        return f"{self.module}.{self.name}"


_NDIMAGE_HOME = "packconv._patch.ndimage.originals"
_in_mne = partial(Target, versions=mne_functions.VERSIONS)

TARGETS = (
    Target("numpy", "convolve", numpy_functions.convolve, (0, 0.25)),
    Target("numpy", "correlate", numpy_functions.correlate, (0, 0.25)),
    Target("scipy.ndimage", "correlate1d", one_axis.correlate1d, (3, 0.5)),
    Target("scipy.ndimage", "convolve", all_axes.convolve, (3, 0.8), None, _NDIMAGE_HOME),
    Target("scipy.ndimage", "correlate", all_axes.correlate, (3, 0.8), None, _NDIMAGE_HOME),
    Target("scipy.signal", "convolve", signal_functions.convolve, (2, 0.25), functions.convolve),
    Target("scipy.signal", "correlate", signal_functions.correlate, (2, 0.25), functions.correlate),
    Target("scipy.signal", "fftconvolve", signal_functions.by_fft, (100, 0), compat.fftconvolve),
    Target("scipy.signal", "oaconvolve", signal_functions.by_fft, (100, 0), compat.oaconvolve),
    Target("scipy.signal", "convolve2d", signal_functions.convolve2d, (15, 1.5)),
    Target("scipy.signal", "correlate2d", signal_functions.correlate2d, (15, 1.5)),
    Target("scipy.signal", "upfirdn", rate_functions.upfirdn, (3, 0.7)),
    Target("scipy.signal", "resample_poly", rate_functions.resample_poly, (2000, 0)),
    Target("scipy.signal", "sosfilt", iir_functions.sosfilt, (12, 0)),
    Target("scipy.signal", "lfilter", iir_functions.lfilter, (7, 0)),
    _in_mne("mne.filter", "_overlap_add_filter", mne_functions.overlap_add_filter, (30, 0)),
    _in_mne("mne.time_frequency.tfr", "_cwt_gen", mne_functions.cwt_gen, (100, 0)),
)
MODULES = frozenset(target.module for target in TARGETS if target.versions is None)
#: packconv never imports these. They are patched if the program does.
OPTIONAL_MODULES = frozenset(target.module for target in TARGETS) - MODULES


def _gate(target: Target) -> Gate:
    _, *parameters = inspect.signature(target.deep).parameters.values()
    return Gate({parameter.name: parameter.default for parameter in parameters}, *target.cost)


GATES = {target: _gate(target) for target in TARGETS}
