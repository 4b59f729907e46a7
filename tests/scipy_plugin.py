"""A pytest plugin that points SciPy's own tests of five functions at packconv."""

import functools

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


calls = []


def counted(function):
    @functools.wraps(function)
    def count_and_call(*arguments, **keywords):
        calls.append(function.__name__)
        return function(*arguments, **keywords)

    return count_and_call


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if item.nodeid.partition("::")[2].startswith(SUITES)]
    packconv.convolve(1, 1)  # packconv takes note of SciPy's own functions
    for name in NAMES:
        theirs, ours = getattr(scipy.signal, name), counted(getattr(packconv, name))
        for namespace in (scipy.signal, *{item.module for item in items}):
            setattr(namespace, name, ours)
        for item in items:
            parameters = item.callspec.params if hasattr(item, "callspec") else {}
            parameters.update({key: ours for key, value in parameters.items() if value is theirs})
    for item in items:
        if reason := DIFFERENCES.get(item.originalname):
            item.add_marker(pytest.mark.xfail(reason=reason, strict=True))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    calls.clear()
    result = yield
    only_chooses = item.name == "test_method[Decimal]"  # in SciPy 1.15
    assert calls or only_chooses, "the test passed without calling packconv"
    return result
