"""Type aliases shared by every tier."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Levels: TypeAlias = int | tuple[int, int]
