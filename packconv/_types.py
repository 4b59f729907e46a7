"""Type aliases shared by every tier."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
Levels: TypeAlias = int | tuple[int, int]

# The words that the public functions take.
Mode: TypeAlias = Literal["full", "same", "valid"]
Packing: TypeAlias = Literal["sym", "asym2", "asym3", "asym2_f32", "none"]
Method: TypeAlias = Literal["auto", "direct", "fft"]
Edges: TypeAlias = Literal["zeros", "reflect", "mirror", "nearest", "wrap"]
Score: TypeAlias = bool | Literal["cosine", "joint"]
Normalize: TypeAlias = Score | Literal["overlap", "coeff", "biased", "unbiased"]
Extension: TypeAlias = Literal[
    "constant", "symmetric", "reflect", "edge", "wrap", "smooth", "antisymmetric", "antireflect",
    "line",
]  # fmt: skip
