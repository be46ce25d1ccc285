"""The kinds `filtered`, `modulated` and `tones`, against SciPy and against their definitions."""

import subprocess
import sys
import tomllib
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from gsstream import GSModel, InputError, NoiseGenerator, load_model, save_model
from gsstream.noise.composite.filter_design import minimum_phase_taps
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.composite.modulated import ModulatedModel
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.kinds.gaussian import GaussianModel
from gsstream.noise.kinds.tones import FADE, TonesModel
from gsstream.noise.normals import fill_normal, seeded_bits, seeded_state

RATE = 48_000
HISS = GaussianModel(gamma=0.5**0.5)
ONE = TonesModel(tones=[[0, 1, 0]])
IMPULSES = GSModel(alpha=1.5, gamma_g=1e-9, gamma_s=1, rho=0)
STEEP = [[0, 0], [23.4, -10], [46.9, -32], [70.3, -40], [300, -55], [5000, -60], [24_000, -80]]
ONE_SIDED = [[-20_000, -30], [-1000, -25], [2000, 6], [9000, -10]]
TWIN = SumModel(
    parts={
        "background": FilteredModel(
            source=ModulatedModel(source=HISS, deviation_db=[1], time_constant=[0.1]),
            response=STEEP,
        ),
        "bursts": FilteredModel(
            source=ModulatedModel(
                source=IMPULSES,
                deviation_db=[6, 4, 3],
                time_constant=[2e-4, 1e-3, 0.02],
                cycle=100.02,
                profile_db=[0, 9, 2],
                ceiling_db=20,
            ),
            response=ONE_SIDED,
            limit=300,
        ),
        "tones": TonesModel(tones=[[50, 0.1], [150, 0.2, 30]]),
    }
)
every_dtype = pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])


def generator(model, dtype="float64", seed=1, **more):
    return NoiseGenerator(model, seed=seed, dtype=dtype, rate=RATE, **more)


def at_index(noise, index):
    noise.set_state(noise.get_state() | {"index": index})
    return noise


def test_the_normal_variates_are_those_of_numpy():
    state, made = seeded_state(5, 0, 3), np.empty(300_000)
    fill_normal(state, made[:7])
    fill_normal(state, made[7:])
    assert_array_equal(made, np.random.Generator(seeded_bits(5, 0, 3)).standard_normal(len(made)))


@pytest.mark.parametrize(("response", "is_complex"), [(STEEP, False), (ONE_SIDED, True)])
def test_the_taps_have_the_response(response, is_complex):
    taps, (points, gains) = minimum_phase_taps(response, RATE, is_complex), np.array(response).T
    frequencies = np.array([*points, *np.linspace(points[0], 23_000, 300)])
    _, achieved = signal.freqz(taps, worN=frequencies, fs=RATE)
    assert_allclose(20 * np.log10(abs(achieved)), np.interp(frequencies, points, gains), atol=0.6)


def test_a_smooth_response_gets_a_short_filter_of_minimum_phase():
    taps = minimum_phase_taps([[0, 0], [8000, 3], [24_000, -12]], RATE, False)
    assert len(taps) <= 64
    assert abs(np.roots(taps)).max() < 1


@every_dtype
@pytest.mark.parametrize("response", [STEEP, ONE_SIDED])
def test_the_filter_is_a_convolution_from_before_sample_0(dtype, response):
    taps, source = minimum_phase_taps(response, RATE, "complex" in dtype), generator(HISS, dtype)
    past = source._engine.sampling.empty(len(taps) - 1)
    source._engine.fill(past, -len(past))
    x = np.concatenate([past, source.generate(70_000)])
    x *= np.minimum(1, 1.5 / abs(x))
    expected = signal.fftconvolve(x.astype(complex), taps, "valid")
    made = generator(FilteredModel(source=HISS, response=response, limit=1.5), dtype)
    assert_allclose(made.generate(70_000), expected, atol=50 * np.finfo(dtype).eps * expected.std())


def test_0_db_passes_the_source_unchanged():
    source = load_model("paper")
    flat = FilteredModel(source=source, response=[[0, 0], [100, 0]])
    assert_array_equal(
        NoiseGenerator(flat, seed=1).generate(5000), generator(source, "f4").generate(5000)
    )


def test_at_a_change_the_old_filter_rings_out_and_the_new_one_takes_over():
    old, new = (FilteredModel(source=HISS, response=r) for r in (STEEP, ONE_SIDED))
    noise, x = generator(old), generator(HISS).generate(30_000)
    noise.generate(20_001)
    noise.set_model(new.scaled(2))
    before = np.arange(len(x)) < 20_001
    expected = sum(
        signal.fftconvolve(part, minimum_phase_taps(response, RATE, False))[20_001:30_000]
        for part, response in ((x * before, STEEP), (2 * x * ~before, ONE_SIDED))
    )
    assert_allclose(noise.generate(9999), expected, atol=1e-12)


