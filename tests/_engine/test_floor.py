"""The promise of ``snr_db``. ``--sweep 6000`` runs the whole sweep."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_array_equal
from support import MODES, PACKINGS, noise, read_wav, snr

import packconv

FLOORS = [10, 20, 30, 40, 60, 90, 120]


def made_up_signal(rng, n):
    t = np.arange(n)
    tone = np.sin(rng.choice([0.01, 0.3, np.pi / 3, 2.0, 3.1]) * t + rng.random())
    clicks = 1e-9 * rng.standard_normal(n) + (rng.random(n) < 3 / n)
    choices = [
        rng.uniform(-1, 1, n),
        rng.standard_cauchy(n),
        tone,
        tone + 10 ** rng.uniform(-8, -1) * rng.standard_normal(n),
        np.sign(tone),
        np.ones(n),
        10 ** rng.uniform(1, 12) + rng.standard_normal(n),
        clicks,
        rng.standard_normal(n) * np.exp(-t / n * rng.uniform(5, 200)),
        tone * t,
        np.cumsum(rng.standard_normal(n)),
    ]
    return choices[rng.integers(len(choices))]


def made_up_kernel(rng):
    taps = 2 * int(2 ** rng.uniform(1, 9)) + 1
    choices = [
        lambda: rng.uniform(-1, 1, taps + 1),
        lambda: scipy.signal.firwin(
            taps, rng.uniform(0.01, 0.5), window=("kaiser", rng.uniform(2, 14))
        ),
        lambda: scipy.signal.firwin(taps, rng.uniform(0.3, 0.9), pass_zero=False),
        lambda: scipy.signal.firwin(taps, [0.28, 0.38]),
        lambda: np.array([1, -2 * np.cos(np.pi / 3), 1]),
        lambda: np.diff(np.eye(9)[4], rng.integers(1, 5)),
        lambda: np.repeat([1.0, -1.0], taps),
        lambda: np.ones(taps),
        lambda: rng.standard_normal(taps) * np.exp(-np.arange(taps) * 12 / taps),
    ]
    return choices[rng.integers(len(choices))]()


def sweep(rng, cases, signals, kernels):
    """Holds every floor in every case, and returns the schemes that were used."""
    backends, used = packconv.list_backends(), set()
    for case in range(cases):
        signal, kernel = signals(), kernels()
        if rng.random() < 0.1:
            signal, kernel = signal * np.exp(0.2j * np.arange(len(signal))), kernel * (0.6 - 0.8j)
        single = rng.random() < 0.15
        for x in signal, kernel:
            x *= 10.0 ** (rng.choice([0, -12, 12] if single else [0, 0, -150, -40, 30, 150]))
            x /= max(np.abs(x).max() / (1e15 if single else 1e150), 1)
        if single:
            signal, kernel = (
                x.astype("F" if x.dtype.kind == "c" else "f") for x in (signal, kernel)
            )
        keywords = {"mode": MODES[case % 3]}
        if rng.random() < 0.4 and len(kernel) < 2000:
            keywords["backend"] = rng.choice(backends[:5])
        if rng.random() < 0.2 and len(kernel) < 2000:
            keywords["block_size"] = rng.integers(200, 5000)
        packing = rng.choice(PACKINGS) if rng.random() < 0.35 else None
        full = packconv.convolve(signal, kernel, **keywords)
        wide = np.result_type(signal, np.float64)
        peaks = [np.abs(x).max().astype(float) or 1 for x in (signal, kernel)]
        units = signal.astype(wide) / peaks[0], kernel.astype(wide) / peaks[1]
        scipys = scipy.signal.oaconvolve(*units, keywords["mode"]) * peaks[0] * peaks[1]
        for floor in FLOORS:
            report = packconv.explain(signal, kernel, snr_db=floor, packing=packing, **keywords)
            assert snr(report.result, full) >= floor, (case, keywords, packing)
            if snr(full, scipys) > floor + 40:  # else rounding drowns the result, even in SciPy
                assert snr(report.result, scipys) >= floor, (case, keywords, packing)
            used |= {block.scheme for block in report.blocks}
    return used


def test_sweep_of_made_up_signals(rng, request):
    cases = request.config.getoption("--sweep") * 2 // 3
    used = sweep(
        rng,
        cases,
        lambda: made_up_signal(rng, int(2 ** rng.uniform(6, 14.5))),
        lambda: made_up_kernel(rng),
    )
    assert used >= {"float32", "full precision", *PACKINGS}


def test_sweep_of_recordings(rng, request, data):
    names = ["brahms_hungarian5", "vibe_ace", "trumpet", "speech_198"]
    recordings = [read_wav(data / f"{name}.wav")[:, 0] for name in names]
    recordings.append(np.load(data / "ecg_mitbih208_360hz.npy").astype(float))
    room = read_wav(data / "rir_clap.wav")[:, 0]

    def excerpt():
        whole = recordings[rng.integers(len(recordings))]
        return whole[rng.integers(len(whole) - 30000) :][: rng.integers(500, 30000)].copy()

    def kernel():
        return room.copy() if rng.random() < 0.05 else made_up_kernel(rng)

    assert sweep(rng, request.config.getoption("--sweep") // 3, excerpt, kernel) >= {
        "float32",
        "asym2",
    }


@pytest.mark.parametrize(("packing", "floor"), [("sym", 18), ("asym3", 18), ("asym2", 40)])
def test_a_named_packing_is_used_where_it_keeps_the_floor(rng, backend, packing, floor):
    signal, kernel = noise(rng, 50000), noise(rng, 800 if backend != "rowwise" else 100)
    floor -= 6 * ("direct" in backend and floor < 20)  # their rounding is a worst case
    for wanted, scheme in (floor, packing), (120, "full precision"):
        report = packconv.explain(signal, kernel, packing, snr_db=wanted, backend=backend)
        assert report.blocks[0].scheme == scheme
        assert report.blocks[0].floor_db >= wanted


@pytest.mark.parametrize("packing", PACKINGS)
@pytest.mark.parametrize("dtype", ["f", "d", "D"])
def test_a_packed_blocks_bound_holds(rng, backend, packing, dtype):
    """Also where the signal's quantization error is a tone at the kernel's strongest frequency."""
    slacks = []
    for case in range(24):
        signal, kernel = made_up_signal(rng, 5000), made_up_kernel(rng)[:300]
        if case % 2:  # one click sets the step, and the rest is rounded away
            strongest = np.abs(np.fft.rfft(kernel, 4096)).argmax() * np.pi / 2048
            signal = np.cos(strongest * np.arange(5000)) * 10 ** rng.uniform(-5, -2)
            signal[::1500] = 1
        if dtype == "D":
            signal, kernel = signal * (0.8 + 0.6j), kernel * (0.28 - 0.96j)
        signal, kernel = signal.astype(dtype), kernel.astype(dtype)
        report = packconv.explain(signal, kernel, packing, snr_db=-20, backend=backend)
        want = np.convolve(signal.astype(complex), kernel)
        for block in report.blocks:
            part = slice(block.start, block.stop)
            if block.packing == packing:
                slacks.append(snr(report.result[part], want[part]) - block.floor_db)
    assert 0 <= min(slacks) < 12


@pytest.mark.parametrize("backend", ["auto", "native_direct", "scipy_fft", "scipy_direct"])
def test_blocks_fall_back_one_by_one_to_the_same_bits(rng, backend):
    signal, kernel = noise(rng, 2_000_000), np.convolve(noise(rng, 200), [1, -1])
    signal[100_000:150_000] += 1e9
    report = packconv.explain(signal, kernel, snr_db=40, backend=backend)
    full = packconv.convolve(signal, kernel, backend=backend)
    assert report.blocks[0].scheme == report.blocks[-1].scheme != "full precision"
    precise = [block for block in report.blocks if block.scheme == "full precision"]
    assert precise
    for block in precise:
        assert_array_equal(report.result[block.start : block.stop], full[block.start : block.stop])


def test_a_defeated_scheme_is_not_tried_in_every_block():
    words = []

    def core(blocks, kernel):
        words.append(np.abs(blocks).max() > 1e10)
        return scipy.signal.oaconvolve(blocks, kernel[None], "valid", axes=1)

    packconv.register_backend("counting", core)
    tone = np.sin(2.0 * np.arange(2**22))
    packconv.convolve(tone, scipy.signal.firwin(255, 0.1), "asym2", snr_db=40, backend="counting")
    assert 0 < sum(words) < len(words) / 8


@pytest.mark.parametrize(
    ("dtype", "floor"), [("f", 150), ("d", 400), ("d", np.inf), ("d", 10**400)]
)
def test_a_floor_out_of_reach_gives_full_precision(rng, dtype, floor):
    a, b = noise(rng, 9000, dtype), noise(rng, 100, dtype)
    assert_array_equal(packconv.convolve(a, b, snr_db=floor), packconv.convolve(a, b), strict=True)


@pytest.mark.parametrize("floor", [-np.inf, -5, 0])
def test_a_floor_may_be_low(rng, floor):
    a, b = noise(rng, 9000), noise(rng, 100)
    assert snr(packconv.convolve(a, b, snr_db=floor), np.convolve(a, b)) >= floor


@pytest.mark.parametrize("dtype", ["f", "F"])
@pytest.mark.parametrize("backend", ["native_fft", "native_direct", "scipy_fft", "scipy_direct"])
@pytest.mark.slow
def test_rounding_stays_well_inside_its_allowance(rng, backend, dtype):
    """Float32's true error is at most half of the bound that the floor relies on."""
    rough = 0
    for _ in range(150):
        signal, kernel = made_up_signal(rng, 12000), made_up_kernel(rng)
        if rng.random() < 0.3:  # a tone where the kernel is strongest
            signal = np.cos(
                np.abs(np.fft.rfft(kernel, 4096)).argmax() * np.pi / 2048 * np.arange(12000)
            )
        if dtype == "F":
            signal, kernel = signal * (0.8 + 0.6j), kernel * (0.28 - 0.96j)
        report = packconv.explain(signal, kernel, snr_db=10, packing="none", backend=backend)
        want = np.convolve(signal, kernel)
        for block in report.blocks:
            part = slice(block.start, block.stop)
            if block.scheme == "float32":
                assert snr(report.result[part], want[part]) >= block.floor_db + 6
                rough += 1
    assert rough > (1000 if "fft" in backend else 20)  # a direct core has longer blocks


