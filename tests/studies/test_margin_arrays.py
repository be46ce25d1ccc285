"""`margin` in Python, against theory."""

import numpy as np
import pytest
from scipy import optimize, stats

from gsstream import (
    FilteredModel,
    InputError,
    RecordingModel,
    SumModel,
    TonesModel,
    load_model,
    margin,
    write_recording,
)

ONES = np.ones(20_000)
QUICK = {"target": 0.01, "tolerance": 0.3, "max_runs": 60}
WHITE = load_model("gaussian").replace(gamma=0.01 / 2**0.5)
NEEDED_DB = 20 * np.log10(stats.norm.isf(0.01))


def slicer(x):
    return np.mean(x < 0)


def holds(found, name, truth, widest):
    low, high = getattr(found, f"{name}_low"), getattr(found, f"{name}_high")
    return low <= truth <= high <= low + widest


def test_the_level_is_that_of_theory_also_in_the_units_of_the_site():
    found = margin(ONES.astype(int), lambda x: ((x < 0).sum(), len(x)), model=WHITE, **QUICK)
    assert holds(found, "snr_db", NEEDED_DB, 0.6)
    assert found.signal_dbfs == pytest.approx(found.snr_db - 40, abs=0.01)
    assert (found.warnings, found.error_floor) == ([], 0)
    assert f"{found.snr_db:.2f}" in str(found)


def test_receivers_are_compared_on_the_same_noise():
    heard = {1: [], 2: []}

    def averaging(count):
        def receive(x):
            heard[count].append(np.sign(x[:50] - 1).tobytes())
            return slicer(x.reshape(-1, count).mean(axis=1))

        return receive

    receivers = {"one": averaging(1), "two": averaging(2), "again": slicer}
    one, two, again = margin(ONES, receivers, model=WHITE, **QUICK).models
    assert heard[1][:25] == heard[2][:25]
    assert len(set(heard[1])) == len(heard[1])
    assert holds(two, "difference_db", -3.01, 0.8)
    # Independent searches would give √2 times the width of one.
    assert holds(again, "difference_db", 0, 0.8 * (one.snr_db_high - one.snr_db_low))


def test_a_transmitter_fades_each_run_anew():
    def faded(seed):
        assert 0 < seed < 2**31
        return np.repeat(np.random.default_rng(seed).rayleigh(0.5**0.5, 100), 50)

    truth = optimize.brentq(lambda db: 0.49 - 0.5 / np.sqrt(1 + 2 / 10 ** (db / 10)), 0, 40)
    assert holds(margin(faded, slicer, model=WHITE, **QUICK), "snr_db", truth, 3)
    stated = margin(faded, slicer, model=WHITE, signal_power=4, **QUICK)
    assert "mean power is -6." in stated.warnings[-1] or "mean power is -5.9" in stated.warnings[-1]


@pytest.mark.parametrize(
    ("receiver", "warning"),
    [
        (lambda x: 0.005 + slicer(x), "an error floor of about 0.005"),
        (lambda x: slicer(x) * (x.std() < 3), "falls again at low SNR"),
    ],
)
def test_a_curve_that_misleads_gets_a_warning(receiver, warning):
    assert warning in " ".join(margin(ONES, receiver, model=WHITE, **QUICK).warnings)


def test_the_interval_allows_for_the_length_of_a_recording(tmp_path):
    # A loop of 4,000 samples holds 40 errors at the target, however often it is played.
    found = []
    for seed in range(6):
        noise = np.random.default_rng(seed).normal(0, 0.01, 4000)
        write_recording(tmp_path / f"{seed}.npy", noise)
        model = RecordingModel(file=tmp_path / f"{seed}.npy", measured_background=False)
        found.append(margin(ONES, slicer, model=model, target=0.01))
    assert sum(holds(each, "snr_db", NEEDED_DB, 2.5) for each in found) >= 5
    assert np.ptp([each.snr_db for each in found]) > 0.3
    assert "another recording of the site" in found[0].warnings[-1]


def test_the_cost_is_split_into_its_causes():
    # Sums of eight samples collect the lowest frequencies, where this noise is strong.
    def receiver(x):
        return slicer(x.reshape(-1, 8).sum(axis=1))

    hiss = FilteredModel(source=WHITE, response=[[0, 0], [1000, 0], [1100, -30]])
    hum = TonesModel(tones=[[3000, 0.01]])
    clicks = load_model("class-a").replace(impulsive_index=0.01, gaussian_ratio=1e-9, sigma=0.02)
    site = SumModel(parts={"hiss": hiss, "hum": hum, "clicks": clicks})
    signal, keys = np.ones(24_000), QUICK | {"rate": 8000, "max_runs": 40, "start_db": 12}
    found = margin(signal, receiver, model=site, explain=True, **keys)
    assert found.colour_db + found.tones_db + found.bursts_db == pytest.approx(
        found.cost_db, abs=0.01
    )
    frequencies = np.linspace(0, 4000, 4001)
    density = 10 ** (np.interp(frequencies, [0, 1000, 1100], [0, 0, -30]) / 10)
    passed = abs(np.fft.rfft(np.ones(8), 8000)) ** 2 / 8
    assert holds(found, "colour_db", 10 * np.log10(np.average(passed, weights=density)), 1.2)
    # The tone falls on a null of the receiver, and yet counts as background.
    assert holds(found, "tones_db", -10 * np.log10(1 + 0.5 / density.mean()), 1.2)
    assert found.bursts_db > 5
    assert 0.5 * found.bursts_db < found.suppressor_db < found.bursts_db + 1
    assert "colour (dB)" in str(found)


@pytest.mark.parametrize(
    ("signal", "receiver", "expected"),
    [
        (ONES, lambda x: x < 0, "must return an error rate"),
        (ONES, lambda x: None, "must return an error rate"),
        (ONES, lambda x: 17, "not 17"),
        (ONES, "rx.py", "must be a function"),
        (0 * ONES, slicer, "silent"),
        ([], slicer, "empty"),
    ],
)
def test_a_mistake_is_explained(signal, receiver, expected):
    with pytest.raises(InputError, match=expected):
        margin(signal, receiver, target=0.01)
