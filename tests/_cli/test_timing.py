"""The timing loop, on made-up clocks."""

import itertools
import json
import time
from functools import partial

import pytest
import scipy.signal

from packconv._cli.timing import best_seconds, timed_rounds


def test_calls_are_shuffled_and_rehearsed():
    log = []

    def clock():  # a call takes 1, or 11 if it follows another
        return len(log) + 10 * sum(a != b for a, b in itertools.pairwise(log))

    calls = {name: partial(log.append, name) for name in "abc"}
    assert timed_rounds(calls, 30, clock) == {name: [1] * 30 for name in "abc"}
    assert len({tuple(log[at : at + 6 : 2]) for at in range(0, len(log), 6)}) == 6


def test_the_best_time_counts():
    readings = iter([0, 5, 10, 12, 20, 29])
    assert best_seconds({"a": list}, 3, readings.__next__) == {"a": 2}


@pytest.mark.parametrize("is_coarse", [False, True])
def test_the_demo_leaves_out_the_time_of_other_programs(cli, stereo, monkeypatch, is_coarse):
    ticks, lost, oaconvolve = itertools.count(), [], scipy.signal.oaconvolve
    monkeypatch.setattr(scipy.signal, "oaconvolve", lambda *x: lost.append(9) or oaconvolve(*x))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks) + sum(lost))
    monkeypatch.setattr(time, "thread_time", lambda: 0 if is_coarse else next(ticks))
    _, out, err = cli("demo", "--json", "in.wav")
    assert ("only if it is idle" in err) == is_coarse
    assert json.loads(out)[1]["speedup"] == (10 if is_coarse else 1)