@pytest.mark.parametrize("backend", ["native_direct", "scipy_direct"])
@pytest.mark.parametrize("dtype", ["d", "D"])
@pytest.mark.parametrize("taps", [8, 160, 1000])
def test_a_direct_cores_bound_holds_when_every_addition_rounds_one_way(backend, dtype, taps):
    """Each small tap is just under half of the last digit of the sum that it joins."""
    signal, small = np.ones(60000, dtype), np.full(taps - 1, 5.9e-8, dtype)
    if dtype == "D":
        signal, small = signal * (1 + 1j), small * (1 - 1j)
    for kernel in np.r_[small, 1], np.r_[1, small]:
        want = np.convolve(signal, kernel)
        for floor in range(80, 130, 4):
            report = packconv.explain(signal, kernel, backend=backend, snr_db=floor)
            assert snr(report.result, want) >= floor
            assert all(block.snr_db >= block.floor_db for block in report.blocks)


def test_a_direct_cores_bound_follows_the_one_norm(rng):
    """Its additions round with the partial sums, however the kernel cancels in the end."""
    signal, kernel = noise(rng, 50000), rng.choice([-1.0, 1.0], 4000)
    for backend, additions in ("native_direct", 160), ("scipy_direct", 2048):
        report = packconv.explain(signal, kernel, backend=backend, snr_db=0, packing="none")
        worst = additions * 2.0**-24 * np.abs(kernel).sum() / np.linalg.norm(kernel)
        rough = [block.floor_db for block in report.blocks if block.scheme == "float32"]
        assert 0 < np.median(rough) < -20 * np.log10(worst) + 1


@pytest.mark.parametrize("lengths", [(34, 66), (66, 34), (700, 2000)])
def test_a_floor_falls_back_to_the_same_bits_whichever_input_is_longer(rng, lengths):
    signal, kernel = (noise(rng, n, "f") for n in lengths)
    for call in (
        lambda **floor: packconv.Convolver(kernel, **floor)(signal),
        lambda **floor: packconv.correlate(signal, kernel, **floor),
    ):
        assert_array_equal(call(snr_db=135), call())
