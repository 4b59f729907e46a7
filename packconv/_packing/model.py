"""The paper's model of the SNR (Table 1). It takes the signal and the kernel for white noise."""

import math


def expected_snr_db(crests: tuple[float, float], levels: tuple[int, int]) -> float:
    """Each pair is the signal's and the kernel's. A crest factor is peak over root mean square."""
    signal, kernel = (
        (crest / level) ** 2 / 12 for crest, level in zip(crests, levels, strict=True)
    )
    return -10 * math.log10(signal + kernel + signal * kernel)
