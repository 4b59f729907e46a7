"""A search over a seismic network: its speed, what ``exact=False`` misses, and ``sum_axis``."""

import contextlib
import logging
import tempfile
import time
import tracemalloc
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.fft
import scipy.signal

import packconv
from packconv._search import summing
from reports.common import Call, best_seconds, save_figure, table
from reports.manual import run_examples
from reports.search_rivals import eqcorrscan

_TEMPLATES, _TAPS = 200, 128
_TIMED_TEMPLATES = 25  # by EQcorrscan, whose time is in proportion to their number


class Job(NamedTuple):
    signal: Any
    templates: Any
    offsets: Any

    def find(self, threshold: Any = None, **keywords: Any) -> Any:
        keywords = {"offsets": self.offsets, "workers": 1} | keywords
        return packconv.find(self.signal, self.templates, threshold, **keywords)

    def deviations(self, **keywords: Any) -> Any:
        return packconv.score_mad(self.signal, self.templates, offsets=self.offsets, **keywords)

    def with_stations(self, stations: Any) -> "Job":
        channels = (3 * np.asarray(stations)[:, None] + np.arange(3)).ravel()
        return Job(self.signal[channels], self.templates[:, channels], self.offsets[:, channels])


def icequakes(data: Path, swarm: np.random.Generator | None = None) -> Job:
    """Templates are cut around each station's loudest sample near a trigger, and then earlier.

    A swarm gets a copy of an event in every 700 samples, at 0.1 to 30 times its size.
    """
    with np.load(data / "icequakes_rutford_250hz.npz") as stored:
        raw, triggers = stored["data"], stored["triggers"]
    signal = scipy.signal.sosfiltfilt(
        scipy.signal.butter(4, [10, 80], "band", fs=250, output="sos"), raw
    )
    channels, length = signal.shape
    if swarm:
        events = [
            signal[:, at - 150 : at + 450] * scipy.signal.windows.tukey(600, 0.3) for at in triggers
        ]
        for at in swarm.integers(length - 600, size=length // 700):
            signal[:, at : at + 600] += events[swarm.integers(len(events))] * 10 ** swarm.uniform(
                -1, 1.5
            )
    signal, cuts = signal.astype("f"), []
    for number in range(_TEMPLATES):
        reuses, trigger = divmod(number, len(triggers))
        first = triggers[trigger] - 100
        power = np.square(signal[:, first : first + 350]).reshape(-1, 3, 350).sum(1)
        cuts.append(first + power.argmax(1).repeat(3) - _TAPS // 4 - 9 * reuses)
    windows = np.lib.stride_tricks.sliding_window_view(signal, _TAPS, 1)
    return Job(signal, windows[np.arange(channels), cuts], cuts - np.min(cuts, 1, keepdims=True))


def _speeds(job: Job) -> dict[str, float]:
    """Each search's speed over EQcorrscan's core, or in searches a second if that is missing."""
    mads = job.deviations()
    joint, plain = (job.deviations(normalize=name) for name in ("joint", False))
    calls: dict[str, Call] = {
        "8 MAD": partial(job.find, 8 * mads),
        "12 MAD": partial(job.find, 12 * mads),
        "8 MAD, `exact=False`": partial(job.find, 8 * mads, exact=False),
        'the same with `packing="none"`': partial(job.find, 8 * mads, exact=False, packing="none"),
        "the same, packed, on two threads": partial(job.find, 8 * mads, exact=False, workers=2),
        "`mad=8`": partial(job.find, mad=8),
        "`mad=8, exact=False`": partial(job.find, mad=8, exact=False),
        '8 MAD, `normalize="joint"`': partial(job.find, 8 * joint, normalize="joint"),
        "8 MAD, `normalize=False`": partial(job.find, 8 * plain, normalize=False),
    }
    with contextlib.suppress(ImportError):
        calls["rival"] = eqcorrscan(job.signal, job.templates[:_TIMED_TEMPLATES], 0.2, 2048)
    seconds = best_seconds(calls, 2)
    rival = seconds.pop("rival", np.nan) * _TEMPLATES / _TIMED_TEMPLATES
    return {name: rival / taken for name, taken in seconds.items()}


def _missed(every: Any, found: Any) -> int:
    return len(set(every.tolist()) - set(found.tolist()))


def _misses(data: Path) -> Iterator[list[object]]:
    """Seeds change the swarm, and which three stations make nine channels."""
    for name in "icequakes", "swarm":
        counts = {channels: np.zeros(2, int) for channels in (30, 9)}
        for seed in range(3):
            rng = np.random.default_rng(seed)
            whole = icequakes(data, rng if name == "swarm" else None)
            jobs = [whole.with_stations(rng.choice(10, 3, False))]
            for job in jobs + [whole] * (name == "swarm" or not seed):
                for threshold in 8 * (mads := job.deviations()), 12 * mads, 0.5:
                    every = job.find(threshold, workers=None)
                    found = job.find(threshold, exact=False, workers=None)
                    counts[len(job.signal)] += len(every), _missed(every, found)
        yield from ([name, channels, *pair] for channels, pair in counts.items())


def _plot_slack(jobs: dict[str, Job], folder: Path) -> None:
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    for name, job in jobs.items():
        search = partial(job.find, 8 * job.deviations())

        def with_factor(factor: float, search: Any = search) -> Any:
            with mock.patch.object(summing, "SLACK_FACTOR", factor):
                return search(exact=False)

        calls = {factor: partial(with_factor, factor) for factor in (0.4, 0.7, 1, 1.25, 1.5, 2.5)}
        seconds, every = best_seconds({0: search, **calls}, 1), search()
        points = [
            (1000 * _missed(every, calls[x]()) / len(every), seconds[0] / seconds[x]) for x in calls
        ]
        ax.plot(*zip(*points, strict=True), "o-", label=name)
        for factor, point in zip(calls, points, strict=True):
            ax.annotate(f"{factor:g}", point, (6, -3), textcoords="offset points")
    ax.set_xscale("symlog", linthresh=0.1)
    ax.set(xlabel="matches missed in 1000", ylabel="speed over the exact search", ylim=(0, None))
    ax.set(title="The slack's factor at 8 MAD; exact=False uses 1.25", xlim=(-0.02, None))
    ax.legend()
    save_figure(figure, folder, "slack.png")


def draw_catalogue(folder: Path) -> None:
    from matplotlib import pyplot

    job = run_examples("obspy.md")
    figure, (top, bottom) = pyplot.subplots(2, figsize=(8, 4.4), sharex=True, layout="constrained")
    for number, row in enumerate(job["signal"] / np.nanmax(abs(job["signal"]), 1, keepdims=True)):
        top.plot(np.arange(len(row)) / job["rate"], number + np.cbrt(row) / 2, lw=0.4, c="grey")
    top.set_yticks(range(len(job["stream"])), [trace.id for trace in job["stream"]])
    top.set_title("The channels, as cube roots")
    bottom.plot([time - job["start"] for time in job["times"]], job["magnitudes"], "o")
    bottom.set(xlabel="seconds", ylabel="relative magnitude", title="The catalogue")
    save_figure(figure, folder, "catalogue.png")


def _by_einsum(signal: Any, kernels: Any, size: int) -> Any:
    """Overlap-save with ``scipy.fft``, as far as the valid outputs of whole blocks."""
    taps = kernels.shape[-1]
    blocks = np.lib.stride_tricks.sliding_window_view(signal, size, 1)[:, :: size - taps + 1]
    spectra = scipy.fft.rfft(blocks), scipy.fft.rfft(kernels, size)
    sums = scipy.fft.irfft(np.einsum("ibf,oif->obf", *spectra, optimize=True), size)
    return sums[..., taps - 1 :].reshape(len(kernels), -1)


def _sums() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    for inputs, outputs in (16, 2), (32, 32):
        pair = (
            rng.standard_normal((inputs, 2**18), "f"),
            rng.standard_normal((outputs, inputs, 512), "f"),
        )
        each = partial(packconv.convolve, *pair, axis=-1, workers=1)
        calls: dict[Any, Call] = {
            size: partial(_by_einsum, *pair, size) for size in (2048, 4096, 8192)
        }
        calls |= {"ours": partial(each, sum_axis=1), "after": lambda each=each: each().sum(1)}  # type: ignore[misc,dict-item]
        with contextlib.suppress(ImportError):
            import torch

            torch.set_num_threads(1)
            calls["torch"] = partial(torch.nn.functional.conv1d, *map(torch.from_numpy, pair))
        seconds = best_seconds(calls, 3)
        ours, after, by_torch = (
            seconds.pop("ours"),
            seconds.pop("after"),
            seconds.pop("torch", np.nan),
        )
        ratios = (x / ours for x in (after, min(seconds.values()), by_torch))
        yield [f"{inputs} to {outputs}", *(f"{ratio:.1f}" for ratio in ratios)]


def _day(job: Job) -> Iterator[list[str]]:
    """The recording is repeated to 4,320,000 samples, and the templates to 1000."""
    import dask.array
    import distributed

    search = partial(
        packconv.find, templates=np.tile(job.templates, (5, 1, 1)), mad=8, exact=False,
        offsets=np.tile(job.offsets, (5, 1)),
    )  # fmt: skip
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "day.npy"), np.tile(job.signal, 15)[:, :4_320_000])
        day = np.load(path, mmap_mode="r")
        tracemalloc.start()
        began = time.perf_counter()
        search(day, workers=1)
        yield [
            "a memmap, on one thread",
            f"{time.perf_counter() - began:.0f}",
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}",
        ]
        tracemalloc.stop()
        with distributed.Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
            began = time.perf_counter()
            opened = dask.delayed(np.load)(path, mmap_mode="r")
            parts = [opened[:, at : at + 540_000] for at in range(0, day.shape[1], 540_000)]
            search(
                dask.array.hstack([dask.array.from_delayed(x, (30, 540_000), "f") for x in parts])
            )
            yield [
                "Dask, on a local cluster of two processes",
                f"{time.perf_counter() - began:.0f}",
                "",
            ]


def report(arguments: Namespace) -> None:
    if arguments.data is None:
        raise SystemExit(
            "this report needs icequakes_rutford_250hz.npz; name its folder with --data"
        )
    logging.getLogger("eqcorrscan").setLevel(logging.ERROR)
    jobs = {
        "icequakes": icequakes(arguments.data),
        "swarm": icequakes(arguments.data, np.random.default_rng(0)),
    }
    speeds = [_speeds(job) for job in jobs.values()]
    rows = ([name, *(f"{column[name]:.0f}" for column in speeds)] for name in speeds[0])
    table("Over EQcorrscan", ["search", *jobs], rows)
    table("Misses", ["recording", "channels", "matches", "missed"], _misses(arguments.data))
    table("A day", ["signal", "seconds", "MB allocated"], _day(jobs["icequakes"]))
    table(
        "Sums",
        [
            "inputs to outputs",
            "summing afterwards",
            "`scipy.fft` and `einsum`",
            "PyTorch's `conv1d`",
        ],
        _sums(),
    )
    _plot_slack(jobs, arguments.figures)
    with contextlib.suppress(ImportError):
        draw_catalogue(arguments.figures)
