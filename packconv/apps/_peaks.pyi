import numpy as np
from numpy.typing import NDArray

def exact_peaks(
    correlations: NDArray[np.float64], first: NDArray[np.float64], other: NDArray[np.float64]
) -> NDArray[np.float64]: ...
