"""A pytest plugin that runs other projects' tests inside the deep patch, and counts its calls.

Their arrays are small, so the stand-ins are told to take calls of every size.
"""

import json
import math
import sys

import pytest

import packconv
from packconv._patch import guards

TALLIES = []
sys.modules["pooch"] = None  # so scikit-image skips the tests whose data it would download


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Before their modules are imported, since those put functions into lists of parameters."""
    guards.MIN_TIME = -math.inf
    TALLIES.append(packconv.patch_scipy(deep=True).__enter__())
    return (yield)


def pytest_terminal_summary(terminalreporter):
    computed = {entry.function: entry.calls for entry in TALLIES[0].entries if not entry.reason}
    terminalreporter.write_line(f"computed by packconv: {json.dumps(computed)}")
