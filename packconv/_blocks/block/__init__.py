"""One block: packing it, convolving it, checking it, and doing it again if need be."""
