"""Each build is named for its instruction set and precision, as ``_cores_avx2_64`` is."""

# Capsules of the cores.
DIRECT: object
FFT: object
IMAGE: object
INTERLEAVED: object
POLYPHASE: object
SUMMING: list[object]
DIRECT_RUN: int
IMAGE_TAPS: int
CPU_LEVEL: int
HAS_VNNI: list[bool]  # at each level

def table_bytes(points: int) -> int: ...
def fill_table(points: int, address: int) -> None: ...
