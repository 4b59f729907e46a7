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
from packconv._search.query import Query, check_keywords
from packconv._search.templates import Samples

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


def row_scores(signal, template, normalize=True, mask=slice(None)):
    """Return each window's score, from its definition."""
    wide = np.result_type(signal, template, float)
    windows = sliding_window_view(signal.astype(wide), len(template))
    template, parts = template.astype(wide)[mask], []
    for part in np.array_split(windows, windows.size // 2**20 + 1):
        part = part[:, mask]
        part = np.where(np.isfinite(part).all(1, keepdims=True), part, 0)
        if normalize:
            parts.append(_unit(part, normalize is True) @ _unit(template, normalize is True).conj())
        else:
            parts.append(part @ template.conj())
    return np.concatenate(parts)


def _joint_scores(rows):
    products = energies = own = 0
    for samples, taps, weight, mask in rows:  # long double has the range for any squares
        windows = sliding_window_view(samples.astype(np.clongdouble), len(taps))[:, mask]
        taps = taps[mask]
        windows = np.where(np.isfinite(windows).all(1, keepdims=True), windows, 0)
        windows, taps = (x - x[..., :1] for x in (windows, taps.astype(np.clongdouble)))
        windows, taps = (x - x.mean(-1, keepdims=True) for x in (windows, taps))
        products += weight * (windows * taps.conj()).sum(1)
        energies += weight * (abs(windows) ** 2).sum(1)
        own += weight * (abs(taps) ** 2).sum()
    values = (products / np.sqrt(np.where(energies, energies, 1) * own)).astype(complex)
    return values if np.iscomplexobj(samples) or np.iscomplexobj(rows[0][1]) else values.real


def _rows(signal, template, offsets, weights, channels, mask):
    """Return the samples, taps, weight and mask of each row that counts."""
    signal, template = np.atleast_2d(signal, template)
    signal = signal if channels is None else signal[channels]
    mask = np.broadcast_to(True if mask is None else mask, template.shape)
    offsets, weights = (np.broadcast_to(x, len(signal)) for x in (offsets, weights))
    rows = zip(signal, template, offsets, weights, mask, strict=True)
    end = signal.shape[1] - offsets.max()
    return [(x[at:][:end], k, w, m) for x, k, at, w, m in rows if w and m.any()]


def scores(signal, template, normalize=True, offsets=0, weights=1, channels=None, mask=None):
    """Return the weighted mean of the rows' scores, each at its offset."""
    rows = _rows(signal, template, offsets, weights, channels, mask)
    if normalize == "joint":
        return _joint_scores(rows)
    return sum(w * row_scores(x, k, normalize, m) for x, k, w, m in rows) / sum(r[2] for r in rows)


def live_roots(signal, template, normalize=True, offsets=0, weights=1, channels=None, mask=None):
    """Return for each window the root of the share of the squared weights that is not in a gap."""
    rows, live = _rows(signal, template, offsets, weights, channels, mask), 0
    for samples, taps, weight, own in rows:
        windows = sliding_window_view(samples, len(taps))[:, own]
        flat = windows == (windows[:, :1] if normalize in (True, "joint") else 0)
        live += weight**2 * (np.isfinite(windows).all(1) & ~flat.all(1))
    return np.sqrt(live / sum(row[2] ** 2 for row in rows))


def separated(found, separation):
    """Return those of the (template, index, height) that no better one taken lies near."""
    taken = []
    for match in sorted(found, key=lambda match: (-match[2], match[1], match[0])):
        if all(abs(match[1] - other[1]) >= separation for other in taken):
            taken.append(match)
    return sorted(taken)


def heights(values, absolute=False):
    is_signed = not absolute and values.dtype.kind != "c"
    return values if is_signed else np.hypot(values.real, values.imag)


def scipys_matches(height, threshold, distance):
    padded = np.pad(height, 1, constant_values=-np.inf)
    return scipy.signal.find_peaks(padded, height=threshold, distance=distance)[0] - 1


def matches(height, threshold, distance, top=None):
    """Return SciPy's matches, but that of equal peaks the first is always the better."""
    peaks = scipys_matches(height, None, 1)
    if threshold is not None:  # it may have a value for each window
        peaks = peaks[(height >= threshold)[peaks]]
    is_near, kept = np.zeros(len(height), bool), []
    for peak in peaks[np.argsort(-height[peaks], kind="stable")]:
        if not is_near[peak]:
            kept.append(peak)
            is_near[max(peak - distance + 1, 0) : peak + distance] = True
    return np.array(sorted(kept[:top]), int)


def query_for(templates, threshold=None, **given):
    return Query(parse_templates(templates), check_keywords(threshold, **given), False)


def exact_scores(signal, templates, **keywords):
    """Return packconv's direct sums for every window of each template, with 0 in gaps."""
    query = query_for(templates, backend="native_direct", **keywords)
    rows, found = np.atleast_2d(query.whole_signal(signal)), {}
    prepared, length = query.prepared(np.ndim(signal), rows.dtype), rows.shape[1]
    for search, numbers in zip(prepared.searches, prepared.numbers, strict=True):
        ends = search.bank.templates.ends(length)
        sampled = np.hstack(sample_scores(search.bank, Samples(rows), length, length, 1))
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
    return found[np.lexsort((found["index"], found["template"]))]


def find_in_stream(signal, templates, cuts, **keywords):
    return streamed(packconv.Finder(templates, **keywords), np.split(signal, cuts, -1))
