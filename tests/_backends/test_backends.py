"""The registry, the setting, and cores that misbehave."""

import asyncio
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import PACKINGS, noise, python, rowwise

import packconv
from packconv._backends.scipy_fft import SciPyFFT


def in_float32(rows, kernel):
    return rowwise(rows.astype("f"), kernel.astype("f"))


def used(**keywords):
    return (
        packconv.explain(np.ones(9000), np.ones(keywords.pop("taps", 3)), **keywords)
        .blocks[0]
        .backend
    )


def test_the_setting_nests_and_is_undone():
    with packconv.set_backend("scipy_fft"):
        with pytest.raises(KeyError), packconv.set_backend("rowwise"):  # noqa: PT012
            assert used() == "rowwise"
            raise KeyError
        assert (used(), used(backend="auto")) == ("scipy_fft", "native_direct")
    assert packconv.get_backend() == "auto"


def test_the_setting_is_local_to_a_thread_or_task():
    async def inside(name):
        with packconv.set_backend(name):
            await asyncio.sleep(0)
            return packconv.get_backend()

    async def both():
        return await asyncio.gather(inside("scipy_fft"), inside("rowwise"))

    assert asyncio.run(both()) == ["scipy_fft", "rowwise"]
    packconv.set_global_backend("scipy_direct")
    try:
        with packconv.set_backend("scipy_fft"), ThreadPoolExecutor() as pool:
            assert pool.submit(used).result() == "scipy_direct"
    finally:
        packconv.set_global_backend("auto")


def test_the_core_sees_shorter_arrays_in_batches(rng):
    shapes = []

    def spy(blocks, kernel):
        shapes.append((blocks.shape, kernel.shape))
        return rowwise(blocks, kernel)

    packconv.register_backend("spy", spy)
    packconv.convolve(noise(rng, 9901), noise(rng, 100), "sym", backend="spy", block_size=1000)
    assert shapes == [((10, 550), (50,))]


@pytest.mark.parametrize("packing", PACKINGS)
def test_a_coarse_core_is_not_given_packed_blocks(rng, packing):
    packconv.register_backend("single", in_float32)
    signal, kernel = rng.choice([-16, 3, 16], 4000), rng.choice([-16, 5, 16], 100)
    report = packconv.explain(signal, kernel, packing, levels=16, backend="single")
    assert {block.packing for block in report.blocks} == {"none"}
    assert_array_equal(report.result, np.convolve(signal, kernel))


@pytest.mark.parametrize("keywords", [{}, {"snr_db": 200}, {"packing": "asym2"}])
def test_explain_measures_a_coarse_core(rng, keywords):
    packconv.register_backend("single", in_float32)
    signal, kernel = rng.standard_normal(4000), rng.standard_normal(100)
    report = packconv.explain(signal, kernel, backend="single", **keywords)
    want = np.convolve(signal, kernel)
    for block in report.blocks:
        sizes = [np.linalg.norm(x[block.start : block.stop]) for x in (want, report.result - want)]
        assert block.snr_db == pytest.approx(20 * np.log10(sizes[0] / sizes[1]), abs=0.1)
        assert block.floor_db == -np.inf
    assert "full precision" not in repr(report)


def test_explain_knows_that_a_fine_core_or_integers_are_exact(rng):
    packconv.register_backend("single", in_float32)
    small, large = rng.integers(-9, 9, 4000), rng.integers(-(10**6), 10**6, 4000)
    for signal, backend, notes in [
        (large / 3, "rowwise", {""}),
        (large, "single", {"the core rounds more than float64"}),
        (small, "single", {""}),
    ]:
        report = packconv.explain(signal, signal[:100], backend=backend)
        assert {(x.scheme, x.snr_db) for x in report.blocks} == {("full precision", np.inf)}
        assert {x.note for x in report.blocks} == notes


@pytest.mark.parametrize(
    ("core", "error", "words"),
    [
        (lambda rows, k: 1 / 0, RuntimeError, "ZeroDivisionError"),
        (lambda rows, k: rows, ValueError, "shape"),
        (lambda rows, k: None, ValueError, "shape"),
        (lambda rows, k: rowwise(rows, k[::-1]), ValueError, "wrong values"),
        (lambda rows, k: rowwise(rows, k) * np.nan, ValueError, "wrong values"),
    ],
)
def test_a_broken_core_is_named(rng, core, error, words):
    packconv.register_backend("broken", core)
    with pytest.raises(error, match=f"'broken'.*{words}"):
        packconv.convolve(noise(rng, 500), noise(rng, 9), backend="broken", workers=2)


def test_bad_registrations():
    with pytest.raises(ValueError, match="built in"):
        packconv.register_backend("auto", rowwise)
    with pytest.raises(TypeError, match="core"):
        packconv.register_backend("mine", 3)
    with pytest.raises(ValueError, match="native_fft"):
        packconv.set_backend("nope")


def test_entry_points(tmp_path):
    (tmp_path / "plug.py").write_text(
        "import numpy as np\ndef core(b, k): return [np.convolve(r, k, 'valid') for r in b]"
    )
    info = tmp_path / "plug-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plug\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[packconv.backends]\nplug = plug:core\nbad = nowhere:core\n"
    )
    code = """import packconv as p
print('plug' in p.list_backends(), p.convolve([1., 2], [1, 1], backend='plug'))
p.set_backend('bad')"""
    run = python("-c", code, PYTHONPATH=str(tmp_path))
    assert run.stdout == "True [1. 3. 2.]\n"
    assert "backend='bad' could not be loaded" in run.stderr


def test_extras_are_lazy_and_hinted():
    code = """import sys, packconv
packconv.convolve([1.0], [2.0])
print(sorted({'pyfftw', 'dask', 'matplotlib', 'soundfile', 'scipy.signal'} & set(sys.modules)))
sys.modules['pyfftw'] = None
print('pyfftw' in packconv.list_backends())
packconv.convolve([1.0], [2.0], backend='pyfftw')"""
    run = python("-c", code)
    assert run.stdout == "[]\nFalse\n"
    assert "pip install pyFFTW" in run.stderr


def test_a_kernel_for_each_row_leaks_no_core(rng, monkeypatch):
    """The driver holds each row's bound core by a bare pointer, also when binding fails."""
    cores, bind = [], SciPyFFT.bind

    def watched(self, kernel, size):
        if len(cores) == 9:
            raise MemoryError("the tenth")
        core = bind(self, kernel, size)
        cores.append(weakref.ref(core))
        return core

    monkeypatch.setattr(SciPyFFT, "bind", watched)
    call = partial(packconv.convolve, *noise(rng, (2, 6, 300)), axis=1, backend="scipy_fft")
    call(packing="sym")
    with pytest.raises(MemoryError, match="tenth"):
        call(packing="sym")
    gc.collect()
    assert [core() for core in cores] == [None] * 9


def test_a_replaced_core_is_used_at_once():
    called = []
    for name in "first", "second":
        packconv.register_backend("mine", lambda *x, name=name: called.append(name) or rowwise(*x))
        packconv.convolve(np.ones(9), np.ones(3), backend="mine")
    assert called == ["first", "second"]
