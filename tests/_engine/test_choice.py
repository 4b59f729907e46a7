"""Which scheme and backend a call gets."""

import numpy as np
import pytest
import scipy.signal
from support import noise, read_wav

import packconv


def test_auto_and_method():
    def used(taps=3, **keywords):
        return packconv.explain(np.ones(9000), np.ones(taps), **keywords).blocks[0].backend

    assert (used(), used(taps=900)) == ("native_direct", "native_fft")
    assert (used(method="fft"), used(taps=900, method="direct")) == ("native_fft", "native_direct")


@pytest.mark.parametrize("floor", [20, 40, 90])
def test_the_papers_workload_is_approximated(rng, floor):
    report = packconv.explain(noise(rng, 2**18), noise(rng, 800), snr_db=floor)
    assert {block.scheme for block in report.blocks} == {"float32"}
    assert report.result.dtype == np.float64


@pytest.mark.parametrize("floor", [20, 40])
def test_music_is_approximated(data, floor):
    music = read_wav(data / "vibe_ace.wav")[:, 0]
    for kernel in scipy.signal.firwin(255, 0.1), read_wav(data / "rir_clap.wav")[:, 0]:
        assert {b.scheme for b in packconv.explain(music, kernel, snr_db=floor).blocks} == {
            "float32"
        }


def test_a_low_floor_picks_a_packing_where_it_beats_float32(rng):
    signal, kernel = noise(rng, 2**17), noise(rng, 800)
    for floor, scheme in (12, "sym"), (60, "float32"):
        report = packconv.explain(signal, kernel, method="direct", snr_db=floor)
        assert {block.scheme for block in report.blocks} == {scheme}


def test_the_choice_suits_the_backend(rng):
    report = packconv.explain(noise(rng, 2**18), noise(rng, 800), snr_db=12, backend="scipy_direct")
    assert {(b.packing, b.backend) for b in report.blocks} == {("sym", "scipy_direct")}
