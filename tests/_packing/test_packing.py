"""Companding, packing and unpacking against exact integer arithmetic."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import MODES, PACKINGS, noise, read_wav, snr

import packconv
from packconv._engine.options import Options
from packconv._engine.plan import Shape
from packconv._engine.planner import plan


def pattern(rng, kind, length, levels):
    """Integers that reach ±levels in every few samples, so companding leaves them as they are."""
    values = {
        "uniform": lambda: rng.integers(-levels, levels + 1, length),
        "constant": lambda: np.full(length, levels),
        "negative": lambda: np.full(length, -levels),
        "alternating": lambda: levels * (-1) ** np.arange(length),
        "one-sided": lambda: rng.integers(levels * 4 // 5, levels + 1, length),
        "impulses": lambda: levels * (rng.random(length) < 0.003),
        "signs": lambda: rng.choice([-levels, levels], length),
    }[kind]()
    if kind in ("uniform", "one-sided"):
        values[::8] = values[-1] = levels
    if kind == "impulses":
        values[rng.integers(length)] = levels
    return values


KINDS = ["uniform", "constant", "negative", "alternating", "one-sided", "impulses", "signs"]


def assert_as_stated(report, want):
    """Each block is exact or within the error that the report states. Returns the exact ones."""
    assert sum(block.stop - block.start for block in report.blocks) == len(want)
    for block in report.blocks:
        part = slice(block.start, block.stop)
        error = report.result[part] - want[part]
        last_digit = 2.0**-51 * np.abs(want[part]).max()
        assert (
            max(np.abs(error.real).max(), np.abs(error.imag).max())
            <= block.unpacking_error + last_digit
        )
    return [block for block in report.blocks if block.unpacking_error == 0]


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("parts", [1, 2], ids=["real", "complex"])
def test_unpacking_is_exact_or_within_the_stated_error(rng, backend, packing, parts):
    outcomes = set()
    for _ in range(120):
        taps = int(2 ** rng.triangular(0, 10, 10))
        length = taps + int(2 ** rng.uniform(3, 12))
        bits = 17 if packing.startswith("asym2") else 9
        if packing == "asym2_f32" and backend != "rowwise":  # a user's core gets float64
            bits, taps = 4, int(taps ** rng.random())
        levels = tuple(int(2 ** rng.triangular(0, bits, bits)) for _ in "sk")

        def draw(count, level):
            kind = rng.choice(KINDS)
            real = pattern(rng, kind, count, level)
            return real if parts == 1 else real + 1j * pattern(rng, kind, count, level)

        signal, kernel = draw(length, levels[0]), draw(taps, levels[1])
        if rng.random() < 0.3:  # a template against itself: the worst case for a slot
            kernel = pattern(rng, "signs", taps, 1)
            signal[5 : 5 + taps] = levels[0] * kernel[::-1]
            kernel = kernel * levels[1]
        block = rng.choice([None, 2 * taps + 31, 1000])
        report = packconv.explain(
            signal, kernel, packing, levels=levels, backend=backend, block_size=block
        )
        assert_as_stated(report, np.convolve(signal, kernel))
        assert {block.levels for block in report.blocks} <= {levels, None}
        outcomes |= {(block.packing, block.unpacking_error == 0) for block in report.blocks}
    assert outcomes >= {(packing, True), (packing, False), ("none", True)}


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("kind", [*KINDS, "matched"])
def test_default_levels_never_overflow_a_slot(rng, backend, packing, kind):
    for taps in (3, 64, 801):  # 1009 is prime, so no value lies halfway between two levels
        kernel = pattern(rng, "signs" if kind == "matched" else kind, taps, 1009) / 1009
        signal = pattern(rng, "impulses" if kind == "matched" else kind, 3000, 1009) / 1009
        if kind == "matched":
            signal[1000 : 1000 + taps] = kernel[::-1]
        report = packconv.explain(signal, kernel, packing, backend=backend, block_size=10**6)
        (block,) = report.blocks
        assert block.packing == packing
        s_q, k_q = block.levels
        exact = np.convolve(np.rint(signal * s_q).astype(int), np.rint(kernel * k_q).astype(int))
        error = np.abs(report.result - exact / (s_q * k_q)).max()
        assert error <= block.unpacking_error + 1e-15 * taps


@pytest.mark.parametrize("backend", ["native_direct", "scipy_direct"])
@pytest.mark.parametrize(("packing", "levels"), [("sym", 16), ("asym3", 12), ("asym2", 256)])
def test_direct_cores_are_exact_on_the_papers_workload(rng, backend, packing, levels):
    signal, kernel = (pattern(rng, "uniform", n, levels) for n in (20000, 800))
    report = packconv.explain(signal, kernel, packing, levels=levels, backend=backend)
    assert {(b.packing, b.unpacking_error) for b in report.blocks} == {(packing, 0)}
    assert_array_equal(np.rint(report.result), np.convolve(signal, kernel))


@pytest.mark.parametrize(
    ("packing", "levels", "low", "high"),
    [
        ("sym", 16, 26, 28),
        ("asym3", 16, 26, 28),
        ("asym2", 256, 50, 52),
        ("sym", None, 33, 45),
        ("asym2_f32", 4, 14, 16),
    ],
)
def test_snr_on_the_papers_workload(rng, backend, packing, levels, low, high):
    signal, kernel = noise(rng, 2**16), noise(rng, 800)
    report = packconv.explain(signal, kernel, packing, levels=levels, backend=backend)
    measured = snr(report.result, scipy.signal.fftconvolve(signal, kernel))
    assert low <= measured <= high
    assert {block.packing for block in report.blocks} == {packing}
    assert abs(report.blocks[len(report.blocks) // 2].snr_db - measured) < 2


@pytest.mark.parametrize("packing", ["sym", "asym2", "asym3"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128, np.int16])
def test_modes_orders_and_types(rng, backend, packing, dtype):
    for length, taps in [(1, 1), (2, 3), (501, 64), (64, 501), (2001, 2001), (9000, 333)]:
        a, b = noise(rng, length, dtype), noise(rng, taps, dtype)
        for mode in MODES:
            got = packconv.correlate(a, b, mode, packing=packing, backend=backend)
            want = scipy.signal.correlate(a.astype(complex), b.astype(complex), mode)
            assert got.shape == want.shape
            assert got.dtype == (np.float64 if dtype is np.int16 else dtype)
            usual = np.sqrt(np.mean(np.abs(a / 1.0) ** 2)) * np.linalg.norm(b / 1.0)
            assert np.abs(got - want).max() < 0.25 * max(usual, 1)


@pytest.mark.parametrize("packing", [*PACKINGS, "none"])
@pytest.mark.parametrize("dtype", ["f", "d", "F", "D"])
def test_every_output_lands_in_its_place(rng, backend, packing, dtype):
    """Ranges that begin and end anywhere in a vector, a tile, a pair of samples and a block."""
    for _ in range(40):
        length = int(2 ** rng.uniform(0, 13.5))
        taps = int(2 ** rng.uniform(0, 7 if packing == "asym2_f32" else 10))
        a, b = rng.choice([-1, 1], length), rng.choice([-1, 1], taps)
        if dtype in "FD":
            a, b = a + 1j * rng.choice([-1, 1], length), b + 1j * rng.choice([-1, 1], taps)
        keywords = {"packing": packing, "levels": 1, "backend": backend}
        keywords["block_size"] = rng.choice([None, rng.integers(50, 3000), 10**6])
        mode, kept = rng.choice(MODES), slice(None)
        if mode == "full" and rng.random() < 0.7:
            keywords["maxlag"] = reach = rng.integers(min(length, taps))
            kept = slice(taps - 1 - reach, taps + reach)
        want = scipy.signal.correlate(a, b, mode, "direct")[kept]
        a, b = a.astype(dtype), b.astype(dtype)
        report = packconv.explain(a, b, mode, correlate=True, **keywords)
        assert {block.packing for block in report.blocks} == {packing}
        assert_array_equal(report.result, want.astype(dtype), strict=True)
        assert_array_equal(packconv.correlate(a, b, mode, **keywords), report.result)


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("dtype", ["f", "d"])
@pytest.mark.parametrize("backend", ["native_fft", "native_direct"])
def test_a_lone_match_overflows_no_slot_wherever_it_lies(rng, backend, packing, dtype):
    """Only the loudest window tells of it. A survey takes 128 strips of 64 or more at a time."""
    for taps in (40, 700, 1100):
        kernel = pattern(rng, "signs", taps, 1)
        for end in (
            taps,
            8192 + taps // 2,
            16384 + taps // 2,
            17001,
            *rng.integers(taps, 17001, 4),
        ):
            signal = np.zeros(17001, int)
            signal[end - taps : end] = kernel[::-1]
            report = packconv.explain(
                signal.astype(dtype),
                kernel.astype(dtype),
                packing,
                backend=backend,
                block_size=10**6,
            )
            (block,) = report.blocks
            error = np.abs(report.result - np.convolve(signal, kernel)).max()
            assert error <= block.unpacking_error + 1e-6 * taps
            assert error < 0.2 * taps


@pytest.mark.parametrize(
    ("packing", "least"),
    [
        ("sym", (43, 37, 28)),
        ("asym2", (87, 82, 75)),
        ("asym3", (42, 36, 27)),
        ("asym2_f32", (23, 17, 9)),
    ],
)
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_default_levels_keep_their_accuracy(rng, packing, least, dtype):
    for taps, decibels in zip((128, 800, 8192), least, strict=True):
        signal, kernel = noise(rng, 2**17, dtype), noise(rng, taps, dtype)
        report = packconv.explain(signal, kernel, packing)
        assert {block.packing for block in report.blocks} == {packing}
        assert snr(report.result, scipy.signal.fftconvolve(signal * 1.0, kernel)) >= decibels


@pytest.mark.parametrize("backend", ["native_fft", "scipy_fft"])
def test_given_levels_are_not_drowned_by_the_lowest_slot(rng, backend):
    """One-sided input has outputs, and so rounding errors, far above its quantization noise."""
    signal, kernel = rng.random(20000) ** 2, rng.random(2000) ** 2
    keywords = {"levels": 6, "backend": backend, "block_size": 4000}
    quantized = packconv.convolve(signal, kernel, **keywords)
    report = packconv.explain(signal, kernel, "asym2_f32", **keywords)
    nominal = np.sqrt((np.sum(kernel**2) + 2000 * np.mean(signal**2)) / 12) / 6
    assert np.std(report.result - quantized) < nominal
    signs = rng.choice([-1, 1], 20000), rng.choice([-1, 1], 2000)
    report = packconv.explain(signal * signs[0], kernel * signs[1], "asym2_f32", **keywords)
    assert {block.packing for block in report.blocks} == {"asym2_f32"}


def test_tonal_excerpts_stay_packed_at_the_papers_levels(rng):
    """The base that is safe for any signal would be too noisy for these."""
    phases = rng.uniform(0, 7, (40, 4, 1)) + rng.uniform(0.01, 0.1, (40, 4, 1)) * np.arange(4410)
    rows = np.sum(np.sin(phases) * np.array([[1], [0.4], [0.3], [0.2]]), axis=1)
    rows *= np.linspace(1, 0.6, 4410)
    report = packconv.explain(rows, rows, "sym", levels=32, axis=1, correlate=True)
    assert np.mean([block.packing == "sym" for block in report.blocks]) > 0.75


def test_equal_long_inputs(rng):
    a, b = noise(rng, 2**16), noise(rng, 2**16)
    report = packconv.explain(a, b, "sym")
    assert {block.packing for block in report.blocks} == {"sym"}
    assert snr(report.result, scipy.signal.fftconvolve(a, b)) > 15


def test_each_block_is_companded_alone(rng):
    signal, kernel = noise(rng, 40000), noise(rng, 100)
    signal[20000:] *= 1e-9
    got = packconv.convolve(signal, kernel, "sym", block_size=2000)
    assert snr(got[25000:], np.convolve(signal, kernel)[25000:]) > 40


def test_only_unsafe_blocks_are_unpacked(rng):
    signal, kernel = pattern(rng, "impulses", 16000, 150), pattern(rng, "signs", 400, 60)
    signal[8000:] = pattern(rng, "signs", 8000, 150)
    report = packconv.explain(signal, kernel, "sym", levels=(150, 60), block_size=2000)
    assert [block.packing for block in report.blocks[:8]] == ["sym"] * 4 + ["none"] * 4
    assert report.blocks[5].levels == (150, 60)
    assert "not safe to pack" in report.blocks[5].note
    assert_as_stated(report, np.convolve(signal, kernel))


def test_levels_alone_quantize_without_packing(rng):
    a, b = noise(rng, 900), noise(rng, 30)
    steps = [np.abs(x).max() / levels for x, levels in ((a, 8), (b, 5))]
    want = np.convolve(np.rint(a / steps[0]), np.rint(b / steps[1])) * np.prod(steps)
    assert snr(packconv.convolve(a, b, levels=(8, 5)), want) > 280


def test_excerpt_is_found_where_scipy_finds_it(data):
    music = read_wav(data / "brahms_hungarian5.wav").mean(axis=1)
    for second in (3, 11, 17, 26):
        excerpt = music[second * 44100 :][:44100]
        want = scipy.signal.correlate(music, excerpt).argmax()
        assert packconv.correlate(music, excerpt, mode="sym").argmax() == want


@pytest.mark.parametrize(("levels", "is_packed"), [(None, False), (1, True)])
def test_a_kernel_too_long_for_any_level_gets_full_precision(levels, is_packed):
    shape = Shape(4_000_000, 4_000_000, 0, 7_999_999, np.dtype(float), 1)
    options = Options(packing="sym", levels=levels and (levels, levels))
    assert plan(shape, options).steps[0].scheme.companded == is_packed
