"""The stand-ins for NumPy's and SciPy's functions, and what puts them in place."""

import sys

from packconv._patch import patch, placing
from packconv._patch.patch import patch_scipy

__all__ = ["patch_scipy"]

# A pickle names a function by its module, and stored ones may hold these names.
sys.modules.update({"packconv._api.patch": patch, "packconv._api.replacing": placing})
