"""Workloads, timing and tables for every report."""

import math
import platform
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io.wavfile

import packconv
from packconv._backends import isa
from packconv._cli.timing import Key, best_seconds, timed_rounds

Call = Callable[[], Any]

PACKINGS = ("sym", "asym2", "asym3", "asym2_f32")
GRID = (8, 9, 32, 128, 800, 2048, 8192)


def workload(taps: int, length: int = 2**20, dtype: Any = np.float64) -> tuple[Any, Any]:
    """The paper's input: signal and kernel uniform in ±128."""
    rng = np.random.default_rng(taps)

    def uniform(count: int) -> Any:
        if np.dtype(dtype).kind == "c":
            return rng.uniform(-128, 128, 2 * count).view(complex).astype(dtype)
        return rng.uniform(-128, 128, count).astype(dtype, copy=False)

    return uniform(length), uniform(taps)


def recording(path: Path) -> tuple[Any, int]:
    """A 16-bit WAV file as float64 frames by channels, and its rate."""
    rate, samples = scipy.io.wavfile.read(path)
    return samples.reshape(len(samples), -1) / 32768, rate


def repeated(call: Call) -> Call:
    """For a call that is too short to time alone."""

    def many() -> None:
        for _ in range(200):
            call()

    return many


def speedup(ours: Call, theirs: Call, rounds: int = 15) -> float:
    seconds = best_seconds({"ours": ours, "theirs": theirs}, rounds)
    return seconds["theirs"] / seconds["ours"]


def under_the_patch(call: Call, rounds: int) -> float:
    """The speed of a call under the deep patch, in shuffled turns. Entering it is not timed."""
    best, order = {False: math.inf, True: math.inf}, random.Random(0)
    for _ in range(rounds):
        for patched in order.sample(list(best), 2):
            with packconv.patch_scipy(deep=True) if patched else nullcontext():
                best[patched] = min(best[patched], best_seconds({0: call}, 1)[0])
    return best[False] / best[True]


def median_time_ratio(first: Call, second: Call, rounds: int) -> float:
    """For calls that differ by a few percent, which is less than their best times vary."""
    seconds = timed_rounds({"first": first, "second": second}, rounds)
    return float(np.median(np.divide(seconds["first"], seconds["second"])))


def fastest(calls: Mapping[Key, Call], rounds: int = 3) -> Key:
    seconds = best_seconds(calls, rounds)
    return min(seconds, key=seconds.__getitem__)


def snr_db(got: Any, want: Any) -> float:
    noise = np.linalg.norm(got - want)
    return float(20 * np.log10(np.linalg.norm(want) / noise)) if noise else math.inf


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def machine() -> str:
    """The processor, and the instruction set that packconv uses on it."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    instructions = {"avx2": "AVX2", "avx512": "AVX-512"}.get(isa.NAME, "128-bit vectors")
    return f"{names[0] if names else platform.processor()} with {instructions}"


def table(title: str, heads: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(map(str, heads))} |\n|{'---|' * len(heads)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def save_figure(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=90)
    print(f"\nwrote {folder / name}")
