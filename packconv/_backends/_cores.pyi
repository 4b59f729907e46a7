from packconv._backends.base import Table

DIRECT: object
FFT: object
POLYPHASE: object
DIRECT_RUN: int

def fft_table(points: int) -> Table: ...
