"""The kind `pulse-train`, against pulses that are written out in time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from gsstream import InputError, NoiseGenerator, PulseTrainModel

# A Gaussian pulse on a carrier has a Gaussian spectrum.
SIGMA, CARRIER = 2e-4, 4000
HERTZ = np.linspace(0, 8000, 81)
GAINS = -20 / np.log(10) * 2 * (np.pi * SIGMA * (HERTZ - CARRIER)) ** 2
TRAIN = PulseTrainModel(shape=np.transpose([HERTZ, GAINS]), width="6ms", period="1/97", delay="3ms")


def noise(model, seconds, rate=48_000, dtype="float64", **options):
    generator = NoiseGenerator(model, seed=1, rate=rate, dtype=dtype, **options)
    return generator.generate(round(seconds * rate))


def written_out(times, gains, seconds, rate):
    apart = np.arange(round(seconds * rate))[:, None] / rate - times
    return np.exp(-0.5 * (apart / SIGMA) ** 2 + 2j * np.pi * CARRIER * apart) @ gains


def peaks(model, seconds=20):
    z = signal.hilbert(noise(model, seconds))
    places, _ = signal.find_peaks(np.abs(z), height=0.02, distance=20)
    return places / 48_000, z[places]


@pytest.mark.parametrize("rate", [17_000, 44_100, 1e6])
def test_groups_fall_between_samples_with_their_levels_and_phases(rate):
    model = TRAIN.replace(amplitude=3, phase_step=50, group=[[0, 0], ["1.5ms", -6.02, 90]])
    numbers = np.arange(-1, 6)
    times = np.add.outer(0.003 + numbers / 97, [0, 0.0015]).ravel()
    gains = 3 * np.outer(np.exp(1j * np.radians(50) * numbers), [1, 0.5j]).ravel()
    expected = written_out(times, gains, 0.05, rate)
    assert_allclose(noise(model, 0.05, rate), expected.real, atol=0.06)
    # A negative frequency makes the shape that of a complex pulse.
    one_sided = model.replace(shape=[[-100, -200], *model.shape])
    assert_allclose(noise(one_sided, 0.05, rate, "complex128"), expected, atol=0.06)


def test_each_rail_has_a_real_pulse():
    x = noise(TRAIN, 0.05, dtype="complex128")
    assert_allclose([x.real, x.imag], [noise(TRAIN, 0.05)] * 2, atol=1e-12)


def test_a_low_rate_gets_the_part_in_its_band_and_no_alias():
    wide = TRAIN.replace(
        shape=[[0, -40], [500, 0], [1000, -60], [3000, -60], [3500, 0], [4000, -60]]
    )
    wide = wide.replace(width="40ms", period="50ms")
    expected = signal.resample_poly(noise(wide, 0.5), 1, 12)
    assert_allclose(noise(wide, 0.5, 4000)[50:-50], expected[50:-50], atol=0.01)


def test_jitter_and_spread_have_their_laws():
    times, values = peaks(TRAIN.replace(jitter="1ms", spread_db=4, phase="random"))
    shifts = times - 0.003 - np.arange(len(times)) / 97
    for sample, law, wrong in (
        (shifts, stats.uniform(-1e-3, 2e-3), stats.norm(0, 1e-3 / 3**0.5)),
        (20 * np.log10(np.abs(values)), stats.norm(0, 4), stats.norm(0, 3)),
        (np.angle(values), stats.uniform(-np.pi, 2 * np.pi), stats.norm(0, 1)),
    ):
        assert stats.kstest(sample, law.cdf).pvalue > 1e-3 > stats.kstest(sample, wrong.cdf).pvalue
    limited = peaks(TRAIN.replace(spread_db=10, ceiling_db=6))[1]
    assert 1.9 < np.abs(limited).max() < 2


def test_random_times_are_poisson_and_random_signs_keep_the_shape():
    times, values = peaks(TRAIN.replace(timing="random", period=0.05, phase="random-sign"))
    assert stats.kstest(np.diff(times), stats.expon(0, 0.05).cdf).pvalue > 1e-3
    assert np.mean(values.real > 0.9) == pytest.approx(0.5, abs=0.1)
    assert np.mean(values.real < -0.9) == pytest.approx(0.5, abs=0.1)


def test_channels_share_the_pulses_but_not_a_random_phase():
    z = signal.hilbert(noise(TRAIN.replace(spread_db=3, phase="random"), 5, channels=2), axis=0)
    assert_allclose(*np.abs(z[999:-999]).T, atol=0.01)
    assert abs(np.corrcoef(z.real.T)[0, 1]) < 0.15


def test_a_dense_train_is_the_same_across_its_batches_and_far_from_sample_0():
    model = PulseTrainModel(shape=[[0, -20], [3e5, 0], [9e5, -30]], width="20us", period="1/50000")
    generator = NoiseGenerator(model, seed=1, rate=2e6, dtype="float64")
    x = generator.generate(400_000).reshape(-1, 40)
    assert_array_equal(x, np.broadcast_to(x[0], x.shape))
    generator.set_state(generator.get_state() | {"index": 40 * 10**15})
    assert_array_equal(generator.generate(40), x[0])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"shape": [[2, 0], [1, 0]]}, "must rise"),
        ({"shape": [[0, 0], [1]]}, r"shape\[1\] must be"),
        ({"shape": [[3e4, 0], [4e4, 0]]}, "outside the band"),
        ({"width": 1}, "2,048 cycles"),
        ({"period": "1us", "delay": 0}, "would overlap"),
        ({"group": [[1, 0]]}, "at most period"),
        ({"timing": "random", "jitter": "1ms"}, "periodic timing"),
    ],
)
def test_what_cannot_be_made_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        noise(TRAIN.replace(**change), 0.01)
