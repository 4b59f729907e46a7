from packconv._types import Array

def run_polyphase(
    signal: Array, kernel: Array, up: int, down: int, start: int, out: Array, threads: int
) -> bool: ...
