"""`find` and `score_mad` on Dask arrays."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import noise

import packconv

da = pytest.importorskip("dask.array")


@pytest.fixture
def short_legs(monkeypatch):
    monkeypatch.setattr("packconv._search.lazy._MIN_SAMPLES", 1)


@pytest.mark.parametrize("chunks", [-1, 9000, (1, 777), ((2,), (0, 5, 39_000, 0, 995))], ids=str)
@pytest.mark.parametrize("keywords", [{"threshold": 0.2}, {"threshold": -1}, {"top": 4}], ids=str)
def test_any_chunking_gives_the_same(rng, short_legs, chunks, keywords):
    signal, bank = noise(rng, (2, 40_000), "f"), [noise(rng, (2, taps)) for taps in (20, 50)]
    signal[:, 9000:25_000] = np.nan  # a plateau over several legs
    lazy, offsets = da.from_array(signal, chunks), [[0, 30], [4, 0]]
    want = packconv.find(signal, bank, offsets=offsets, **keywords)
    assert_array_equal(packconv.find(lazy, bank, offsets=offsets, **keywords), want)
    assert_allclose(packconv.score_mad(lazy, bank), packconv.score_mad(signal, bank), rtol=1e-9)


def test_a_peak_may_depend_on_the_whole_signal(short_legs):
    """Each is higher than the one before, so the last decides which of them survive."""
    signal = np.arange(20_000.0) * (np.arange(20_000) % 2)
    found = packconv.find(da.from_array(signal, 1500), [1], 0, distance=3, normalize=False)
    assert found["index"].tolist() == list(range(3, 20_000, 4))


def test_each_chunk_is_computed_once_in_bounded_memory():
    made = []

    def make(block_id):
        made.append(block_id)
        return np.random.default_rng(block_id).standard_normal(2**18)

    lazy = da.map_blocks(make, chunks=((2**18,) * 48,), meta=np.empty(0))
    template = np.random.default_rng((40,)).standard_normal(500)
    tracemalloc.start()
    with pytest.importorskip("dask").config.set(num_workers=2):
        found = packconv.find(lazy, template)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found["index"].tolist(), len(made)) == ([40 * 2**18], 48)
    assert peak < lazy.nbytes / 2


def test_unknown_sizes_are_refused(rng):
    lazy = da.from_array(noise(rng, 1000), 100)
    with pytest.raises(ValueError, match="signal has chunks of unknown size"):
        packconv.find(lazy[lazy > 0], [1, 2])


@pytest.mark.slow
def test_on_a_cluster_of_two_processes(rng):
    distributed = pytest.importorskip("distributed")
    signal, bank = noise(rng, 1_500_000), noise(rng, (3, 200))
    signal[400_000:900_000] = 0
    lazy = da.from_array(signal, 170_001)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
    ):
        found, deviations = packconv.find(lazy, bank, 0), packconv.score_mad(lazy, bank)
    assert_array_equal(found, packconv.find(signal, bank, 0))
    assert_allclose(deviations, packconv.score_mad(signal, bank), rtol=1e-5)
