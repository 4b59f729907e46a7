"""Fast convolution, cross-correlation and template search, at the accuracy you name."""

import importlib
from typing import TYPE_CHECKING, Any

from packconv import _pickling
from packconv._backends import (
    get_backend,
    list_backends,
    register_backend,
    set_backend,
    set_global_backend,
)
from packconv._config import show_config
from packconv._convolve.compat import (
    convolve2d,
    correlate2d,
    correlation_lags,
    fftconvolve,
    oaconvolve,
)
from packconv._convolve.convolver import Convolver
from packconv._convolve.functions import convolve, correlate
from packconv._convolve.report import Report, explain, predict_snr
from packconv._delay.functions import Delay, estimate_delay
from packconv._iir.functions import sosfilt, sosfiltfilt
from packconv._patch import patch_scipy
from packconv._resample.functions import resample_poly, upfirdn
from packconv._resample.resampler import Resampler
from packconv._search.functions import Finder, find, score_mad
from packconv._search.measuring import Measurements, measure_matches

if TYPE_CHECKING:
    from packconv import apps as apps

__all__ = [
    "Convolver",
    "Delay",
    "Finder",
    "Measurements",
    "Report",
    "Resampler",
    "convolve",
    "convolve2d",
    "correlate",
    "correlate2d",
    "correlation_lags",
    "estimate_delay",
    "explain",
    "fftconvolve",
    "find",
    "get_backend",
    "list_backends",
    "measure_matches",
    "oaconvolve",
    "patch_scipy",
    "predict_snr",
    "register_backend",
    "resample_poly",
    "score_mad",
    "set_backend",
    "set_global_backend",
    "show_config",
    "sosfilt",
    "sosfiltfilt",
    "upfirdn",
]

_pickling.pickle_by_public_name(Convolver, Delay, Finder, Measurements, Report, Resampler)
_pickling.keep_old_modules()


def __getattr__(name: str) -> Any:
    if name == "apps":
        return importlib.import_module("packconv.apps")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("packconv")
    raise AttributeError(f"module 'packconv' has no attribute {name!r}")
