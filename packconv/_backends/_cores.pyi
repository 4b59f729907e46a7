from packconv._types import Array

DIRECT: object
FFT: object
DIRECT_RUN: int

def fft_table(points: int) -> Array: ...
