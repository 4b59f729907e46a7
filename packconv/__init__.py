"""Fast convolution, cross-correlation and template search, at the accuracy you name."""

import importlib
from typing import TYPE_CHECKING, Any

from packconv._api import convolve, correlate
from packconv._api.compat import convolve2d, correlate2d, correlation_lags, fftconvolve, oaconvolve
from packconv._api.config import show_config
from packconv._api.convolver import Convolver
from packconv._api.delay import Delay, estimate_delay
from packconv._api.model import predict_snr
from packconv._api.pickling import pickle_by_public_name as _pickle_by_public_name
from packconv._api.report import Report, explain
from packconv._api.resample import resample_poly, upfirdn
from packconv._api.resampler import Resampler
from packconv._api.search import Finder, find, score_mad
from packconv._backends import (
    get_backend,
    list_backends,
    register_backend,
    set_backend,
    set_global_backend,
)
from packconv._patch import patch_scipy

if TYPE_CHECKING:
    from packconv import apps as apps

__all__ = [
    "Convolver",
    "Delay",
    "Finder",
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
    "oaconvolve",
    "patch_scipy",
    "predict_snr",
    "register_backend",
    "resample_poly",
    "score_mad",
    "set_backend",
    "set_global_backend",
    "show_config",
    "upfirdn",
]

_pickle_by_public_name(Convolver, Delay, Finder, Report, Resampler)


def __getattr__(name: str) -> Any:
    if name == "apps":
        return importlib.import_module("packconv.apps")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("packconv")
    raise AttributeError(f"module 'packconv' has no attribute {name!r}")
