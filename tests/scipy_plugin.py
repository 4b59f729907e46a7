"""A pytest plugin that points SciPy's own tests of five functions at packconv."""

import pytest
import scipy.signal

import packconv

NAMES = ["convolve", "correlate", "fftconvolve", "oaconvolve", "correlation_lags"]
SUITES = (
    "TestConvolve::",
    "TestFFTConvolve::",
    "TestOAConvolve::",
    "TestAllFreqConvolves::",
    "TestCorrelate::",
    "TestCorrelateReal::",
    "TestCorrelateComplex::",
    "test_convolve_",
    "test_correlation_lags",
)
#: Tests of behaviour that packconv changes on purpose; docs/scipy.md lists it.
DIFFERENCES = {"test_fft_nan": "NaN stays local, so there is nothing to warn of"}


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if item.nodeid.partition("::")[2].startswith(SUITES)]
    packconv.convolve([[1]], [[1]])  # packconv takes note of SciPy's own functions
    for name in NAMES:
        for namespace in (scipy.signal, *{item.module for item in items}):
            setattr(namespace, name, getattr(packconv, name))
    for item in items:
        if reason := DIFFERENCES.get(item.originalname):
            item.add_marker(pytest.mark.xfail(reason=reason, strict=True))
