"""A pytest plugin that runs other projects' tests inside the deep patch, and counts its calls.

Their arrays are small, so the stand-ins are told to take calls of every size.
"""

import json
import math

import pytest

import packconv
from packconv._api import guards, replacing


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Before their modules are imported, since those put functions into lists of parameters."""
    guards.LEAST_TIME = -math.inf
    packconv.patch_scipy(deep=True).__enter__()
    return (yield)


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"computed by packconv: {json.dumps(replacing.COMPUTED)}")
