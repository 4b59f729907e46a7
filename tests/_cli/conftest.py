import numpy as np
import pytest
import scipy.signal
from support import RATE

from packconv._cli import main


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def run(*arguments):
        return (main(list(map(str, arguments))), *capfd.readouterr())

    return run


@pytest.fixture
def stereo(rng, tmp_path):
    """Three seconds in in.wav, with the right channel 11 frames late; taps.txt and one.txt."""
    soundfile = pytest.importorskip("soundfile")
    left = scipy.signal.lfilter([0.05], [1, -0.8], rng.standard_normal(3 * RATE))
    audio = np.column_stack([left, np.roll(left, 11)])
    soundfile.write(tmp_path / "in.wav", audio, RATE, "DOUBLE")
    (tmp_path / "taps.txt").write_text("0.25\n0.5\n-0.125\n")
    (tmp_path / "one.txt").write_text("1")
    return audio
