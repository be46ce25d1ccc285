"""Pulse trains that NumPy writes out, fitted back; and the error behind a blanker."""

import numpy as np
import pytest
from scipy import ndimage, signal

from gsstream import NoiseGenerator, fit_twin, read_recording
from gsstream.estimation.twin.repetition import find_repetition
from gsstream.estimation.twin.trains.part import TrainPart
from gsstream.measure.blanking import BlankedCounter
from tests.twin.reference import sorted_error


def ring(samples, decay=4.0):
    """A resonance at 0.2 cycles a sample, as a complex pulse."""
    time = np.maximum(samples, 0) / decay
    return np.exp(-time + 0.4j * np.pi * samples) * -np.expm1(-4 * time)


def recording(count, times, gains, is_complex, seed=1):
    x = np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]
    places = times.astype(int)[:, None] + np.arange(40)
    np.add.at(x, places, gains[:, None] * ring(places - times[:, None]))
    return x.astype(np.complex64) if is_complex else x.real.astype(np.float32)


def train(count, period, size, rng, jitter=0, spread_db=0, group=(0,), random_phase=False):
    starts = np.arange(0.3 * period, count - period / 2 - 200, period)
    times = np.add.outer(starts + rng.uniform(-jitter, jitter, len(starts)), group).ravel()
    phases = 2j * np.pi * rng.random(len(times)) * random_phase
    return times, size * 10 ** (rng.normal(0, spread_db, len(times)) / 20) * np.exp(phases)


def fitted(x, rate):
    trains = find_repetition(x, rate).trains
    return [TrainPart.of("pulses", each).model(rate, None) for each in trains]


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("rate", "count", "hertz", "size", "law"),
    [
        (8000, 200_000, 0.9, 100, {"jitter": 80, "spread_db": 1}),
        (48_000, 150_000, 33.3, 60, {"jitter": 40, "spread_db": 3, "random_phase": True}),
        (48_000, 150_000, 41, 60, {"group": (0, 60, 150), "random_phase": True}),
        (2e6, 60_000, 65_000, 25, {}),
    ],
    ids=["fence", "ignition", "groups", "supply"],
)
def test_a_known_train_is_fitted_back(rate, count, hertz, size, law, is_complex):
    times, gains = train(count, rate / hertz, size, np.random.default_rng(2), **law)
    x = recording(count, times, gains, is_complex)
    (model,) = fitted(x, rate)
    # Four standard errors of each estimate, and a little since these pulses are not band-limited
    n, jitter, spread_db = len(times), law.get("jitter", 0), law.get("spread_db", 0)
    assert model.period * rate == pytest.approx(rate / hertz, abs=8 * (jitter + 0.1) / n**1.5)
    assert model.jitter * rate == pytest.approx(jitter, abs=3 * jitter / n**0.5 + 0.3)
    assert model.spread_db == pytest.approx(spread_db, abs=3 * spread_db / n**0.5 + 0.3)
    assert model.phase == ("random" if "random_phase" in law else "fixed")
    assert [row[0] * rate for row in model.pulses] == pytest.approx(law.get("group", [0]), abs=0.1)
    # The same train without its chance has the spectrum of the true one.
    steady = model.replace(jitter=0, spread_db=0, phase="fixed", period=40 / rate, group=None)
    made = NoiseGenerator(steady, seed=1, rate=rate, dtype=x.dtype).generate(40)
    true = size * ring(np.arange(40) + 0.5)
    made, true = (np.abs(np.fft.fft(y)) for y in (made, true if is_complex else true.real))
    assert np.linalg.norm(made - true) < (0.1 + 0.6 * spread_db / n**0.5) * np.linalg.norm(true)


def test_two_trains_are_told_apart_through_gaps():
    rng, count = np.random.default_rng(3), 200_000
    slow, fast = train(count, 16_000 / 3.1, 150, rng), train(count, 16_000 / 57.3, 30, rng)
    x = recording(count, *map(np.concatenate, zip(slow, fast, strict=True)), False)
    for start in rng.integers(count, size=20):
        x[start : start + rng.integers(6000)] = np.nan
    first, second = fitted(x, 16_000)
    assert (1 / first.period, 1 / second.period) == pytest.approx((3.1, 57.3), rel=1e-4)
    assert first.amplitude / second.amplitude == pytest.approx(5, rel=0.1)


def test_random_times_make_a_train_only_of_pulses_that_are_alike():
    rng, count = np.random.default_rng(4), 200_000
    times = rng.uniform(0, count - 100, 200)
    (model,) = fitted(recording(count, times, rng.choice([-60, 60], 200), False), 8000)
    assert (model.timing, model.phase) == ("random", "random-sign")
    assert model.period == pytest.approx(count / 8000 / 200, rel=0.1)
    on = np.convolve(np.bincount(times.astype(int), minlength=count), np.ones(20), "same")
    assert not fitted((rng.normal(size=count) * (1 + 30 * on)).astype(np.float32), 8000)
    assert not fitted(rng.standard_t(1.2, count).astype(np.float32), 8000)


def blanked(x):
    return x * ~ndimage.maximum_filter1d(np.abs(x) > 3 * np.median(np.abs(x)) / 0.6745, 3)


def test_blanked_levels_are_those_of_a_plain_blanker_and_clipper():
    x = recording(100_000, *train(100_000, 90, 30, np.random.default_rng(5), jitter=20), False)
    levels, limit = BlankedCounter.of(x).levels(), 1.5 * np.median(np.abs(x)) / 0.6745
    for packet, y in ((0, blanked(x)), (5, np.clip(x, -limit, limit))):
        rows = levels.rows
        here = (rows["packet"] == packet) & (rows["loss"] == 0.1)
        frames = np.lib.stride_tricks.sliding_window_view(y / np.mean(y == x), 32)[::16]
        power = np.abs(np.fft.rfft(frames * signal.get_window("hann", 32))[:, 1:-1]) ** 2
        expected = 10 * np.log10(np.quantile(power, 0.9, axis=0))
        assert levels.level_db[here] == pytest.approx(expected, abs=0.1)


@pytest.mark.usefixtures("hurried")
def test_a_twin_takes_the_train_and_a_blanker_gains_as_much_on_it():
    pulses = train(100_000, 400, 40, np.random.default_rng(6), jitter=5, random_phase=True)
    x = recording(100_000, *pulses, False)
    twin = fit_twin(x, rate=8000)
    made = NoiseGenerator(twin.model, seed=1).generate(300_000)
    assert twin.model.parts["pulses"].kind == "pulse-train"
    assert twin.to_dict()["periods"][0]["frequency_hz"] == pytest.approx(20, rel=1e-3)
    assert twin.to_dict()["cycle"] is None
    assert max(sorted_error(x, made)[0], twin.blanker_error.mean) < 0.4
    gains = [10 * np.log10(y.var() / blanked(y).var()) for y in (x, made)]
    assert gains[1] == pytest.approx(gains[0], abs=0.3)


@pytest.mark.usefixtures("hurried")
def test_the_groups_of_eloran_keep_their_rhythm(recordings):
    x, rate = read_recording(recordings / "man_made/lf_eloran_qatar_iq.wav")
    twin = fit_twin(x, rate)
    pulses = twin.model.parts["pulses"]
    assert 1 / pulses.period == pytest.approx(11.32, rel=0.002)
    assert np.diff([row[0] for row in pulses.group[:8]]) == pytest.approx(1e-3, rel=0.01)
    made = NoiseGenerator(twin.model, seed=1, dtype=x.dtype).generate(400_000)
    assert np.all(np.less(sorted_error(x, made), (0.7, 2)))
