"""The stand-ins for NumPy's and SciPy's functions, and what puts them in place."""

from packconv._patch.patch import patch_scipy

__all__ = ["patch_scipy"]
