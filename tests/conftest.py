import math
import os
from pathlib import Path

import numpy as np
import pytest
from support import rowwise

import packconv

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--sweep", type=int, default=600, help="cases in the sweep of snr_db")
    parser.addoption("--cases", type=int, default=2000, help="cases in the differential test")
    parser.addoption("--searches", type=int, default=200, help="cases in the test of find")
    parser.addoption("--all", action="store_true", help="add the tests that are marked slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--all"):
        named = (Path(argument.partition("::")[0]).resolve() for argument in item.config.args)
        if item.path not in named:
            pytest.skip("pass --all, or name its file")


@pytest.fixture(autouse=True)
def _rowwise_backend():
    """Registered anew for each test, since the examples in the docs use the same name."""
    packconv.register_backend("rowwise", rowwise)


@pytest.fixture
def eager(monkeypatch):
    """The stand-ins take calls of every size."""
    monkeypatch.setattr("packconv._patch.guards.MIN_TIME", -math.inf)


@pytest.fixture
def rng():
    return np.random.default_rng(2012)


@pytest.fixture(
    params=["native_direct", "native_fft", "scipy_direct", "scipy_fft", "pyfftw", "rowwise"]
)
def backend(request):
    if request.param == "pyfftw":
        pytest.importorskip("pyfftw")
    return request.param


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which is not part of the project."""
    if not os.environ.get("PACKCONV_DATA"):
        pytest.skip("set PACKCONV_DATA to the folder of recordings")
    return Path(os.environ["PACKCONV_DATA"]).resolve(strict=True)
