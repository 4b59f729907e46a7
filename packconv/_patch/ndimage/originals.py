"""Where pickle finds SciPy's ``ndimage.convolve`` and ``correlate`` under the deep patch.

They cannot be in placing.py with the others, since ``scipy.signal`` has the same names.
"""

from typing import Any

from packconv._patch.placing import original_for_pickle


def __getattr__(name: str) -> Any:
    return original_for_pickle(__name__, name)
