"""Takes a repeatable sample of a bank's scores, outside gaps."""

import numpy as np

from packconv._blocks._engine import SampleSink
from packconv._filters.search.bank import Bank, Samples
from packconv._types import Array

_MOST_SCORES = 2**20  # at a time,
_MOST_SAMPLES = 2**22  # and of the signal


def sample_scores(
    bank: Bank, samples: Samples, first: int, end: int, length: int, stride: int
) -> list[Array]:
    """Return each template's scores at one in `stride` of the windows first .. end - 1."""
    ends, dtype = bank.templates.ends(length), bank.templates.rows.dtype
    end = min(end, int(ends.max()))
    step = min(_MOST_SCORES // bank.count * stride, _MOST_SAMPLES // bank.channels)
    step = max(step, bank.plan.tile)
    parts: list[list[Array]] = [[np.empty(0, dtype)] for _ in range(bank.count)]
    for lo in range(first, end, step):
        hi = min(lo + step, end)
        scores = np.full((bank.count, (hi - 1) // stride - lo // stride + 1), np.nan, dtype)
        sink = SampleSink(scores[..., None].view(float), ends, stride, lo // stride)
        bank.run(sink, samples, lo, hi - lo)
        for kept, row in zip(parts, scores, strict=True):
            kept.append(row[~np.isnan(row)])
    return [np.concatenate(kept) for kept in parts]
