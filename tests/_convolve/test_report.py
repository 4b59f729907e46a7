import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import PACKINGS, noise, snr

import packconv


@pytest.mark.parametrize(
    "keywords", [{}, {"snr_db": 40}, {"mode": "asym3"}, {"levels": 9}], ids=str
)
@pytest.mark.parametrize("dtype", ["d", "f", "l", "D"])
def test_blocks_cover_the_same_result(rng, keywords, dtype):
    a, b = noise(rng, (700_000, 2), dtype), noise(rng, 100, dtype)
    report = packconv.explain(a, b, axis=0, **keywords)
    assert_array_equal(report.result, packconv.convolve(a, b, axis=0, **keywords))
    for row in (0, 1):
        blocks = [block for block in report.blocks if block.row == row]
        assert [0, *(b.stop for b in blocks)] == [*(b.start for b in blocks), 700_099]


def test_prints_a_short_table(rng):
    report = packconv.explain(noise(rng, 10**5), noise(rng, 800), "sym", levels=16)
    heads, line = str(report).splitlines()
    assert heads.split()[:3] == ["scheme", "levels", "backend"]
    assert line.split()[:4] == ["sym", "16,", "16", "native_fft"]


def test_correlation_and_scipys_share(rng):
    a, b = noise(rng, (2, 50000))
    report = packconv.explain(a, b, maxlag=4)
    assert_array_equal(report.result, packconv.correlate(a, b, maxlag=4))
    assert [(block.start, block.stop) for block in report.blocks] == [(0, 9)]
    assert packconv.explain(np.ones((3, 3), "g"), np.ones((2, 2))).blocks[0].backend == "scipy"


def test_plot_draws_each_block(rng):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    signal = noise(rng, 10**5)
    signal[50000:] += 1e9
    report = packconv.explain(signal, np.convolve(noise(rng, 99), [1, -1]), snr_db=40)
    ax = report.plot()
    assert [lines.get_label() for lines in ax.collections] == [
        "float32",
        "full precision (no error)",
    ]
    assert sum(len(lines.get_segments()) for lines in ax.collections) == len(report.blocks)
    pyplot.close(ax.figure)


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_block_of_noise_is_not_flattered(rng, packing):
    signal, kernel = 1e4 + rng.standard_normal(6000), -scipy.signal.firwin(801, 0.1)
    kernel[400] += 1
    report = packconv.explain(signal, kernel, "valid", packing=packing)
    want = np.convolve(signal, kernel, "valid")
    for block in report.blocks:
        part = slice(block.start, block.stop)
        assert block.snr_db == pytest.approx(snr(report.result[part], want[part]), abs=0.1)


def test_the_snr_is_measured_in_every_row_at_any_scale(rng):
    signals, kernels = noise(rng, (3, 9000), "D") * 1e200, noise(rng, (3, 90), "D")
    signals[1, 4000] = np.nan
    report = packconv.explain(signals, kernels, "same", packing="sym", axis=1, block_size=2000)
    for block in report.blocks:
        part = slice(block.start, block.stop)
        got = report.result[block.row, part]
        want = np.convolve(signals[block.row], kernels[block.row], "same")[part]
        finite = np.isfinite(want)
        assert block.snr_db == pytest.approx(snr(got[finite], want[finite]), abs=0.1)
