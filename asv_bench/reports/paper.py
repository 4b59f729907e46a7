"""The paper's Table 2 and Figures 2 and 3; with --data, the rest of its results too."""

import math
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot

import packconv
from reports import paper_apps
from reports.common import best_seconds, save_figure, snr_db, table, workload
from reports.rivals import ipp_builds, ipp_core

_LENGTH = 8192 * 2**10
_LEVELS = {"none": None, "asym2": 256, "asym3": 16, "sym": 16}
_TABLE_2 = {"asym2": (18, 32, 51.3), "asym3": (-14, 55, 27.5), "sym": (52, 158, 27.5)}
_BLOCK_SIZES = [2**bits for bits in range(11, 17)]
_TAPS = [2**bits for bits in range(5, 14)]


def _flop(packing: str, n: int) -> tuple[float, float]:
    """Table 1, for 2N outputs: in the time domain and in the frequency domain."""
    log = math.log2
    return {
        "none": (4 * n**2, (45 * n + 15) * log(3 * n + 1) + 3 * n + 1),
        "sym": (n**2 + n, (22.5 * n + 7.5) * log(3 * n + 1) + 5 * n + 1),
        "asym2": (2.5 * n**2 - n, (30 * n + 15) * log(2 * n + 1) + 19.5 * n + 6.5),
        "asym3": (2 * n**2 - 2 * n / 3, (25 * n + 15) * log(5 * n / 3 + 1) + 62 * n / 3 + 7),
    }[packing]


def _calls(pair: tuple[Any, Any], backend: str, block_size: int) -> dict[str, Any]:
    call = partial(packconv.convolve, *pair, backend=backend, block_size=block_size, workers=1)
    return {name: partial(call, packing=name, levels=levels) for name, levels in _LEVELS.items()}


def _rates(settings: list[tuple[int, int]], backend: str) -> dict[str, Any]:
    """Msamples/s of each packing at each (N, W)."""
    times = [best_seconds(_calls(workload(n, _LENGTH), backend, w), 3) for n, w in settings]
    return {name: np.array([_LENGTH / t[name] / 1e6 for t in times]) for name in _LEVELS}


def _draw(ax: Any, xs: list[int], curves: dict[str, Any], **labels: str) -> None:
    for name, values in curves.items():
        ax.plot(xs, values, "o-", label="full precision" if name == "none" else name)
    ax.set_xscale("log", base=2)
    ax.set(ylim=(0, None), ylabel="Msamples/s", **labels)


def report(arguments: Namespace) -> None:
    if ipp_builds():
        packconv.register_backend("ipp", ipp_core)
    backends = ["ipp" if ipp_builds() else "scipy_fft", "native_fft"]

    rows = []
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax, backend in zip(axes, backends, strict=True):
        rates = _rates([(800, w) for w in _BLOCK_SIZES], backend)
        _draw(ax, _BLOCK_SIZES, rates, xlabel="W", title=f"Figure 2 on {backend}: N=800")
        results = {
            name: call() for name, call in _calls(workload(800, _LENGTH), backend, 2**14).items()
        }
        for name, (least, most, decibels) in _TABLE_2.items():
            gains = 100 * (rates[name] / rates["none"] - 1)
            measured = f"{snr_db(results[name], results['none']):.1f}"
            ours = f"{gains.min():.0f} to {gains.max():.0f}"
            rows.append([f"`{backend}`", name, ours, f"{least} to {most}", measured, decibels])
    axes[0].legend()
    table("Table 2", ["core", "packing", "gain, %", "paper", "SNR, dB", "paper"], rows)
    save_figure(figure, arguments.figures, "figure2.png")

    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    measured_rates = [_rates([(n, 2**15) for n in _TAPS], backend) for backend in backends]
    for ax, backend, rates in zip(axes, backends, measured_rates, strict=False):
        _draw(ax, _TAPS, rates, xlabel="N", title=f"Figure 3(a) on {backend}: W=32768")
    model = {name: np.array([2 * n / min(_flop(name, n)) for n in _TAPS]) for name in _LEVELS}
    scale = max(map(max, measured_rates[0].values())) / max(map(max, model.values()))
    scaled = {name: scale * values for name, values in model.items()}
    _draw(axes[2], _TAPS, scaled, xlabel="N", title="Figure 3(b): Table 1's FLOP, scaled")
    axes[2].legend()
    save_figure(figure, arguments.figures, "figure3.png")

    if arguments.data:
        paper_apps.report(arguments, backends[0])
