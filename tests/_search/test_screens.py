"""The bounds of a search's screens, and which screen does the work."""

import itertools
import math

import numpy as np
import pytest
import scipy.signal
from searching import changed_plans, exact_scores, heights, matches, query_for, scores, shares
from support import noise

import packconv
from packconv._search.bank import ENDLESS
from packconv._search.matching import Matcher

TAPS = 1024
PACKINGS = ["asym2_f32", "asym3", "asym2"]


def plan_for(template, packing, length=ENDLESS):
    return (
        query_for(template, packing=packing)
        .prepared(1, template.dtype, length)
        .searches[0]
        .bank.plan
    )


def ceiling(signal, template, **keywords):
    """Return the least threshold under which the packing rules out every window."""
    low, high = 0, 1
    for _ in range(19):
        middle = (low + high) / 2
        is_out = shares(signal, template, middle, **keywords)[0] == 1
        low, high = (low, middle) if is_out else (middle, high)
    return high


@pytest.mark.parametrize(
    ("packing", "by_core", "normalize"),
    [*itertools.product(PACKINGS, [0.01, 2], ["cosine"]), ("asym2_f32", 0.01, True)],
)
def test_a_packings_ceiling_is_its_documented_bound(rng, packing, by_core, normalize):
    """Each sample is ±1, so every norm is known. The core's share of the slack is set at will."""
    template = noise(rng, TAPS)
    if normalize is True:  # nearly all of these taps round up
        template = (np.arange(TAPS) % 80 == 0) - 13 / TAPS
    plan = plan_for(template, packing)
    screen, (base, signal_norm, template_norm, _) = plan.screens[0], plan.levels
    signal = np.kron(rng.choice([1.0, -1.0], (plan.tile + TAPS) // 2), [1, -1])[:-1]
    taps = template * template_norm / np.linalg.norm(template)
    levels, slots, base = np.rint(taps), screen.scheme.slots, 2 * base
    scale, norm = signal_norm / math.sqrt(TAPS + 64), np.linalg.norm(levels)
    by_levels = 0.5 * math.sqrt(TAPS) * norm
    by_mean = (normalize is True) * signal_norm * abs(levels.sum()) / math.sqrt(TAPS)
    products = abs(np.correlate(signal, levels)).reshape(slots, -1).max(1)
    rounded = products[:-1].max() * np.rint(scale) + by_levels
    worst = max(rounded, products[-1] * scale + by_core * by_levels) + by_mean
    want = (worst / (scale * math.sqrt(TAPS - 64)) + np.linalg.norm(taps - levels)) / template_norm

    buffer = (scale + 0.5) * math.sqrt(plan.size) * base ** (slots - 1)
    screens = screen._replace(rounding=by_core * by_levels / buffer / norm), *plan.screens[1:]
    plan = plan._replace(screens=screens, levels=plan.levels._replace(base=base))
    with changed_plans(lambda _: plan):
        found = ceiling(signal, template, absolute=True, normalize=normalize)
    largest = products.max() / norm / math.sqrt(TAPS - 64)
    assert 0.97 < (found - largest) / (want - largest) < 1.15


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_match_that_rounds_to_nothing_is_found(rng, packing, dtype):
    """Just under half a level, all of its rounding errors add up against the template."""
    template = np.sign(noise(rng, 256, dtype).view(float)).view(dtype)
    signal = np.sign(noise(rng, 30_000, dtype).view(float)).view(dtype)
    level = (
        math.sqrt(256 * template.itemsize / 8)
        / plan_for(template, packing, 30_000).levels.signal_norm
    )
    for share in np.linspace(0.3, 0.6, 7):
        faint = signal.copy()
        faint[100:1000] *= share * level
        faint[500:756] = share * level * template
        found = packconv.find(faint, template, 0.9, normalize="cosine", packing=packing)
        assert found["index"].tolist() == [500]


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("place", [0.1, 0.5, 0.95])
def test_a_perfect_match_does_not_spill_from_its_slot(rng, packing, place):
    template = np.sign(noise(rng, 256))
    plan = plan_for(template, packing)
    index = int(place * plan.tile)
    signal = np.sign(noise(rng, plan.tile + 255))
    signal[index : index + 256] = template
    for base in plan.levels.base, plan.levels.base / 2:  # the second is too small, and must be seen
        with changed_plans(
            lambda _, base=base: plan._replace(levels=plan.levels._replace(base=base))
        ):
            assert packconv.find(signal, template, 0.99)["index"].tolist() == [index]


@pytest.mark.parametrize("taps", [2, 100, 5000])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_allowances_are_those_of_the_docs(taps, dtype):
    plan = plan_for(np.arange(taps).astype(dtype), "asym2_f32")
    levels = math.log2(plan.size * (2 if dtype is complex else 1))
    percival = 3 * levels * (1 + math.sqrt(5) + math.sqrt(0.5)) + math.sqrt(5)
    assert plan.screens[0].rounding >= (levels + 6) * 2**-24
    assert plan.screens[1].rounding >= percival * 2**-24
    assert plan.screens[2].rounding >= percival * 2**-53


@pytest.mark.parametrize(("slack", "screen"), [(0.45, 1), (0.75, 2)])
def test_float32_uses_all_of_its_allowance(rng, slack, screen):
    """Noise scores under 0.2 here, so only a slack of over 0.5 can leave windows in doubt."""
    signal, template = noise(rng, 100_000), noise(rng, TAPS)
    plan = plan_for(template, "none")
    single = plan.screens[1]._replace(rounding=slack / math.sqrt(plan.size / TAPS))
    with changed_plans(lambda _: plan._replace(screens=(None, single, plan.screens[2]))):
        assert shares(signal, template, 0.7)[screen] > 0.9


@pytest.mark.parametrize("size", [512, 8192])
def test_the_ffts_largest_error_is_well_inside_the_allowance(rng, size):
    """Tones and impulses put most of the product of the norms into single outputs."""
    at, taps, worst = np.arange(size), size // 4, 0
    for turn in range(200):
        tone = np.cos(at * rng.uniform(0, np.pi) * (turn % 7 > 0))
        signal = [tone, np.sign(tone), tone * (at < taps), 1e-4 * tone + (at == size // 2)][
            turn % 4
        ]
        signal = (rng.uniform(1, 2) * signal).astype("f")
        kernel = signal[signal.argmax() // taps * taps :][:taps]
        products = packconv.correlate(signal, kernel, "valid", "fft", block_size=size - taps)
        error = abs(products - np.correlate(signal.astype(float), kernel.astype(float))).max()
        worst = max(worst, error / np.linalg.norm(signal) / np.linalg.norm(kernel) / 2**-24)
    assert 0.5 < worst < 0.6 * (math.log2(size) + 6)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("normalize", [True, "cosine", False])
def test_faint_matches_at_the_threshold_beside_loud_noise(rng, channels, normalize):
    """The FFT's error there is many times the margin by which they pass."""
    template = noise(rng, (channels, 100))
    for faintness in np.logspace(-1, -16, 31):
        signal = noise(rng, (channels, 3000))
        signal[:, 500:1000] *= faintness
        signal[:, 700:800] += 2 * faintness * template
        threshold = scores(signal[:, 700:800], template, normalize)[0] * (1 - 1e-12)
        found = packconv.find(signal, template, threshold, distance=1, normalize=normalize)
        assert 700 in found["index"]


@pytest.mark.parametrize("taps", [16, 63, 64, 65, 300, 1024])
def test_a_quiet_window_between_loud_samples_is_not_ruled_out(rng, taps):
    """Its deviation is bounded by segments, none of which may reach beyond it."""
    template = noise(rng, taps)
    for index in range(2000, 2070, 3):
        signal = noise(rng, 6000)
        signal[index : index + taps] = 0.02 * template
        for packing in "asym2", "none":
            assert packconv.find(signal, template, 0.999, packing=packing)["index"].tolist() == [
                index
            ]


AT = np.arange(200_000)


@pytest.mark.parametrize(
    ("change", "keywords", "screen"),
    [
        (lambda x: x, {}, 0),
        (lambda x: x + 1e9, {}, 0),
        (lambda x: 1e-25 * x, {"normalize": False, "threshold": 1e-19}, 0),
        (lambda x: x + 1j * x[::-1], {"normalize": "cosine"}, 0),
        (lambda x: x, {"packing": "sym"}, 0),
        (lambda x: x, {"packing": "none"}, 1),
        (lambda x: x, {"threshold": -1}, 1),
        (lambda x: np.where(AT % 3000 < 900, np.nan, x), {}, 1),
        (lambda x: np.where(AT % 3000 < 900, 0, x), {"threshold": 0}, 1),
        (lambda x: np.where(AT % 1000, x, 1e30), {}, 2),
        (lambda x: x + 1e9 * (AT // 1000 % 2), {}, 2),
        (lambda x: x, {"threshold": 0, "distance": 1}, 2),
    ],
)
def test_the_cheapest_screen_that_suits_does_the_work(rng, change, keywords, screen):
    signal, bank = change(noise(rng, len(AT))), noise(rng, (2, 256))
    assert shares(signal, bank, **{"threshold": 0.7} | keywords)[screen] > 0.8


def test_a_packing_comes_back_after_it_has_failed(rng):
    signal = noise(rng, 2_000_000)
    signal[:500_000:1000] = 1e5
    assert 0.6 < shares(signal, noise(rng, 256), 0.7)[0] < 0.76


@pytest.mark.parametrize(
    ("normalize", "direction", "scale"), [(True, 1, 1), (True, -1, 1j), ("cosine", 1, 1e300)]
)
def test_tails_that_fade_over_every_decade_are_screened(
    rng, monkeypatch, normalize, direction, scale
):
    """Gaps that were filled with zeros and then filtered, forwards or backwards."""
    sections = scipy.signal.butter(4, [5, 20], "band", fs=100, output="sos")
    gappy = scale * noise(rng, 40_000) * (np.arange(40_000) % 20_000 < 3000)
    signal, template = scipy.signal.sosfilt(sections, gappy)[::direction], noise(rng, 1000)
    sinks, make = [], Matcher._sink
    monkeypatch.setattr(Matcher, "_sink", lambda *given: sinks.append(make(*given)) or sinks[-1])
    found = packconv.find(signal, template, 0.08, normalize=normalize, workers=1)
    assert 0 < sum(sink.sums for sink in sinks) < 2000
    want = heights(exact_scores(signal, template, normalize=normalize)[0])
    assert found["index"].tolist() == matches(want, 0.08, 1000).tolist() != []
    assert np.allclose(want, heights(scores(signal, template, normalize)), rtol=0, atol=1e-9)


def test_a_window_whose_variance_underflows_is_not_lost(rng):
    """It can come out as -0, which would give the window a gain of minus infinity."""
    signal = noise(rng, 40_000) * 1e-164
    signal[::500], signal[1::500] = 1, -1
    template = noise(rng, 3)
    want = matches(exact_scores(signal, template)[0], 0.6, 1)
    assert packconv.find(signal, template, 0.6, distance=1)["index"].tolist() == want.tolist()
