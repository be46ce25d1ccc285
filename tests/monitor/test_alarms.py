"""The change alarm on noise that wanders, and on changes of spectrum."""

import numpy as np
import pytest
from scipy import signal

from gsstream import NoiseGenerator, load_model
from gsstream.monitor.alarm import wander
from gsstream.monitor.alarm.detector import ChangeDetector

STEP = 1_000_000
TIME_CONSTANT = 32_768


def white(count, seed):
    return np.random.default_rng(seed).standard_normal(count)


def slow_gain(count, deviation_db, seed):
    """A first-order Gaussian process in dB, held for 64 samples at a time."""
    keep = np.exp(-64 / TIME_CONSTANT)
    steps = white(count // 64 + 1, seed)
    level, _ = signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], steps[1:], zi=steps[:1])
    return np.repeat(10 ** (deviation_db * level / 20), 64)


def alarms(x):
    detector = ChangeDetector()
    detector.update(x, 0)
    return detector.alarms


@pytest.mark.parametrize("seed", range(2))
def test_a_slow_gain_under_a_mains_cycle_raises_no_alarm(seed):
    count = 2**22
    gain = slow_gain(count, 10, seed) * np.where(np.arange(count) % 24_000 < 6000, 1, 0.1)
    assert alarms(white(count, 10 + seed) + gain * white(count, 20 + seed)) == []


@pytest.mark.parametrize("deviation_db", [0, 10])
def test_a_notch_under_a_red_background_raises_one(deviation_db):
    """It leaves the level and the correlations as they were."""
    x = signal.lfilter([1], [1, -0.98], white(2 * STEP, 1))
    x[STEP:] = signal.lfilter(*signal.butter(2, [0.6, 0.7], "bandstop"), x)[STEP:]
    (alarm,) = alarms(x * slow_gain(2 * STEP, deviation_db, 2))
    assert 0 < alarm - STEP < 40_000


def test_a_step_that_is_small_beside_the_slow_gain_is_found_later():
    x = white(3 * STEP, 1) * slow_gain(3 * STEP, 3, 2)
    x[STEP:] *= 10 ** (15 / 20)
    (alarm,) = alarms(x)
    assert 100_000 < alarm - STEP < STEP


def test_cuts_and_missing_samples_do_not_move_an_alarm():
    x = (white(4 * STEP, 1).view(complex)) * slow_gain(2 * STEP, 3, 2)
    x[STEP:] *= 10
    detector, cuts = ChangeDetector(), [0, 1, 2047, 2049, 70_001, STEP + 10_000, STEP + 10_001]
    for index, piece in zip([0, *cuts], np.split(x, cuts), strict=True):
        detector.update(piece, index)
    assert detector.alarms == alarms(x) != []
    assert alarms(np.insert(x, 5000, np.full(777, np.nan))) == [detector.alarms[0] + 777]


@pytest.mark.parametrize("seed", [6, 40, 63])
def test_an_early_train_of_sferics_raises_none(seed, monkeypatch):
    x = NoiseGenerator(load_model("sferics-twin"), seed=seed).generate(150_000).astype(float)
    assert alarms(x) == []
    monkeypatch.setattr(wander, "_TRAIN_STEP", 0)
    assert len(alarms(x)) == 1
