"""Threads, fork, Ctrl-C and memory."""

import ctypes.util
import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import assert_same, noise, python, snr

import packconv
from packconv._engine._loop import OPENMP

ACCURACIES = [{}, {"snr_db": 40}, {"packing": "sym"}]


@pytest.mark.parametrize("keywords", ACCURACIES, ids=str)
def test_workers_change_no_bit(rng, backend, keywords):
    signal, kernel = noise(rng, 300_000), np.convolve(noise(rng, 60), [1, -1])
    signal[50_000:90_000] += 1e10
    signal[200_000:220_000] = 0
    results = [
        packconv.convolve(signal, kernel, backend=backend, workers=n, **keywords)
        for n in (1, 2, 5, -1)
    ]
    for result in results[1:]:
        assert_array_equal(result, results[0])


def test_workers_change_no_bit_across_rows(rng):
    signals, kernels = noise(rng, (300, 900)), noise(rng, (300, 200))
    one, many = (packconv.convolve(signals, kernels, axis=1, snr_db=40, workers=n) for n in (1, 3))
    assert_array_equal(one, many)


@pytest.mark.parametrize("keywords", ACCURACIES, ids=str)
def test_eight_threads_get_what_they_would_in_turn(rng, backend, keywords):
    pairs = [(noise(rng, 30000), noise(rng, 200)) for _ in range(16)]
    shared = packconv.Convolver(pairs[0][1], backend=backend, **keywords)

    def work(pair):
        return packconv.convolve(*pair, backend=backend, workers=2, **keywords), shared(pair[0])

    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(work, pairs))
    assert_array_equal(together, [work(pair) for pair in pairs])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_does_not_hang():
    code = """import os, signal, numpy as np, packconv
x = np.sin(np.arange(2.0**20))
want = packconv.convolve(x, x[:300], workers=2)
if os.fork() == 0:
    signal.alarm(60)
    os._exit(int((packconv.convolve(x, x[:300], workers=2) != want).any()))
print(os.wait()[1])"""
    assert python("-c", code).stdout == "0\n"


@pytest.mark.parametrize(
    "call",
    [
        *(
            f"convolve(x, x, {keywords}"
            for keywords in [
                "workers=1",
                "workers=2",
                "block_size=2**30",
                "packing='sym'",
                "backend='scipy_direct'",
            ]
        ),
        "convolve(x.reshape(-1, 2048), x.reshape(-1, 2048)",
        "upfirdn(x[::8], x, 1, 2",
    ],
)
@pytest.mark.slow
def test_ctrl_c_stops_a_call_that_would_take_hours(call):
    code = f"""import os, signal, threading, numpy as np, packconv
signal.signal(signal.SIGINT, signal.default_int_handler)
x = np.ones(2**23)
signal.alarm(120)
threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    packconv.{call}, method='direct')
except KeyboardInterrupt:
    print(packconv.convolve([1, 2], [1, 1]))"""
    assert python("-c", code).stdout == "[1 3 2]\n"


@pytest.mark.skipif(not (OPENMP and os.path.isdir("/proc/self/task")), reason="needs both")
@pytest.mark.parametrize("call", ["convolve(x, x[:999]", "resample_poly(x, 3, 2"])
@pytest.mark.slow
def test_threadpoolctl_limits_the_default(call):
    """OpenMP keeps the threads that it has started, so each call adds those that it lacked."""
    pytest.importorskip("threadpoolctl")
    code = f"""import os, numpy as np, packconv, scipy.signal, threadpoolctl
x, before = np.sin(np.arange(2.0**21)), len(os.listdir("/proc/self/task"))
for limit, workers in (1, None), (3, None), (None, None), (1, 6):
    with threadpoolctl.threadpool_limits(limit, "openmp"):
        packconv.{call}, workers=workers)
    print(1 + len(os.listdir("/proc/self/task")) - before)"""
    assert python("-c", code, OMP_NUM_THREADS="4").stdout.split() == ["1", "3", "4", "6"]


@pytest.mark.parametrize("keywords", ACCURACIES, ids=str)
@pytest.mark.parametrize("dtype", ["f8", ">i2"])
@pytest.mark.slow
def test_memmaps_run_in_bounded_memory(rng, tmp_path, keywords, dtype):
    length, kernel = 2**23, noise(rng, 800)
    noise(rng, length, dtype).tofile(tmp_path / "in")
    signal = np.memmap(tmp_path / "in", dtype, "r")
    out = np.memmap(tmp_path / "out", "f8", "w+", shape=length + 799)
    tracemalloc.start()
    assert packconv.convolve(signal, kernel, out=out, **keywords) is out
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16e6
    for part in slice(0, 10**5), slice(length - 10**5, length):
        want = scipy.signal.oaconvolve(signal[part].astype(float), kernel, "valid")
        assert snr(out[part][799:], want) >= keywords.get("snr_db", 33 if keywords else 280)
    assert_same(np.asarray(out), packconv.convolve(np.array(signal, float), kernel, **keywords))


