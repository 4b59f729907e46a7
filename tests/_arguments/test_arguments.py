"""Bad input gets an error that names the argument."""

import numpy as np
import pytest

import packconv

X, K = np.arange(9.0), np.ones(3)
HUGE = np.broadcast_to(1.0, 2**45)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"mode": "ful"}, ValueError, "mode='ful'"),
        ({"mode": 2}, ValueError, "mode=2"),
        ({"mode": "sym", "packing": "asym2"}, ValueError, "contradicts"),
        ({"method": "fast"}, ValueError, "method='fast'"),
        ({"packing": "asym4"}, ValueError, "packing"),
        ({"snr_db": np.nan}, ValueError, "snr_db"),
        ({"snr_db": "40"}, TypeError, "snr_db"),
        ({"snr_db": True}, TypeError, "snr_db"),
        ({"snr_db": 40j}, TypeError, "snr_db"),
        ({"snr_db": 40, "levels": 8}, ValueError, "snr_db or levels"),
        ({"levels": 0}, ValueError, "levels"),
        ({"levels": 2.5}, TypeError, "levels"),
        ({"levels": (1, 2, 3)}, ValueError, "levels"),
        ({"levels": 10**30}, ValueError, "levels"),
        ({"backend": "ipp7"}, ValueError, "backend='ipp7'"),
        ({"backend": np.convolve}, TypeError, "register_backend"),
        ({"block_size": 0}, ValueError, "block_size"),
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": -9999}, ValueError, "workers"),
        ({"workers": 1.5}, TypeError, "workers"),
        ({"axis": 1}, ValueError, "axis"),
        ({"axis": "last"}, TypeError, "axis"),
        ({"dtype": int}, TypeError, "dtype"),
        ({"dtype": "nonsense"}, TypeError, "dtype"),
        ({"in1": X * 1j, "dtype": float}, TypeError, "dtype"),
        ({"out": [0] * 11}, TypeError, "out"),
        ({"out": np.empty(10)}, ValueError, "out has shape"),
        ({"out": np.empty(11), "dtype": "f"}, ValueError, "dtype"),
        ({"out": np.broadcast_to(0.0, 11)}, ValueError, "read-only"),
        ({"out": X, "mode": "same"}, ValueError, "overlaps"),
        ({"out": X[::-1], "mode": "same"}, ValueError, "overlaps"),
        ({"maxlag": -1}, ValueError, "maxlag"),
        ({"normalize": 1}, TypeError, "normalize"),
        ({"in1": []}, ValueError, "in1 cannot be empty"),
        ({"in2": None}, TypeError, "in2"),
        ({"in2": ["a"]}, TypeError, "in2"),
        ({"in1": [[1], [1, 2]]}, ValueError, "in1"),
        ({"in1": np.ma.masked_equal(X, 2)}, TypeError, "in1.filled"),
        ({"in1": np.ones((3, 3))}, ValueError, "axis="),
        ({"in1": np.eye(3), "in2": np.eye(2), "normalize": "coeff"}, ValueError, "axis="),
        ({"in1": np.ones((3, 3)), "in2": np.ones((2, 2)), "axis": 1}, ValueError, "incompatible"),
        ({"in1": X.astype(np.longdouble), "mode": "sym"}, ValueError, "float64"),
        ({"in1": HUGE}, MemoryError, "allocate"),
        ({"in1": HUGE, "in2": HUGE, "mode": "sym"}, MemoryError, "allocate"),
        ({"maxlag": 10**30}, ValueError, "dimension"),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else "",
)
def test_refused(keywords, error, words):
    with pytest.raises(error, match=words):
        packconv.correlate(**{"in1": X, "in2": K, **keywords})


@pytest.mark.parametrize(
    "call",
    [
        lambda **keywords: packconv.fftconvolve(X, K, **keywords),
        lambda **keywords: packconv.explain(X, K, **keywords),
        lambda **keywords: packconv.Convolver(K, **keywords),
        packconv.patch_scipy,
    ],
)
def test_misspelt_keywords(call):
    with pytest.raises(TypeError, match="unexpected keyword argument 'snr'"):
        call(snr=40)


def test_generous_values_are_harmless():
    got = packconv.convolve(X, K, block_size=10**30, workers=10**9)
    assert got.tolist() == np.convolve(X, K).tolist()


def test_out_may_interleave_with_an_input():
    both = np.arange(18.0)
    want = np.convolve(both[::2], K, "same")
    assert packconv.convolve(both[::2], K, "same", out=both[1::2]).tolist() == want.tolist()


@pytest.mark.parametrize("levels", [(2.0, 1), (2, True), 2.0])
def test_a_remembered_call_excuses_no_bad_levels(levels):
    for good in (2, 1), 2:
        packconv.convolve(np.ones(9), np.ones(3), "sym", levels=good)
    with pytest.raises(TypeError, match="levels"):
        packconv.convolve(np.ones(9), np.ones(3), "sym", levels=levels)


@pytest.mark.parametrize("name", ["workers", "block_size", "axis", "maxlag"])
@pytest.mark.parametrize("bad", [1.0, True])
def test_a_remembered_call_excuses_no_bad_integer(name, bad):
    rows = np.ones((2, 9))
    packconv.correlate(rows, np.ones(3), **{"axis": 1, name: 1})
    with pytest.raises(TypeError, match=name):
        packconv.correlate(rows, np.ones(3), **{"axis": 1, name: bad})


def test_a_keyword_that_changes_in_place_is_read_again():
    class Counter:
        def __index__(self):
            return self.value

    maxlag = Counter()
    for maxlag.value in 1, 2:
        assert len(packconv.correlate(K, K, maxlag=maxlag)) == 2 * maxlag.value + 1


@pytest.mark.skipif(np.dtype(np.longdouble).itemsize == 8, reason="it is float64 here")
def test_long_double_names_only_the_keywords_that_it_cannot_take():
    values = np.ones(9, np.longdouble)
    with pytest.raises(ValueError, match=r"^packing or levels cannot be used with float\d+; conv"):
        packconv.correlate(values, values, "sym", maxlag=2)
    with pytest.raises(ValueError, match=r"^normalize cannot"):
        packconv.correlate(values, values, normalize=True)
