"""Type aliases shared by every tier."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Levels: TypeAlias = int | tuple[int, int]

#: The driver's test of a block: the most error for each unit of output, and the range in
#: which the result's type keeps all its digits.
Floor: TypeAlias = tuple[float, float, float]

#: A Python core bound to a kernel: rows in; out, their valid convolutions with contiguous
#: rows, and whether those are as accurate as the backend says.
Core: TypeAlias = Callable[[Array], tuple[Array, bool]]