def test_two_maps_of_one_file_overlap(tmp_path):
    np.arange(200.0).tofile(tmp_path / "x")
    signal, out = (np.memmap(tmp_path / "x", "f8", mode) for mode in ("r", "r+"))
    with pytest.raises(ValueError, match="overlaps"):
        packconv.convolve(signal[:100], [1.0], out=out[99:199])
    assert_array_equal(packconv.convolve(signal[:100], [1.0], out=out[100:]), np.arange(100))


ANOTHER_LIBRARY = """import ctypes, os, signal, sys, numpy as np
gomp, work = ctypes.CDLL("libgomp.so.1"), ctypes.CDLL(None).getpid
def theirs():
    gomp.GOMP_parallel(work, None, 2, 0)
def ours():
    import packconv
    x = np.sin(np.arange(2.0**21))
    assert np.allclose(packconv.convolve(x, x[:300], workers=2)[299], x[:300] @ x[299::-1])
def run(name, *later):
    globals()[name]()
    if later and os.fork() == 0:
        signal.alarm(30)
        run(*later)
        os._exit(0)
    assert not later or os.wait()[1] == 0
run(*sys.argv[1:])"""


@pytest.mark.skipif(not ctypes.util.find_library("gomp"), reason="needs GNU OpenMP")
@pytest.mark.parametrize("generations", ["theirs ours", "ours theirs", "theirs ours ours"])
def test_a_fork_between_two_users_of_openmp_does_not_hang(generations):
    run = python("-c", ANOTHER_LIBRARY, *generations.split())
    assert run.returncode == 0, run.stderr


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts Linux's threads")
def test_a_parent_keeps_its_threads_after_a_fork():
    code = """import os, numpy as np, packconv
from packconv._engine._loop import OPENMP
x = np.ones(2**20)
packconv.convolve(x, x[:300], workers=2)
if os.fork() == 0:
    os._exit(0)
before = set(os.listdir("/proc/self/task"))
packconv.convolve(x, x[:300], workers=3)  # one more, since LLVM's runtime keeps its pool
print(bool(set(os.listdir("/proc/self/task")) - before) == OPENMP)"""
    assert python("-c", code).stdout == "True\n"


def test_caches_keep_to_their_limit():
    signal, kernel = np.ones(2_000_000), np.ones(100)
    tracemalloc.start()
    for i in range(12):
        part = signal[: (len(signal) >> i % 3) - i]
        packconv.convolve(part, kernel, method="fft", block_size=10**9)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 70e6


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux's affinity")
@pytest.mark.parametrize("setting", ["OMP_PROC_BIND=spread", "OMP_PLACES=threads"])
@pytest.mark.parametrize("launcher", [[], ["-m", "packconv", "run"]], ids=["python", "run"])
def test_openmp_pins_no_thread_of_the_program(tmp_path, setting, launcher):
    (tmp_path / "script.py").write_text("""import os, threading
def show():
    print(sorted(os.sched_getaffinity(0)))
show()
import numpy as np, packconv
def work():
    show()
    for workers in None, 2, 3:
        packconv.convolve(np.ones(2**21), np.ones(999), workers=workers)
        show()
work()
threading.Thread(target=work).start()""")
    run = python(*launcher, tmp_path / "script.py", **dict([setting.split("=")]))
    assert run.stdout.splitlines() == [str(sorted(os.sched_getaffinity(0)))] * 9, run.stderr


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads Linux's address space")
@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer needs address space")
@pytest.mark.parametrize(
    ("megabytes", "stack"), [(6, ""), (12, ""), (30, ""), (100, "64M"), (10**6, " 2000 g")]
)
def test_threads_that_cannot_start_are_done_without(megabytes, stack):
    code = f"""import resource, numpy as np, packconv
x = np.random.default_rng(0).standard_normal(2**21)
packconv.find(x, x[900:999], 0.9, workers=1)
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + {megabytes} * 2**20, -1))
for workers in 2, 8, 2, 8:
    try:
        print(packconv.find(x, x[900:999], 0.9, workers=workers)["index"])
    except MemoryError:
        print([900])"""
    run = python("-c", code, **{"OMP_STACKSIZE": stack} if stack else {})
    assert run.stdout.split() == ["[900]"] * 4, run.stderr