@pytest.mark.parametrize(
    "part",
    [FilteredModel(source=HISS, response=[[100, 0], [2000, -80]]), TonesModel(tones=[[50, 1]])],
)
def test_a_part_comes_and_goes_without_a_click(part):
    noise, pieces = generator(SumModel(parts={"floor": HISS.scaled(1e-9)})), []
    for change in [part, None] * 3:
        pieces.append(noise.generate(5003))
        noise.set_model(noise.model.replace(**{"parts.coming": change}))
    x, steady = np.concatenate(pieces), generator(part).generate(30_000)
    assert abs(np.diff(x, 2)).max() < 5 * abs(np.diff(steady, 2)).max()
    assert np.std(pieces[1]) > 0.5 * np.std(steady) > 1e5 * np.std(pieces[2][-500:])


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_cuts_threads_and_resumes_leave_a_changing_twin_as_it_is(dtype):
    changes = {
        70_001: {"parts.bursts.response": STEEP, "parts.tones.tones.0.0": 50.5},
        70_100: {"parts.bursts.source.cycle": 99.0, "parts.bursts.source.time_constant.0": 1e-5},
        90_000: {"parts.tones": None, "parts.bursts": None},
        90_010: {"parts.late": TWIN.parts["bursts"], "parts.hum": TWIN.parts["tones"]},
        150_000: {"parts.background.source.source": {"kind": "sas", "alpha": 1.9, "gamma": 1}},
    }

    def run(cuts, threads=1, resume=False):
        noise, pieces = generator(TWIN, dtype, threads=threads), []
        for end in sorted({*cuts, *changes, 400_000}):
            pieces.append(noise.generate(end - noise.index))
            if resume:
                state, noise = noise.get_state(), generator(HISS, dtype, 9, threads=threads)
                noise.set_state(state)
            noise.set_model(noise.model.replace(**changes.get(end, {})))
        return np.concatenate(pieces)

    whole, cuts = run([]), [1, 2, 70_002, *np.random.default_rng(1).integers(400_000, size=12)]
    assert_array_equal(run(cuts), whole)
    assert_array_equal(run(cuts, threads=2), whole)
    assert_array_equal(run(cuts, threads=2, resume=True), whole)


def test_the_first_sample_of_a_twin_has_the_stationary_law():
    source = ModulatedModel(source=HISS, deviation_db=[15], time_constant=[0.01])
    model = FilteredModel(source=source, response=[[0, 0], [300, -50]])
    first = [generator(model, "f4", seed).generate(1)[0] for seed in range(150)]
    later = generator(model, "f4", 150).generate(1_000_000)[::1000]
    assert stats.ks_2samp(np.abs(first), np.abs(later)).pvalue > 1e-3
    assert stats.ks_2samp(np.abs(first), np.abs(later) * 3).pvalue < 1e-3


def test_the_gain_is_a_sum_of_first_order_gaussian_processes():
    deviations, lengths, count = np.array([5, 3, 4]), np.array([2, 8, 300]), 1_000_000
    model = ModulatedModel(source=ONE, deviation_db=deviations, time_constant=lengths / RATE)
    level = 20 * np.log10(generator(model).generate(count))
    # Bartlett's bound on the standard error of a covariance
    error = np.sqrt(2 * np.outer(deviations**2, deviations**2 * lengths).sum() / count)
    for lag in (0, 1, 4, 8, 100, 300, 1000):
        covariance = level[lag:] @ level[: count - lag] / count
        assert covariance == pytest.approx(deviations**2 @ np.exp(-lag / lengths), abs=2 * error)
    assert stats.kstest(level[::1000] / np.hypot.reduce(deviations), "norm").pvalue > 1e-3


@pytest.mark.parametrize("cycle", [0.7, 100.02])
def test_the_profile_keeps_its_phase_for_weeks_under_the_ceiling(cycle):
    profile, start = [0, 12, -6, 3], 10**13
    model = ModulatedModel(source=ONE, cycle=cycle, profile_db=profile, ceiling_db=10)
    phases = float(Fraction(cycle) * start / RATE % 1) + cycle * np.arange(RATE) / RATE
    gain = 10 ** (np.interp(phases * 4, range(4), profile, period=4) / 10)
    made = at_index(generator(model), start).generate(RATE)
    assert_allclose(20 * np.log10(made), -10 * np.log10(1 / gain + 0.1), atol=0.051)


def test_the_cycle_goes_on_from_its_phase_at_a_change():
    noise = generator(ModulatedModel(source=ONE, cycle=100, profile_db=[0, 40]))
    noise.generate(RATE + 120)  # A quarter of a cycle
    noise.set_model(noise.model.replace(cycle=150))
    assert_allclose(20 * np.log10(noise.generate(81)[[0, 80]]), [20, 40], atol=1e-6)


def test_the_background_is_that_at_the_median_gain():
    model = TWIN.parts["bursts"].source.replace(source=ONE, time_constant=[1e-5] * 3, ceiling_db=6)
    gains = generator(model).generate(200_000) ** 2
    share = np.mean(gains < model.background_power / ONE.background_power)
    assert share == pytest.approx(0.5, abs=4 * 0.5 / len(gains) ** 0.5)


