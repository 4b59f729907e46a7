"""What runs in place of MNE's FIR filter and wavelet transform, which have FFTs of their own.

Those functions are private, so any release may change them. Before adding one to `VERSIONS`, run
tests/_patch/test_mne.py on it.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from packconv._convolve._solve import solve
from packconv._convolve.call import Call
from packconv._engine.options import Options
from packconv._patch.guards import checking_arguments, need, need_quiet_fft, plain_array
from packconv._types import Array

VERSIONS = ("1.10.0", "1.10.1", "1.10.2", "1.11.0", "1.12.0", "1.12.1", "1.13.0", "1.13.2")


def overlap_add_filter(
    options: Options,
    /,
    x: Any,
    h: Any,
    n_fft: Any = None,
    phase: Any = "zero",
    picks: Any = None,
    n_jobs: Any = None,
    copy: Any = True,
    pad: Any = "reflect_limited",
) -> Any:
    """Filter the picked rows, with MNE's own padding. A zero phase removes the taps' delay."""
    mne, taps = sys.modules["mne.filter"], plain_array(h, "d")
    need(isinstance(x, np.ndarray) and plain_array(x, "d").dtype.isnative)
    need(n_fft is None and (n_jobs is None or type(n_jobs) is int), "n_fft, or CUDA")
    need(taps.ndim == 1 and len(taps) > 1)
    need_quiet_fft(x, taps)
    result, length = x.copy() if copy is True else x, x.shape[-1]
    edge = min(len(taps), length) - 1
    with checking_arguments():
        mne._check_zero_phase_length(len(taps), phase)
        rows, _, picks = mne._prep_for_filtering(result.view(), False, picks)
    if phase == "zero-double":
        taps = np.convolve(taps, taps[::-1])
    first = edge + ((len(taps) - 1) // 2 if phase.startswith("zero") else 0) - (len(taps) - 1)
    call, end = Call("valid", options._replace(replaces_fft=True)), first + length + len(taps) - 1
    for pick in picks:
        padded = mne._smart_pad(rows[pick], (edge, edge), pad)
        zeros = max(-first, 0), max(end - len(padded), 0)
        samples = padded[max(first, 0) : end]
        rows[pick] = solve(np.pad(samples, zeros) if any(zeros) else samples, taps, call)
    return result


def cwt_gen(
    options: Options,
    /,
    X: Any,
    Ws: Any,
    *,
    fsize: Any = 0,
    mode: Any = "same",
    decim: Any = 1,
    use_fft: Any = True,
) -> Iterator[Array]:
    """Yield for each row of X its convolution with every wavelet, in one array that is reused."""
    need(use_fft, "use_fft=False, so it gains through numpy.convolve")
    need(mode in ("same", "full"), f"mode={mode!r}")  # MNE crops both to the row's length
    rows, wavelets = plain_array(X, "d"), [plain_array(each, "dD") for each in Ws]
    need(rows.ndim == 2 and wavelets and all(each.ndim == 1 for each in wavelets))
    taps = max(map(len, wavelets))
    need(fsize >= rows.shape[1] + taps - 1)
    bank = np.zeros((len(wavelets), taps), complex)
    for row, wavelet in zip(bank, wavelets, strict=True):
        row[(taps - 1) // 2 - (len(wavelet) - 1) // 2 :][: len(wavelet)] = wavelet
    need_quiet_fft(rows, bank)
    with checking_arguments():
        kept = sys.modules["mne.time_frequency.tfr"]._ensure_slice(decim)
    out = np.empty((len(bank), rows.shape[1]), complex)
    call = Call("same", options._replace(replaces_fft=True, method="fft"), -1)
    return (solve(row, bank, call, out)[:, kept] for row in rows)
