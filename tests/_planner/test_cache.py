"""The one cache of plans."""

import numpy as np

from packconv._planner import _cache
from packconv._planner.cache import cached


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
