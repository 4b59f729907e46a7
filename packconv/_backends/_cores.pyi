"""Each build is named for its instruction set and precision, as ``_simd_avx2_64`` is."""

# Capsules of the cores, of the packing loops and of Tier 1's loops.
DIRECT: object
FFT: object
IMAGE: object
INTERLEAVED: object
POLYPHASE: object
LOOPS: object
VECTORS: object
DIRECT_RUN: int
IMAGE_TAPS: int
CPU_LEVEL: int

def table_bytes(points: int) -> int: ...
def fill_table(points: int, address: int) -> None: ...
