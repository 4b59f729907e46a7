"""Whole jobs of other libraries, unchanged, under the deep patch. A missing one is left out."""

import contextlib
import random
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.signal

import packconv
from reports.common import Call, recording, speedup, table, under_the_patch


def _seismograms(data: Path, rows: int, length: int) -> Any:
    with np.load(data / "icequakes_rutford_250hz.npz") as stored:
        return np.resize(stored["data"], (rows, length))


def _mne(data: Path) -> Call:
    import mne

    mne.set_log_level("error")
    info, signal = mne.create_info(32, 500, "eeg"), 1e-8 * _seismograms(data, 32, 150_000)

    def job() -> Any:
        raw = mne.io.RawArray(signal.copy(), info).notch_filter(50).filter(1, 40)
        return raw.compute_tfr("morlet", np.arange(4.0, 41, 2), decim=4).data

    return job


def _audiomentations(data: Path) -> Call:
    import audiomentations as am

    samples, rate = recording(data / "vibe_ace.wav")
    clips = np.resize(samples[:, 0], (16, 10 * rate)).astype("f")
    steps = [partial(am.ApplyImpulseResponse, data / "rir_clap.wav"), am.AddGaussianSNR]
    augment = am.Compose(
        [step(p=1) for step in (*steps, am.SevenBandParametricEQ, am.LowPassFilter)]
    )

    def job() -> Any:
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        return [augment(clip, rate) for clip in clips]

    return job


def _obspy(data: Path) -> Call:
    import obspy

    trace = obspy.Trace(_seismograms(data, 1, 8_640_000)[0].astype("i"), {"sampling_rate": 100})
    return lambda: trace.copy().filter("bandpass", freqmin=1, freqmax=10, zerophase=True).data


def _librosa(data: Path) -> Call:
    import librosa.feature

    samples, rate = recording(data / "vibe_ace.wav")
    features = librosa.feature.mfcc, librosa.feature.chroma_stft, librosa.feature.spectral_centroid
    return lambda: np.vstack([each(y=samples[:, 0].astype("f"), sr=rate) for each in features])


JOBS: dict[str, Callable[[Path], Call]] = {
    "MNE: a notch, a band-pass and Morlet power of 32 channels": _mne,
    "audiomentations: a room's response, noise, an equalizer and a low-pass": _audiomentations,
    "ObsPy: a zero-phase band-pass of a day at 100 Hz": _obspy,
    "librosa: MFCCs, chroma and the spectral centroid": _librosa,
}


def _jobs(data: Path) -> Iterator[list[str]]:
    for name, make in JOBS.items():
        with contextlib.suppress(ImportError):
            job = make(data)
            theirs = np.array(job())
            with packconv.patch_scipy(deep=True):
                error = abs(job() - theirs).max() / abs(theirs).max()
            yield [name, f"{under_the_patch(job, 3):.1f}", f"{error:.0e}" if error else "none"]


def _recursive(data: Path) -> Iterator[list[str]]:
    butter = partial(scipy.signal.butter, output="sos")
    signals = [_seismograms(data, rows, 10**6 // rows).astype(float) for rows in (32, 1)]
    for name, sos in {
        "low-pass at 0.1, 2 sections": butter(4, 0.1),
        "band-pass from 0.02 to 0.2, 4 sections": butter(4, [0.02, 0.2], "band"),
        "low-pass at 0.1, 8 sections": butter(16, 0.1),
        "band-pass from 0.002 to 0.08, 4 sections": butter(4, [0.002, 0.08], "band"),
    }.items():
        speeds = (
            speedup(
                partial(getattr(packconv, function), sos, x, workers=1),
                partial(getattr(scipy.signal, function), sos, x),
            )
            for function in ("sosfilt", "sosfiltfilt")
            for x in signals
        )
        yield [name, *(f"{speed:.1f}" for speed in speeds)]


def report(arguments: Namespace) -> None:
    if arguments.data is None:
        raise SystemExit("this report needs the recordings; name their folder with --data")
    table(
        "Whole jobs", ["job", "speed", "largest difference, over the peak"], _jobs(arguments.data)
    )
    heads = [
        f"`{name}`, {rows}" for name in ("sosfilt", "sosfiltfilt") for rows in ("32 rows", "1 row")
    ]
    table("Recursive filters", ["filter", *heads], _recursive(arguments.data))