@every_dtype
def test_many_tones_keep_their_phases_for_weeks(dtype):
    tones = np.random.default_rng(1).uniform([-24_000, 0, 0], [24_000, 1, 360], (255, 3))
    for start in (0, 10**13 + 77):
        turns = np.array([float(Fraction(f) * start / RATE % 1) for f in tones[:, 0]])
        turns = turns + tones[:, 2] / 360 + np.outer(np.arange(600), tones[:, 0]) / RATE
        expected = np.exp(2j * np.pi * turns) @ tones[:, 1]
        made = at_index(generator(TonesModel(tones=tones), dtype), start).generate(600)
        assert_allclose(made, expected if "complex" in dtype else expected.real, atol=1e-4)


def test_a_tone_goes_on_from_its_phase_and_a_change_fades_in():
    noise = generator(TonesModel(tones=[[100, 1]]), complex)
    before = noise.generate(12_345)
    noise.set_model(TonesModel(tones=[[9000, 0], [103, 2]]))
    after = noise.generate(1000)
    turned = np.exp(2j * np.pi * (100 + 103 * np.arange(1000)) / RATE)
    assert_allclose(after[FADE:], 2 * before[-1] * turned[FADE:], 1e-9)
    assert abs(np.diff([before[-1], *after])).max() < 1.01 * 2 * 2 * np.pi * 103 / RATE


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_background_in_a_band_is_the_power_measured_there(is_complex):
    source = SumModel(parts=[HISS, TonesModel(tones=[[-3000, 1]])])
    inner = FilteredModel(source=source, response=ONE_SIDED)
    model = FilteredModel(source=inner, response=[[1000, 0], [12_000, 9]])
    x = generator(model, complex if is_complex else float).generate(400_000)
    frequencies, powers = signal.periodogram(x, RATE, "hann", detrend=False)
    for low, high in [(500, 2500), (2500, 7000), (7000, 24_000), (-5000, 300)]:
        inside = powers[(low <= frequencies) & (frequencies < high)]
        measured = inside.sum() * RATE / len(x) / (1 + is_complex)
        stated = model.background_in_band(low, high, RATE, is_complex)
        assert stated == pytest.approx(measured, rel=0.03 + 6 / len(inside) ** 0.5)


def test_a_twin_is_saved_in_short_rows(tmp_path):
    response = [[100.0 * n, -n / 2] for n in range(100)]
    model, path = TWIN.replace(**{"parts.bursts.response": response}), tmp_path / "twin.toml"
    save_model(model, path, rate=RATE, notes={"site": "pier", "depths": [1.0, 2]})
    text = path.read_text()
    assert load_model(path) == model
    assert tomllib.loads(text)["notes"]["site"] == "pier"
    assert "[1200, -6], [1300, -6.5]," in text
    assert len(text) < 3000
    assert max(map(len, text.splitlines())) <= 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parts.bursts.response": [[5, 0], [5, 1]]}, "must rise"),
        ({"parts.bursts.response": [0, 1]}, r"pair \[Hz, dB\]"),
        ({"parts.bursts.source.deviation_db": [1]}, "of one length"),
        ({"parts.bursts.source.cycle": None}, "needs cycle"),
        ({"parts.bursts.source.cycle": 30_000}, "too fast"),
        ({"parts.tones.tones": [[30_000, 1]]}, "beyond half the rate"),
        ({"parts.tones.tones": [[1, 1]] * 257}, "0 to 256"),
    ],
)
def test_a_bad_change_is_refused_and_leaves_the_stream_alone(change, message):
    noise = generator(TWIN)
    with pytest.raises(InputError, match=message):
        noise.set_model(TWIN.scaled(2).replace(**change))
    assert_array_equal(noise.generate(10), generator(TWIN).generate(10))


@pytest.mark.parametrize("seed", [0, 5, 2**32, 2**64 - 1])
@pytest.mark.parametrize("position", [0, 3, 2**32 - 1, 2**32, -1])
def test_a_generator_is_seeded_as_numpy_would(seed, position):
    expected = seeded_bits(seed, 2, position).state["state"]["state"]
    assert_array_equal(seeded_state(seed, 2, position), expected)


@every_dtype
@pytest.mark.parametrize("gamma_s", [1, 1e38])
def test_white_student_noise_is_that_of_the_general_recursion(dtype, gamma_s):
    model, cuts = IMPULSES.replace(gamma_s=gamma_s), [1, 7, 512, 3000]
    direct, general = (generator(model, dtype, threads=threads) for threads in (1, 2))
    for noise in direct, general:
        noise.set_model(model.replace(rho=0.5, correlation=[1, 0.5]))
        noise.generate(3)
        noise.set_model(model)
    for count in cuts:
        assert_array_equal(direct.generate(count), general.generate(count))
        assert_array_equal(*(noise.get_state()["engine"]["past"] for noise in (direct, general)))
    assert direct.overflows == general.overflows
    assert (direct.overflows > 0) == (gamma_s > 1 and dtype in ("float32", "complex64"))


def test_a_filter_with_batches_on_order_lets_the_process_end_quietly():
    program = "from gsstream import *; model = load_model('sferics-twin')\n"
    program += "NoiseGenerator(model, threads=2).generate(100_000)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert not done.stderr
