"""The receiver error, the mains cycle, tones and hum, on noise whose answers are known."""

import numpy as np
import pytest
from scipy import signal

from gsstream import InputError, receiver_error
from gsstream.estimation.twin.repetition import find_repetition
from gsstream.estimation.twin.statistics import LatestSamples
from gsstream.measure.cycles import find_cycle
from gsstream.measure.receivers import LevelCounter
from gsstream.measure.tones import find_hum, find_tones
from tests.twin.reference import sorted_error

RATE = 12_000


def impulsive(seed, count, is_complex=False):
    rails = np.random.default_rng(seed).standard_t(2.5, (2, count))
    return rails[0] + 1j * rails[1] if is_complex else rails[0]


def drifting_phase(frequency, count):
    """In cycles. It wanders by half a cycle, as the mains does within some seconds."""
    time = np.arange(count) / RATE
    return frequency * time + 0.25 * np.sin(2 * np.pi * time / time[-1])


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_error_is_that_of_sorted_levels(is_complex):
    # Its upper bands lie in the stop band, which both must leave out.
    x = signal.lfilter(*signal.butter(4, 0.3), impulsive(1, 150_000, is_complex))
    y = signal.lfilter([1], [1, -0.6], impulsive(2, 300_000, is_complex)) / 3
    expected = sorted_error(x, y)
    assert expected[0] > 2
    # A histogram's bins are 0.4 dB wide. Their errors average out of the mean alone.
    assert receiver_error(x, y).mean == pytest.approx(expected[0], abs=0.05)
    assert receiver_error(x, y).worst == pytest.approx(expected[1], abs=0.4)


def test_levels_do_not_depend_on_cuts_and_no_packet_spans_a_gap():
    x = impulsive(1, 150_000).astype(np.float32)
    x[70_000:70_003] = np.nan
    whole, cut = LevelCounter(False), LevelCounter(False)
    whole.update(x)
    for piece in (x[:10], x[10:70_000], None, x[70_003:]):
        cut.gap() if piece is None else cut.update(piece)
    whole.gap(), cut.gap()
    assert np.array_equal(whole.levels().level_db, cut.levels().level_db)
    assert whole.levels().lost[0] == (len(x) - 3) / 2


@pytest.mark.parametrize(
    ("x", "y", "words"),
    [(np.ones(100), np.ones(100, complex), "real"), (np.arange(5), np.arange(5), "too few")],
)
def test_what_cannot_be_scored_is_refused(x, y, words):
    with pytest.raises(InputError, match=words):
        receiver_error(x, y)


@pytest.mark.parametrize("frequency", [50.1, 99.93, 120.04])
def test_a_drifting_cycle_is_found_at_its_full_depth(frequency):
    phase = drifting_phase(frequency, 20 * RATE)
    gain_db = 10 * np.cos(np.pi * phase) ** 4
    x = np.random.default_rng(1).normal(size=len(phase)) * 10 ** (gain_db / 20)
    cycle = find_cycle(x**2, RATE)
    assert cycle.frequency == pytest.approx(frequency, abs=0.01)
    # Folded at one frequency, this drift would leave 4 dB. The limit on peaks takes 0.2.
    assert cycle.depth_db == pytest.approx(10, abs=0.6)


@pytest.mark.parametrize("seed", range(4))
def test_neither_trains_of_bursts_nor_plain_hum_pass_for_a_cycle(seed):
    slow = signal.lfilter([0.14], [1, -0.99], np.random.default_rng(seed).normal(size=10 * RATE))
    bursts = impulsive(seed, 10 * RATE) * np.exp(slow)
    hum = 10 * np.sin(2 * np.pi * 50 / RATE * np.arange(len(bursts)))
    assert find_cycle((bursts + hum) ** 2, RATE), "hum does swing the power before whitening"
    for x in (bursts, bursts + hum):
        assert find_repetition(x, RATE)[:2] == ((None, []), ())


@pytest.mark.parametrize("is_complex", [False, True])
def test_tones_are_told_from_narrow_band_noise(is_complex):
    count, frequencies = 300_000, np.array([0.1003, -0.31 if is_complex else 0.31])
    turns = np.exp(2j * np.pi * np.outer(np.arange(count), frequencies)) @ [0.5, 2]
    resonance = signal.lfilter(*signal.iirpeak(0.4, 1000), 30 * impulsive(2, count))
    found = find_tones(
        impulsive(1, count, is_complex) + resonance + (turns if is_complex else turns.real)
    )
    order = np.argsort(frequencies)
    assert found.frequencies == pytest.approx(frequencies[order], abs=0.1 / 8192)
    assert found.amplitudes == pytest.approx(np.array([0.5, 2])[order], rel=0.05)


def test_a_waveform_that_follows_the_mains_is_taken_out_whole():
    phase = drifting_phase(50, 10 * RATE)
    pulses = sum(np.cos(2 * np.pi * number * phase) for number in range(21, 61, 2))
    noise = np.random.default_rng(1).normal(size=len(phase))
    # The phase that it starts from is out by up to a third of the top harmonic's period.
    hum, _, waveform = find_hum(
        pulses + noise, phase + 0.005 * np.sin(np.arange(len(phase)) / RATE)
    )
    assert hum.frequencies * RATE / 50 == pytest.approx(range(21, 61, 2), abs=0.05)
    assert np.var(waveform - pulses) < 0.01 * np.var(pulses)
    assert find_hum(noise * (1 + np.abs(pulses)), phase) is None


def test_the_latest_samples_are_kept_in_order():
    latest, x = LatestSamples.empty(False, 10), np.arange(50.0)
    for start, stop in ((0, 4), (4, 13), (13, 13), (13, 37), (37, 40)):
        latest.update(x[start:stop])
        assert np.array_equal(latest.array(), x[max(stop - 10, 0) : stop])
