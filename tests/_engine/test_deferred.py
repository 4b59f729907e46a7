"""Under a long kernel, quiet outputs keep their digits without all being summed directly."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import noise

import packconv
from packconv._engine import _cache, floats

TROUBLES = ["marker", "markers", "masked", "gap", "fade", "bell", "sparse", "holes", "hover"]


def spoiled(rng, shape, trouble, dtype="d"):
    values, flat = noise(rng, shape, dtype), np.prod(shape)
    corner = [rng.integers(n * 3 // 4) for n in np.atleast_1d(shape)]
    box = tuple(slice(at, at + n // 4) for at, n in zip(corner, values.shape, strict=True))
    radius = np.linalg.norm([i / len(i) - 0.4 for i in np.indices(values.shape)], axis=0)
    match trouble:
        case "marker":
            values.flat[rng.integers(flat)] = 1e15
        case "markers":
            values.flat[rng.integers(flat, size=9)] = -(10.0 ** rng.integers(6, 18, 9))
        case "masked":
            values[box] = 1e15
        case "gap":
            values[box] = 0
        case "fade":
            values *= np.logspace(0, -16, flat).reshape(shape)
        case "bell":
            values *= np.exp(-100 * radius**2 / radius.max() ** 2 / 3)
        case "sparse":
            values *= rng.random(shape) < 0.001
        case "holes":
            values.flat[rng.integers(flat, size=3)] = np.nan, np.inf, 1e15
        case "hover":
            values.flat[rng.integers(flat)] = 3e7
    return values


def check(got, want, sizes):
    assert_array_equal(np.isfinite(got), finite := np.isfinite(want))
    errors, sizes = abs(got[finite] - want[finite]), sizes[finite]
    assert (errors <= (1e-8 if got.dtype.char in "dD" else 1e-2) * sizes).all()
    assert 2 * (errors <= 1e-4 * sizes).sum() >= len(sizes)


@pytest.fixture
def deferrals(monkeypatch):
    """Makes deferring usual at small sizes, and collects the calls."""
    calls, compute = [], floats.compute_deferred
    for module in "_engine.planner", "_engine.deferred":
        monkeypatch.setattr(f"packconv.{module}.MAX_QUIET_PRODUCTS", 2**17)
    monkeypatch.setattr(floats, "compute_deferred", lambda *a: calls.append(a) or compute(*a))
    yield calls
    _cache.clear()


@pytest.mark.parametrize("dtype", "dDf")
def test_rows_keep_the_digits_of_a_direct_sum(rng, deferrals, dtype):
    for _ in range(60):
        first, second = rng.choice([*TROUBLES, ""], 2)
        x = spoiled(rng, rng.integers(2100, 12000), first, dtype)
        h = spoiled(rng, rng.integers(2100, 4000), second.replace("holes", ""), dtype)
        with np.errstate(all="ignore"):
            want, sizes = np.convolve(x, h.astype("D")), np.convolve(abs(x), abs(h).astype(float))
            check(packconv.upfirdn(h, x), want, sizes)
    assert len(deferrals) > 20


@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_images_keep_the_digits_of_a_direct_sum(rng, deferrals, mode):
    for _ in range(15):
        first, second = rng.choice([*TROUBLES, ""], 2)
        x = spoiled(rng, rng.integers(60, 130, 2), first)
        h = spoiled(rng, rng.integers(46, 55, 2), second.replace("holes", ""))
        want = packconv.convolve(x, h, mode, method="direct")
        sizes = packconv.convolve(abs(x), abs(h), mode, method="direct")
        check(packconv.convolve2d(x, h, mode), want, sizes)
    assert deferrals


def test_a_narrow_result_is_the_wide_one_rounded(rng, deferrals):
    """Under a step, the parts into which a repair cuts the kernel cancel."""
    fade = np.logspace(0, -20, 80)
    x, step = (1e6 + noise(rng, (80, 80))) * fade, np.outer(np.repeat([1, -1], 30), fade[:60])
    want = packconv.convolve2d(x, step, "valid").astype("f")
    assert_array_equal(packconv.convolve2d(x, step, "valid", dtype="f"), want)
    assert deferrals


def test_channels_and_threads_change_nothing(rng, deferrals):
    x, h = noise(rng, (40_000, 3)).astype(">f8"), noise(rng, 3001)
    x[[5000, 30_000], [0, 2]] = 1e30
    got = packconv.upfirdn(h, x, axis=0, workers=1)
    assert_array_equal(packconv.upfirdn(h, x, axis=0, workers=2), got)
    check(got, scipy.signal.upfirdn(h, x, axis=0), scipy.signal.upfirdn(abs(h), abs(x), axis=0))
    assert deferrals


@pytest.mark.parametrize("shapes", [(60_000, 50_000), ((500, 500), (220, 220))], ids=str)
@pytest.mark.parametrize(
    ("first", "second"),
    [
        *((name, "") for name in ("marker", "markers", "masked", "hover", "fade")),
        *(("", name) for name in ("marker", "markers", "masked")),
        ("marker", "bell"),
        ("gap", "fade"),
        ("masked", "masked"),
        ("sparse", "sparse"),
        ("fade", "fade"),
    ],
)
@pytest.mark.slow
def test_odd_values_do_not_make_the_work_quadratic(rng, monkeypatch, shapes, first, second):
    """The driver has a limit of its own, so only the direct sums after it are counted."""
    x, h = spoiled(rng, shapes[0], first), spoiled(rng, shapes[1], second)
    summed, run_solver = [], floats.run_solver

    def counting(kind, dtype, options, rows):
        if options.method == "direct":
            summed.append(rows.out.size * rows.kernels.array.size)
        run_solver(kind, dtype, options, rows)

    def deferring(*arguments):
        summed.append(0)
        compute(*arguments)

    compute = floats.compute_deferred
    monkeypatch.setattr(floats, "run_solver", counting)
    monkeypatch.setattr(floats, "compute_deferred", deferring)
    out = packconv.upfirdn(h, x) if h.ndim == 1 else packconv.convolve2d(x, h)
    assert summed or (first, h.ndim) == ("sparse", 2)  # the driver scatters those itself
    assert sum(summed) < 0.05 * out.size * h.size
