"""The one cache of plans."""

import numpy as np
import pytest

import packconv
from packconv._convolve import planning, volumes
from packconv._engine import _cache
from packconv._engine._cache import cached


def test_values_that_are_equal_or_hash_alike_keep_their_own_entries():
    computed = []
    described = cached(lambda *values: computed.append(values) or repr(values))
    keys = [(1,), (1.0,), (True,), (-1,), (-2,), ((1, 2),), ((1.0, 2),), (1, 2), (np.int8(1),), ()]
    _cache.clear()
    for _ in range(2):
        assert [described(*key) for key in keys] == list(map(repr, keys))
    assert len(computed) == len(keys)


def test_it_does_not_grow_without_end():
    computed = []
    function = cached(computed.append)
    for value in [*range(5000), 0]:
        function(value)
    assert computed.count(0) == 2


@pytest.mark.parametrize("dtype", "dfD")
def test_a_plan_whose_constant_is_nan_is_found_again(monkeypatch, dtype):
    image, plans, plan = np.ones((9, 9), dtype), [], planning.solver_of
    monkeypatch.setattr(volumes, "solver_of", lambda *args: plans.append(args) or plan(*args))
    _cache.clear()
    for _ in range(3):
        got = packconv.convolve2d(image, image[:3, :3], "same", fillvalue=float("nan"))
        assert np.isnan(got).sum() == 32
    assert len(plans) == 1
