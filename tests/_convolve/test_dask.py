import pickle

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import MODES, assert_same, noise, python, snr

import packconv

da = pytest.importorskip("dask.array")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("chunks", [7, 64, 1000, -1, ((1, 0, 500, 3, 496),)], ids=str)
@pytest.mark.parametrize("taps", [1, 2, 65, 1000, 1500])
def test_any_chunking(rng, mode, chunks, taps):
    signal, kernel = noise(rng, 1000), noise(rng, taps)
    lazy = packconv.correlate(da.from_array(signal, chunks), kernel, mode)
    want = scipy.signal.correlate(signal, kernel, mode)
    assert isinstance(lazy, da.Array)
    assert (lazy.shape, lazy.dtype) == (want.shape, want.dtype)
    assert_same(lazy.compute(), want)


@pytest.mark.parametrize(
    "keywords", [{"maxlag": 3}, {"maxlag": 700}, {"normalize": True}, {"dtype": "f"}], ids=str
)
@pytest.mark.parametrize("second", [(30,), (30, 1), (30, 5), (600, 5)], ids=str)
def test_rows_and_keywords(rng, keywords, second):
    a, b = noise(rng, (500, 5)), noise(rng, second)
    want = packconv.correlate(a, b, axis=0, **keywords)
    for other in b, da.from_array(b, 11):
        lazy = packconv.correlate(da.from_array(a, (90, 2)), other, axis=0, **keywords)
        assert lazy.shape == want.shape
        assert_same(lazy.compute(), want)


def test_filter_bank_and_prepared_kernel(rng):
    signal, bank = noise(rng, 900), noise(rng, (3, 20))
    lazy = da.from_array(signal, 200)
    assert_same(
        packconv.convolve(lazy, bank, axis=1).compute(), packconv.convolve(signal, bank, axis=1)
    )
    assert_same(packconv.Convolver(bank[0])(lazy).compute(), np.convolve(signal, bank[0]))
    assert_same(packconv.oaconvolve(lazy, bank[0]).compute(), np.convolve(signal, bank[0]))


def test_nothing_runs_until_asked():
    def explode(block):
        raise AssertionError

    source = da.ones(10**10, chunks=10**8).map_blocks(explode, meta=np.empty(0))
    assert packconv.convolve(source, [1.0, 2.0]).shape == (10**10 + 1,)


def test_different_calls_get_different_keys(rng):
    signal, kernel = da.from_array(noise(rng, 900), 300), noise(rng, 9)
    calls = [
        {},
        {"packing": "sym"},
        {"backend": "scipy_fft"},
        {"backend": "rowwise"},
        {"mode": "same"},
    ]
    assert len({packconv.convolve(signal, kernel, **keywords).name for keywords in calls}) == 5


def test_refusals():
    x = da.arange(9.0)
    with pytest.raises(ValueError, match="store"):
        packconv.convolve(x, [1.0], out=np.empty(9))
    unknown = x.map_blocks(lambda block: block[block > 2], chunks=((np.nan,),), dtype=float)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        packconv.convolve(unknown, [1.0])
    with pytest.raises(ValueError, match="axis="):
        packconv.convolve(da.ones((3, 3)), np.ones((2, 2)))


@pytest.mark.slow
def test_on_a_cluster_of_two_processes(rng):
    distributed = pytest.importorskip("distributed")
    signal, kernel = noise(rng, 400_000), np.convolve(noise(rng, 300), [1, -1])
    signal[100_000:300_000] += 1e9
    lazy = da.from_array(signal, 70_001)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
    ):
        full, rough = da.compute(*(packconv.convolve(lazy, kernel, snr_db=x) for x in (None, 60)))
        exact = packconv.convolve(da.arange(5000, chunks=700), [1, -2, 1]).compute()
    assert snr(full, packconv.convolve(signal, kernel)) > 220  # the offset costs digits
    assert 60 <= snr(rough, full) < np.inf
    assert_array_equal(exact, np.convolve(np.arange(5000), [1, -2, 1]))


def test_tasks_use_one_thread_each(rng, monkeypatch):
    asked = []
    monkeypatch.setattr("packconv._engine._loop.thread_count", lambda n, _: asked.append(n) or 1)
    packconv.convolve(da.from_array(noise(rng, 1_800_000), 600_000), noise(rng, 900)).compute()
    assert asked == [1, 1, 1]


def test_tasks_do_not_grow_with_the_number_of_chunks():
    def largest_task(chunks):
        lazy = packconv.convolve(da.ones(10 * chunks, chunks=10), [1.0, 2.0])
        graph = dict(lazy.__dask_graph__())
        return max(len(pickle.dumps(graph[key])) for key in lazy.__dask_keys__()[:: chunks // 4])

    assert largest_task(2000) < 1.1 * largest_task(20)


@pytest.mark.parametrize("rows", [(0, 1), (1, 0), (0, 1, 0), (2, 0, 4), (0, 6)], ids=str)
def test_empty_chunks_of_rows(rng, rows):
    a, b = noise(rng, (sum(rows), 50)), noise(rng, (6, 7))
    lazy = da.from_array(a, (rows, (20, 0, 30)))
    assert_same(
        packconv.convolve(lazy, b, axis=1).compute(), scipy.signal.fftconvolve(a, b, axes=1)
    )
    b = noise(rng, (6, 70))  # now the lazy one is the kernel
    assert_same(
        packconv.convolve(lazy, b, axis=1).compute(), scipy.signal.fftconvolve(a, b, axes=1)
    )


@pytest.mark.parametrize("boundary", ["reflect", "mirror", "nearest", "wrap"])
@pytest.mark.parametrize("mode", MODES)
def test_boundaries(rng, boundary, mode):
    a, b = noise(rng, (2, 90)), noise(rng, (3, 1, 12))
    keywords = {"mode": mode, "axis": -1, "boundary": boundary}
    got = packconv.convolve(da.from_array(a, (1, 40)), b, **keywords)
    assert_same(got.compute(), packconv.convolve(a, b, **keywords))


@pytest.mark.parametrize("normalize", [True, "overlap", "coeff", "biased", "unbiased"])
@pytest.mark.parametrize("dtype", "fD")
def test_coefficients(rng, normalize, dtype):
    a, b = noise(rng, (200, 3), dtype), noise(rng, (30, 3), dtype)
    huge = np.finfo(dtype).max / 1e7
    a[:, 0], a[:, 1], b[:, 2] = a[:, 0] * huge, 0, b[:, 2] * huge
    want = packconv.correlate(a, b, axis=0, normalize=normalize)
    lazy_a, lazy_b = da.from_array(a, (70, 2)), da.from_array(b, (11, 1))
    for pair in (lazy_a, b), (a, lazy_b), (lazy_a, lazy_b):
        got = packconv.correlate(*pair, axis=0, normalize=normalize).compute()
        for column in range(3):
            assert snr(*(np.nan_to_num(x[:, column], nan=2) for x in (got, want))) > 110


@pytest.mark.slow
def test_all_of_this_holds_when_dask_plans_queries():
    """Dask reads the setting as it is imported, and then has another class of array."""
    planning = {"DASK_ARRAY__QUERY_PLANNING": "True"}
    probe = python("-c", "import dask.array as da; print(da.Array.__module__)", **planning)
    if probe.stdout.strip() == "dask.array.core":
        pytest.skip("this Dask does not plan queries on arrays")
    others = "not plans_queries"
    run = python("-m", "pytest", __file__, "-x", "-k", others, "-p", "no:cacheprovider", **planning)
    assert run.returncode == 0, run.stdout
