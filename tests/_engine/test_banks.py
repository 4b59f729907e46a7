"""The kernels of a bank share their signal's work, and each still gets its own bits."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import PACKINGS, noise

import packconv

SCHEMES = [
    {},
    {"snr_db": 40},
    {"snr_db": 30, "packing": "asym3"},
    {"packing": "sym", "levels": 8},
    *({"packing": name} for name in PACKINGS),
]


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize("dtype", "dfD")
@pytest.mark.parametrize("keywords", SCHEMES, ids=str)
def test_each_kernel_gets_what_it_would_alone(rng, keywords, dtype, normalize):
    signal, kernels = noise(rng, 40_000, dtype), noise(rng, (14, 300), dtype)
    kernels[5:9] *= np.hanning(300) ** np.arange(1, 5)[:, None]  # so that their levels differ
    signal[5000:7000], signal[12_000], signal[20_000] = 3, np.nan, 1e9
    signal[26_000:31_000] *= 1e30 if dtype == "f" else 1e200
    keywords = {"normalize": normalize, "backend": "native_fft", "block_size": 3000, **keywords}
    bank = packconv.correlate(signal, kernels, axis=-1, **keywords)
    assert_array_equal(bank, [packconv.correlate(signal, kernel, **keywords) for kernel in kernels])
