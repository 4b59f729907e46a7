"""Every way to call packconv, against exact or long double sums. ``--cases`` sets how many."""

import warnings

import numpy as np
import pytest
from random_cases import make_case
from support import snr

import packconv

PRODUCTS_CHECKED = 300_000  # in each case; of more, the ends, the quietest and some at random
BATCHES = 10


def compute(case, **keywords):
    """The result, with its axis last."""
    keywords |= {**case.keywords, "axis": case.axis}
    signal, kernel = (
        np.moveaxis(x, -1, case.axis).copy() if x.ndim > 1 else x
        for x in (case.signal, case.kernel)
    )
    first, second = (kernel, signal) if case.swap else (signal, kernel)
    axis = case.axis or 0
    if case.chunks:
        convolver = packconv.Convolver(kernel, **keywords)
        chunks = np.split(signal, np.cumsum(case.chunks), axis if signal.ndim > 1 else 0)
        result = np.concatenate([*map(convolver.process, chunks), convolver.flush()], axis)
    elif case.prepared:
        result = packconv.Convolver(second, **keywords)(first, case.mode)
    elif case.correlate:
        result = packconv.correlate(first, second, case.mode, maxlag=case.maxlag, **keywords)
    else:
        result = packconv.convolve(first, second, case.mode, **keywords)
    return np.moveaxis(result, axis, -1)


def as_convolution(case):
    """Rows of two inputs, and which outputs of their full convolution the case asks for."""
    first, second = (case.kernel, case.signal) if case.swap else (case.signal, case.kernel)
    n, m = first.shape[-1], second.shape[-1]
    wanted = {
        "full": np.arange(n + m - 1),
        "same": np.arange(n) + (m - 1) // 2,
        "valid": np.arange(min(n, m) - 1, max(n, m)),
    }[case.mode]
    if case.maxlag is not None:
        lags = np.arange(-case.maxlag, case.maxlag + 1) + m - 1
        wanted = lags if case.mode == "full" else np.intersect1d(lags, wanted)
    if case.correlate:
        second = second[..., ::-1].conj() if second.dtype.kind == "c" else second[..., ::-1]
    return first, second, wanted


def sums(a, b, places):
    """Those outputs of the full convolution, in the inputs' type."""
    backwards, result = b[::-1].copy(), np.zeros(len(places), a.dtype)
    for i, place in enumerate(places.tolist()):
        lo, hi = max(place - len(b) + 1, 0), min(place + 1, len(a))
        if lo < hi:
            result[i] = a[lo:hi].dot(backwards[lo - place + len(b) - 1 :][: hi - lo])
    return result


def to_check(rng, got, taps, rows):
    count = min(max(PRODUCTS_CHECKED // (taps * rows), 12), 120)
    if len(got) <= count:
        return np.arange(len(got))
    sizes = np.abs(got.astype(complex))
    quietest = np.argpartition(np.where(sizes > 0, sizes, np.inf), count // 4)[: count // 4]
    return np.unique(np.r_[0, 1, -2, -1, quietest, rng.integers(len(got), size=count * 3 // 4)])


def check_integers(a, b, places, got, warned):
    low_bits = sums(a.astype(np.uint64), b.astype(np.uint64), places)
    assert (got == low_bits.astype(got.dtype)).all()
    if got.dtype.kind != "b":
        a, b = a.astype(np.longdouble), b.astype(np.longdouble)
        doubt = np.abs(a).max() * np.abs(b).sum() * 1e-14
        assert warned or (np.abs(sums(a, b, places) - got) <= doubt).all()


def check_floats(case, a, b, places, got, whole):
    a, b = (x.astype(np.result_type(x, np.longdouble)) for x in (a, b))
    want, scale = sums(a, b, places), sums(np.abs(a), np.abs(b), places)
    finite, limits = np.isfinite(scale), np.finfo(got.dtype)
    assert not np.isfinite(got[~finite]).any()
    assert got.dtype.kind == "c" or np.array_equal(got[~finite], want[~finite], equal_nan=True)
    error, scale, taps = np.abs(got - want)[finite], scale[finite], min(len(a), len(b))
    error -= np.where(scale > 0, taps * limits.tiny, 0)  # products may underflow

    norms = np.linalg.norm(a[np.isfinite(a)]) * np.linalg.norm(b[np.isfinite(b)])
    as_direct = (taps + 2) * limits.eps * scale
    assert (error <= np.maximum(16 * limits.eps * norms, as_direct)).all()
    method, backend = case.keywords["method"], case.keywords.get("backend", "")
    if "direct" in (backend or method):
        assert (error <= as_direct).all()
    elif method == "auto" and taps <= 2048:
        assert (error <= (1e-8 if limits.bits == 64 else 0.05) * scale).all()
    else:
        return
    if got.dtype.kind == "f" and a.min() >= 0 and b.min() >= 0:
        assert not (whole < 0).any()  # an infinity times 0 is rightly NaN


def check(case, rng):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        result = compute(case)
    first, second, wanted = as_convolution(case)
    rows = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    assert (result.shape, result.dtype) == ((*rows, len(wanted)), first.dtype)
    if warned:  # only of an integer that may not have fitted
        peaks = [np.abs(x.astype(float)).max() for x in (first, second)]
        assert peaks[0] * peaks[1] * case.kernel.shape[-1] >= np.iinfo(result.dtype).max
    for row in np.ndindex(rows):
        a, b = (x[row] if x.ndim > 1 else x for x in (first, second))
        some = to_check(rng, result[row], case.kernel.shape[-1], int(np.prod(rows)))
        if result.dtype.kind in "biu":
            check_integers(a, b, wanted[some], result[row][some], warned)
        else:
            with np.errstate(invalid="ignore"):
                check_floats(case, a, b, wanted[some], result[row][some], result[row])
    if case.floor is not None:
        rough, finite = compute(case, snr_db=case.floor), np.isfinite(result)
        assert np.array_equal(np.isfinite(rough), finite)
        assert snr(rough[finite], result[finite]) >= case.floor


@pytest.mark.parametrize("batch", range(BATCHES))
def test_random_cases(request, batch):
    for seed in range(batch, request.config.getoption("--cases"), BATCHES):
        case = make_case(seed)
        try:
            check(case, np.random.default_rng(seed))
        except Exception as error:
            error.add_note(f"make_case({seed}): {case}, {case.signal.shape} by {case.kernel.shape}")
            raise
