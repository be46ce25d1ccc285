"""The standard patterns, measured in the samples that come out."""

import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from gsstream import Injector, InputError, NoiseGenerator, inject, load_model
from gsstream.noise.composite.filtered import FilteredModel
from gsstream.noise.kinds.pulses import PulsesModel

WEEKS = 6 * 7 * 86_400


def samples(model, rate, count, index=0, seed=1, **settings):
    noise = NoiseGenerator(model, seed=seed, rate=rate, **settings)
    noise.set_state({**noise.get_state(), "index": index})
    return noise.generate(count)


def runs(x):
    """The first sample and the length of each run of noise."""
    edges = np.flatnonzero(np.diff(x != 0, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


def assert_uniform(values, low, high):
    """Values that were rounded to whole samples, where the law spans many."""
    assert low - 1 <= values.min() <= values.max() <= high + 1
    spread = values + np.random.default_rng(1).uniform(-0.5, 0.5, len(values))
    assert stats.kstest(spread, stats.uniform(low, high - low).cdf).pvalue > 1e-3
    assert stats.kstest(spread, stats.uniform(low, 1.3 * (high - low)).cdf).pvalue < 1e-3


@pytest.mark.parametrize("hertz", [100, 120])
@pytest.mark.parametrize("rate", [44_100, 48_000, Fraction(64_000_000, 7), Fraction(123_457, 10)])
@pytest.mark.parametrize("seconds", [0, WEEKS, 30 * 365 * 86_400])
def test_rein_covers_exactly_the_samples_in_its_pulses(hertz, rate, seconds):
    index, count, expected = math.floor(seconds * rate), math.floor(rate / 10), []
    for period in range(hertz // 10):
        start = seconds + Fraction(period, hertz)
        expected += range(math.ceil(start * rate), math.ceil((start + Fraction(1, 10_000)) * rate))
    x = samples(load_model(f"rein-{hertz}hz"), float(rate), count, index)
    assert (index + np.flatnonzero(x)).tolist() == expected


@pytest.mark.parametrize(
    ("test", "count", "spacing_us"),
    [(1, 1, None), (2, 2, (1.5, 45)), (3, 4, (15, 35)), (4, 12, (10, 15)), (5, 20, (1, 2)),
     (6, 40, (0.5, 1))],
)  # fmt: skip
def test_the_dvbt_patterns(test, count, spacing_us):
    rate, bursts = {1: (8e6, 3), 2: (4e6, 200), 3: (4e6, 80), 4: (8e6, 25)}.get(test, (80e6, 12))
    frame = int(rate / 100)
    noise = NoiseGenerator(load_model(f"dvbt-{test}"), seed=1, rate=rate)
    found = [runs(noise.generate(frame)) for _ in range(bursts)]
    starts, widths = np.array(found).transpose(1, 0, 2)
    assert starts.shape[1] == count
    assert not starts[:, 0].any()
    assert np.all(widths == rate * 0.25e-6)
    if spacing_us:
        assert_uniform(np.diff(starts).ravel(), *np.multiply(spacing_us, rate / 1e6))


def test_pein_comes_at_random_with_random_widths():
    starts, widths = runs(samples(load_model("pein").replace(period=2), 8000, 8_000_000, WEEKS))
    assert stats.kstest(np.diff(starts) / 8000, stats.expon(scale=2).cdf).pvalue > 1e-3
    assert stats.kstest(np.diff(starts) / 8000, stats.expon(scale=3).cdf).pvalue < 1e-3
    assert np.mean(widths > 81) < 0.01  # A few overlap.
    assert_uniform(widths[widths <= 81], 8, 80)


def test_bursts_that_overlap_merge_and_keep_their_level():
    x = samples(PulsesModel(width=0.01, period=0.01, timing="random", sigma=3), 1000, 500_000)
    assert np.mean(x != 0) == pytest.approx(1 - math.exp(-1), abs=4 * 0.5 / math.sqrt(50_000))
    assert stats.kstest(x[x != 0], stats.norm(scale=3).cdf).pvalue > 1e-3


def test_jitter_does_not_add_up():
    starts, widths = runs(samples(load_model("electric-fence"), 5000, 3_000_000, WEEKS * 5000))
    assert_uniform(starts - (3000 + 6000 * np.arange(500)), -50, 50)
    assert np.all(widths == 1)


def test_the_times_are_the_same_at_any_rate():
    model = load_model("pulses").replace(background_sigma=0, timing="random", jitter=0)
    assert_array_equal(samples(model, 8000, 8000) != 0, samples(model, 48_000, 48_000)[::6] != 0)


def test_shine_comes_once_after_each_change_of_its_timing():
    shine, noise = load_model("shine"), NoiseGenerator(load_model("gaussian"), seed=1, rate=1000)
    noise.generate(5000)
    noise.set_model(shine)
    head = noise.generate(1050)
    resumed = NoiseGenerator(shine, seed=0)
    resumed.set_state(noise.get_state())
    resumed.set_model(shine.scaled(2))
    assert_array_equal(runs(np.append(head, resumed.generate(300_000))), [[1000], [100]])
    resumed.set_model(shine.replace(delay="20ms"))
    assert_array_equal(runs(resumed.generate(3000)), [[20], [100]])


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_the_ratio_counts_the_power_while_a_pulse_is_on(dtype):
    ones = np.ones(1_000_000, dtype)
    noise = inject(ones, load_model("rein-100hz"), seed=1, snr_db=6, rate=100_000) - ones
    on = np.abs(noise.reshape(-1, 1000)[:, :10]) ** 2
    assert on.mean() == pytest.approx(10**-0.6, rel=4 * np.sqrt(2 / on.size))


def test_the_burst_log_tells_filtered_pulses_apart():
    model = FilteredModel(source=load_model("rein-100hz"), response=[[0, 0], [50_000, -20]])
    injector = Injector(model, seed=1, snr_db=0, signal_power=1, rate=100_000)
    injector.log_bursts()
    injector.process(np.zeros(20_000, np.float32))
    starts = {burst.start for burst in injector.take_bursts(final=True)}
    assert starts >= set(range(0, 20_000, 1000))


def test_a_background_adds_on_top():
    x = samples(PulsesModel(width=0.3, sigma=4, background_sigma=3), 100, 100_000).reshape(-1, 100)
    for part, deviation in ((x[:, :30], 5), (x[:, 30:], 3)):
        assert stats.kstest(part.ravel(), stats.norm(scale=deviation).cdf).pvalue > 1e-3


def test_channels_share_the_pulses_and_not_their_values():
    model = load_model("pein").replace(period=0.05)
    x = samples(model, 8000, 200_000, channels=3, dtype="complex64")
    on = samples(model, 8000, 200_000) != 0
    assert_array_equal(x != 0, np.tile(on[:, None], 3))
    assert_allclose(np.cov(x[on].view("f4").T), np.eye(6), atol=4 * np.sqrt(2 / on.sum()))


@pytest.mark.parametrize(
    ("preset", "changes", "rate", "cause"),
    [
        ("dvbt-1", {}, 2e6, "pulses of 2.5e-07 s need a sample rate of at least 4,000,000 Hz"),
        ("rein-120hz", {}, 8000, "at least 10,000 Hz"),
        ("katayama", {}, 48_000, "spike of 1.58e-05 s .* at least 63,4"),
        ("pulses", {"spacing": "260us"}, 48_000, "gaps between pulses .* 100,000 Hz"),
        ("pulses", {"spacing": "100us"}, 48_000, "too little for a width"),
        ("pulses", {"count": 40}, 48_000, "more than period=0.02"),
        ("pulses", {"width": "2ms:1ms"}, 48_000, "the least and the most"),
        ("pein", {"count": 2}, 48_000, "needs spacing"),
        ("pein", {"jitter": 0.1}, 48_000, "jitter is for periodic"),
    ],
)
def test_a_pattern_that_cannot_be_made_is_refused(preset, changes, rate, cause):
    with pytest.raises(InputError, match=cause):
        samples(load_model(preset).replace(**changes), rate, 1)


def katayama_variance(t):
    terms = ((0.23, 0, 0), (1.38, 1.91, -6), (7.17, 1.57e5, -35))
    return sum(a * np.abs(np.sin(120 * np.pi * t + np.radians(p))) ** n for a, n, p in terms)


@pytest.mark.parametrize("seconds", [0, WEEKS])
def test_katayamas_variance_follows_the_formula_spike_and_all(seconds):
    model, rate = load_model("katayama").source, 1_000_000
    flat = model.replace(weight=[1], exponent=[0], phase_deg=[0])
    x, unit = (samples(m, rate, 40_000, seconds * rate, dtype="float64") for m in (model, flat))
    assert stats.kstest(unit, stats.norm.cdf).pvalue > 1e-3
    assert_allclose((x / unit) ** 2, katayama_variance(np.arange(40_000) / rate), rtol=1e-3)


def test_katayamas_spectrum_and_its_spike_after_the_filter():
    x = samples(load_model("katayama"), 1e6, 2_000_000)
    frequencies, density = signal.welch(x, 1e6, nperseg=64, detrend=False)
    assert np.polyfit(frequencies[2:-2], np.log(density[2:-2]), 1)[0] == pytest.approx(
        -1.2e-5, 0.02
    )
    expected = katayama_variance(np.arange(25_000) / 1e6)
    assert x.var() == pytest.approx(expected.mean(), rel=0.02)
    spike = expected > 5
    folded = np.mean(x.reshape(-1, 25_000) ** 2, axis=0)
    assert folded[spike].mean() == pytest.approx(expected[spike].mean(), rel=0.25)
