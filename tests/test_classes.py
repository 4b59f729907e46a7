"""Each public class has its own source, and its pickles name no file."""

import copy
import inspect
import pickle
from pathlib import Path

import pytest

import packconv

CLASSES = [name for name in packconv.__all__ if inspect.isclass(getattr(packconv, name))]
ARGUMENTS = {
    "Convolver": ([1.0, 2],),
    "Delay": (1.5, 0.5),
    "Finder": ([1.0, 2, 4], 0.5),
    "Measurements": (0.5, 0.25, 2.0),
    "Report": ([1.0],),
    "Resampler": (3, 2),
}


class Own(packconv.Convolver):
    pass


@pytest.mark.parametrize("name", CLASSES)
def test_inspect_finds_the_source(name):
    source = inspect.getsource(cls := getattr(packconv, name))
    assert f"class {name}" in source
    assert cls.__doc__.splitlines()[0] in source
    assert source in Path(inspect.getfile(cls)).read_text()


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_pickle_has_only_the_public_name(name, protocol):
    original = getattr(packconv, name)(*ARGUMENTS[name])
    stored = pickle.dumps(original, protocol)
    assert f"packconv.{name}".encode() in stored
    assert b"packconv._" not in stored
    for twin in pickle.loads(stored), copy.copy(original), copy.deepcopy(original):
        assert type(twin) is type(original)
        assert repr(twin.__reduce_ex__(2)) == repr(original.__reduce_ex__(2))


def test_a_subclass_pickles_as_itself():
    assert type(pickle.loads(pickle.dumps(Own([1.0])))) is Own


def test_earlier_pickles_of_results_still_load():
    assert pickle.loads(b"\x80\x02cpackconv\nDelay\nK\x01K\x02\x86\x81.") == packconv.Delay(1, 2)
    assert pickle.loads(b"cpackconv._api.report\nReport\n.") is packconv.Report
