"""A mask is never ignored, however it is wrapped and wherever it comes in."""

import numpy as np
import pytest

import packconv
from packconv.apps import covers, mpeg7

VALUES = np.array([1.0, 2, -9999, 4, 5])
MASKED = np.ma.masked_less(VALUES, 0)


class Variable:
    """Like netCDF's, it shows its mask only when it is read."""

    def __array__(self, dtype=None, copy=None):
        return MASKED


def lazy(declared):
    da = pytest.importorskip("dask.array")
    if declared:
        return da.ma.masked_less(da.from_array(VALUES, 2), 0)
    return da.from_array(VALUES, 2).map_blocks(np.ma.masked_less, 0, meta=VALUES[:0])


def astropy(mask):
    return pytest.importorskip("astropy.utils.masked").Masked(VALUES, mask)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MASKED,
        lambda: lazy(declared=True),
        lambda: lazy(declared=False),
        lambda: astropy(VALUES < 0),
        lambda: [MASKED, MASKED],
        lambda: ([VALUES, astropy(VALUES < 0)],),
        lambda: list(MASKED),
        Variable,
        lambda: [Variable()],
    ],
    ids=[
        "numpy",
        "dask",
        "undeclared",
        "astropy",
        "rows",
        "nested",
        "items",
        "variable",
        "variables",
    ],
)
@pytest.mark.parametrize(
    "use",
    [
        lambda x: np.asarray(packconv.convolve(x, [1.0, 1], axis=-1)),
        lambda x: np.asarray(packconv.correlate(np.ones(9), x, axis=-1)),
        lambda x: packconv.Convolver([1.0, 1], axis=-1).process(x),
        lambda x: packconv.Convolver(x, axis=-1),
        lambda x: packconv.predict_snr(x, levels=8),
        lambda x: mpeg7.describe(x, 8000),
        lambda x: covers.similarity([x], [x]),
    ],
    ids=["signal", "kernel", "chunk", "convolver", "model", "describe", "covers"],
)
def test_refused(make, use):
    with pytest.raises(TypeError, match=r"is masked.*filled"):
        use(make())


def test_wrappers_whose_masks_cover_nothing_are_taken():
    want = np.convolve(VALUES, [1, 1]).tolist()
    assert packconv.convolve(astropy(False), [1, 1]).tolist() == want
    assert packconv.convolve([np.ma.array(VALUES)], [1, 1], axis=1).tolist() == [want]


def test_a_list_that_holds_itself():
    ring = []
    ring.append(ring)
    with pytest.raises(ValueError, match="in1 is not a rectangular"):
        packconv.convolve(ring, [1.0])
