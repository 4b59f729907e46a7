"""The public functions and classes: signatures, docstrings and little else."""

import sys

from packconv._api import compat, config, model, report
from packconv._api.functions import convolve, correlate
from packconv._filters import trace

__all__ = ["convolve", "correlate"]

# A pickle names a class or a function by its module, and stored ones may hold these names.
sys.modules.update(
    {
        f"packconv._{module.__name__.rpartition('.')[2]}": module
        for module in (compat, config, model, report, trace)
    }
)
sys.modules["packconv._blocks.trace"] = trace
