"""The definition of a match, and hard signals to hold `find` to it."""

import contextlib
from unittest import mock

import numpy as np
import scipy.signal
from numpy.lib.stride_tricks import sliding_window_view

import packconv
from packconv._search import bank, summing
from packconv._search.arguments import parse_templates
from packconv._search.bank import Bank
from packconv._search.deviation import sample_scores
from packconv._search.functions import search_whole
from packconv._search.plan import Samples
from packconv._search.query import Query, check_keywords

SCREENS = ["asym2_f32", "asym3", "asym2", "none", "float64"]
SUMMED = ["summed, packed", "summed"]


def _unit(rows, centred):
    peaks = np.maximum(abs(rows.real), abs(rows.imag)).max(-1, keepdims=True)
    rows = rows * 2.0 ** -np.clip(np.frexp(peaks)[1], -1000, 1000)
    if centred:
        rows = rows - rows[..., :1]
        rows = rows - rows.mean(-1, keepdims=True)
    norms = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(norms == 0, 1, norms)


def row_scores(signal, template, normalize=True):
    """Return each window's score, from its definition."""
    wide = np.result_type(signal, template, float)
    windows = sliding_window_view(signal.astype(wide), len(template))
    template, parts = template.astype(wide), []
    for part in np.array_split(windows, windows.size // 2**20 + 1):
        part = np.where(np.isfinite(part).all(1, keepdims=True), part, 0)
        if normalize:
            parts.append(_unit(part, normalize is True) @ _unit(template, normalize is True).conj())
        else:
            parts.append(part @ template.conj())
    return np.concatenate(parts)


def _joint_scores(rows):
    products = energies = own = 0
    for samples, taps, weight in rows:  # long double has the range for any squares
        windows = sliding_window_view(samples.astype(np.clongdouble), len(taps))
        windows = np.where(np.isfinite(windows).all(1, keepdims=True), windows, 0)
        windows, taps = (x - x[..., :1] for x in (windows, taps.astype(np.clongdouble)))
        windows, taps = (x - x.mean(-1, keepdims=True) for x in (windows, taps))
        products += weight * (windows * taps.conj()).sum(1)
        energies += weight * (abs(windows) ** 2).sum(1)
        own += weight * (abs(taps) ** 2).sum()
    values = (products / np.sqrt(np.where(energies, energies, 1) * own)).astype(complex)
    return values if np.iscomplexobj(samples) or np.iscomplexobj(rows[0][1]) else values.real


def scores(signal, template, normalize=True, offsets=0, weights=1):
    """Return the weighted mean of the channels' scores, each at its offset."""
    signal, template = np.atleast_2d(signal, template)
    offsets, weights = (np.broadcast_to(x, len(signal)) for x in (offsets, weights))
    count = signal.shape[1] - template.shape[1] - offsets.max() + 1
    rows = zip(signal, template, offsets, weights, strict=True)
    if normalize == "joint":
        return _joint_scores([(x[at:][: count + len(k) - 1], k, w) for x, k, at, w in rows if w])
    stack = (w * row_scores(x, k, normalize)[at : at + count] for x, k, at, w in rows if w)
    return sum(stack) / weights.sum()


def heights(values, absolute=False):
    is_signed = not absolute and values.dtype.kind != "c"
    return values if is_signed else np.hypot(values.real, values.imag)


def scipys_matches(height, threshold, distance):
    padded = np.pad(height, 1, constant_values=-np.inf)
    return scipy.signal.find_peaks(padded, height=threshold, distance=distance)[0] - 1


def matches(height, threshold, distance, top=None):
    """Return SciPy's matches, but that of equal peaks the first is always the better."""
    peaks = scipys_matches(height, threshold, 1)
    is_near, kept = np.zeros(len(height), bool), []
    for peak in peaks[np.argsort(-height[peaks], kind="stable")]:
        if not is_near[peak]:
            kept.append(peak)
            is_near[max(peak - distance + 1, 0) : peak + distance] = True
    return np.array(sorted(kept[:top]), int)


def query_for(templates, threshold=None, **given):
    defaults = dict.fromkeys(["top", "distance", "offsets", "weights"])
    defaults |= {"normalize": True, "absolute": False, "axis": -1}
    return Query(parse_templates(templates), check_keywords(threshold, **defaults | given), False)


def exact_scores(signal, templates, **keywords):
    """Return packconv's direct sums for every window of each template, with 0 in gaps."""
    query = query_for(templates, backend="native_direct", **keywords)
    rows, found = np.atleast_2d(query.whole_signal(signal)), {}
    prepared, length = query.prepared(np.ndim(signal), rows.dtype), rows.shape[1]
    for search, numbers in zip(prepared.searches, prepared.numbers, strict=True):
        ends = search.bank.templates.ends(length)
        sampled = sample_scores(search.bank, Samples(rows), 0, length, length, 1)
        dense = [np.where(np.isnan(row), 0, row) for row in sampled]
        found |= {n: row[:end] for n, row, end in zip(numbers, dense, ends, strict=True)}
    return [found[number] for number in range(len(found))]


def shares(signal, templates, threshold=None, **keywords):
    """Return the shares of the windows that each stage of _search/scores.pxd finished."""
    _, progress = search_whole(query_for(templates, threshold, **keywords), signal)
    windows = np.sum([own.windows for own in progress], 0)
    return windows / windows.sum()


@contextlib.contextmanager
def changed_plans(change):
    planned = Bank._plan
    with mock.patch.object(Bank, "_plan", lambda bank, shape: change(planned(bank, shape))):
        yield


@contextlib.contextmanager
def first_screen(name):
    """Yield the `packing` that has a search begin with that screen."""
    if name in SUMMED:
        with always_summed():
            yield "none" if name == "summed" else None
    elif name == "float64":
        with changed_plans(lambda plan: plan._replace(screens=(None, None, plan.screens[2]))):
            yield "none"
    else:
        with mock.patch.object(summing, "_MAX_COST", 0):
            yield name


@contextlib.contextmanager
def always_summed(**changes):
    """Use the summed screen however few the rows are, and however many windows it leaves."""

    def plan(*arguments):
        usual = summing.plan_sums(*arguments)
        generous = {"max_candidates": 1, "max_survivors": 1}
        return usual and usual._replace(**{"tile": 3 * usual.hop} | generous | changes)

    with mock.patch.object(summing, "_MAX_COST", 1e9), mock.patch.object(bank, "plan_sums", plan):
        yield


def streamed(finder, chunks):
    found = np.concatenate([*map(finder.process, chunks), finder.flush()])
    return found[np.argsort(found["template"], kind="stable")]


def find_in_stream(signal, templates, cuts, **keywords):
    return streamed(packconv.Finder(templates, **keywords), np.split(signal, cuts, -1))
