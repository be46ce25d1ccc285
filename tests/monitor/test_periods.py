"""The periods that a meter reports, on pulses that NumPy places and on recordings."""

import numpy as np
import pytest

from gsstream import NoiseMeter, measure_noise, read_recording
from gsstream.measure.power_series import PowerSeries


def hiss(count, is_complex=False, seed=1):
    x = np.random.default_rng(seed).normal(size=(count, 2))
    return x @ [1, 1j] if is_complex else x[:, 0]


def pulses(count, period, size, jitter=0.0):
    """A short ring every `period` samples, moved by up to ± `jitter` of them."""
    rng, x = np.random.default_rng(2), np.zeros(count)
    times = np.arange(0.4 * period, count - period / 2, period)
    x[np.rint(times + rng.uniform(-jitter, jitter, len(times))).astype(int)] = size
    return np.convolve(x, [1, -0.6, 0.2])[:count]


def frequencies(found):
    return sorted(period.frequency for period in found.periods)


@pytest.mark.parametrize(
    ("frequency", "rate", "seconds", "size", "jitter"),
    [
        (0.5, 4000, 20, 60, 0),
        (0.9, 16_000, 12, 100, 0.01),
        (25, 48_000, 2, 20, 1e-3),  # Its fourth harmonic would pass for the mains.
        (200, 48_000, 2, 20, 0),  # Its harmonics are those of the mains.
        (741, 48_000, 6, 10, 0),  # Nearly one pulse in each longer cell must not alias.
        (4790, 48_000, 1, 8, 0),
        (65_000, 2e6, 0.1, 10, 0),
    ],
)
@pytest.mark.parametrize("is_complex", [False, True])
def test_any_period_is_found_and_is_not_the_mains(
    frequency, rate, seconds, size, jitter, is_complex
):
    count = int(seconds * rate)
    x = hiss(count, is_complex) + pulses(count, rate / frequency, size, jitter * rate)
    found = measure_noise(x, rate=rate)
    assert frequencies(found) == pytest.approx([frequency], rel=0.002)
    assert found.mains is None


@pytest.mark.parametrize("pair", [(17.3, 41.9), (1, 100)])
def test_two_unrelated_periods_are_found(pair):
    rate, count = 16_000, 200_000
    x = hiss(count) + sum(pulses(count, rate / f, 100 / f**0.4) for f in pair)
    found = measure_noise(x, rate=rate)
    assert frequencies(found) == pytest.approx(pair, rel=0.002)
    assert (found.mains and found.mains.frequency) == pytest.approx(100 if 100 in pair else None)


def test_the_depth_is_that_of_the_gain_and_gaps_keep_the_phase():
    rate, rng = 8000, np.random.default_rng(3)
    x = hiss(20 * rate) * 10 ** (np.cos(2 * np.pi * 7 / rate * np.arange(20 * rate)) * 4 / 20)
    for start in rng.integers(len(x), size=30):
        x[start : start + rng.integers(6000)] = np.nan
    meter = NoiseMeter(rate=rate)
    meter.update(x[:70_000])
    meter.gap(10_571)  # half a cycle more than a whole number
    meter.update(x[80_571:])
    (period,) = meter.measurements().periods
    assert period.frequency == pytest.approx(7, rel=0.002)
    assert period.depth_db == pytest.approx(8, abs=1)


def test_a_source_that_stops_keeps_its_frequency():
    x = hiss(32_000) + np.append(pulses(16_000, 8000 / 62, 30), np.zeros(16_000))
    series = PowerSeries()
    series.update(x, 8000, hum=True)
    (cycle,) = series.cycles(8000, len(x)).periods
    assert cycle.frequency == pytest.approx(62, rel=0.001)


def test_none_is_invented_in_random_impulses_or_in_signals():
    rate, count, rng = 16_000, 160_000, np.random.default_rng(4)
    turns = 2 * np.pi / rate * np.arange(count)
    keyed = np.sign(hiss(count // 16, seed=5)).repeat(16) * np.cos(1234 * turns)
    for added in (
        *(100 * (rng.random(count) < few / count) for few in (5, 8, 15, 200)),
        3 * (np.cos(1000 * turns) + np.cos(1500 * turns)),
        3 * (np.cos(1000 * turns) + np.cos(1007 * turns)),
        5 * keyed,
    ):
        assert measure_noise(hiss(count) + added, rate=rate).periods == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("man_made/lf_eloran_qatar_iq.wav", [11.32]),
        ("man_made/rfi_light_dimmer.wav", [120.3]),
        ("shrimp_graysreef_gr01.wav", []),
        ("vlf_sferics_a.wav", []),
    ],
)
def test_recordings(recordings, name, expected):
    x, rate = read_recording(recordings / name)
    assert frequencies(measure_noise(x, rate=rate)) == pytest.approx(expected, rel=0.002)
