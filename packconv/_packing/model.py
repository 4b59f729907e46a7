"""The paper's model of the SNR (Table 1). It takes the signal and the kernel for white noise."""

import math


def expected_snr_db(crests: tuple[float, float], levels: tuple[int, int]) -> float:
    """Return the SNR in dB that the model predicts for companding to `levels`.

    Each pair is (signal, kernel). A crest factor is the peak over the root mean square.
    """
    signal, kernel = (
        (crest / level) ** 2 / 12 for crest, level in zip(crests, levels, strict=True)
    )
    return -10 * math.log10(signal + kernel + signal * kernel)
