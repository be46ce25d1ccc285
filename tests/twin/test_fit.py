"""Twins of known noise and of recordings, scored by the sorted levels of `reference`."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from gsstream import (
    ArrayModel,
    FilteredModel,
    GaussianModel,
    GSModel,
    InputError,
    ModulatedModel,
    NoiseGenerator,
    SumModel,
    TonesModel,
    cli,
    fit_twin,
    load_model,
    read_recording,
    write_recording,
)
from gsstream.estimation.twin.parts import RULES, first_guess
from gsstream.estimation.twin.search import QUICK
from gsstream.estimation.twin.simulation import Simulator
from gsstream.estimation.twin.statistics import TwinStatistics
from gsstream.measure.receivers import LevelCounter
from gsstream.noise.base import model_from_table
from tests.twin.reference import amplitude_errors, sorted_error

RATE = 16_000
HISS = GaussianModel(gamma=1)
TRAINS = ModulatedModel(
    source=GSModel(alpha=3, gamma_g=0.4, gamma_s=0.4, rho=0, correlation=[1]),
    deviation_db=[7, 4],
    time_constant=[0.003, 0.03],
)
KNOWN = SumModel(
    parts={
        "hiss": FilteredModel(source=HISS, response=[[-8000, -20], [-2000, 0], [8000, -20]]),
        "bursts": FilteredModel(
            source=TRAINS.replace(cycle=119.9, profile_db=[0, 0, 4, 12, 12, 4, 0, 0]),
            response=[[-8000, -15], [0, -15], [4000, 0], [8000, -15]],
        ),
        "carrier": TonesModel(tones=[[-5000, 0.8]]),
    }
)


def noise(model, seed, count, dtype="float32", **options):
    return NoiseGenerator(model, seed=seed, dtype=dtype, rate=RATE, **options).generate(count)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_a_known_twin_is_fitted_back_within_its_sampling_error(dtype, monkeypatch):
    if dtype == "complex64":  # A quick fit, but the full score, whose scatter the tolerances assume
        monkeypatch.setattr("gsstream.estimation.twin.fit.THOROUGH", QUICK)
    x, truth = noise(KNOWN, 1, 100_000, dtype), noise(KNOWN, 2, 600_000, dtype)
    twin = fit_twin(x, rate=RATE)
    chance = sorted_error(x, truth)[0]
    made = noise(twin.model, 3, len(truth), dtype)
    assert sorted_error(x, made)[0] < 1.2 * chance
    assert (
        sorted_error(
            x,
            noise(KNOWN.replace(**{"parts.bursts.source.deviation_db": [3, 4]}), 3, len(x), dtype),
        )[0]
        > 3 * chance
    )
    # Each is measured once, on few samples, to about a third.
    assert twin.chance_error.mean == pytest.approx(chance, rel=0.5)
    assert twin.receiver_error.mean == pytest.approx(sorted_error(x, made)[0], rel=0.5)
    assert twin.cycle_hz == pytest.approx(119.9, abs=0.02)
    ((frequency, amplitude),) = (
        twin.model.parts["tones"]
        .to_dict()
        .get("source", twin.model.parts["tones"].to_dict())["tones"]
    )
    assert frequency == pytest.approx(-5000 if dtype == "complex64" else 5000, abs=0.5)
    assert amplitude == pytest.approx(0.8, rel=0.15)


def test_slopes_are_those_of_finite_differences():
    x = noise(SumModel(parts=[HISS, TRAINS]), 1, 30_000)
    statistics = TwinStatistics.gather(LevelCounter.of(x).levels(), len(x), x, RATE, None)
    background, bursts = first_guess(statistics, 1)
    bursts = replace(bursts, values=bursts.values | {"ceiling_db": np.array([12.0])})

    def simulate(part):
        return Simulator(statistics, seed=1).run([part, background], 1 << 18)

    slopes = np.split(simulate(bursts)[2], np.cumsum([len(bursts.values[key]) for key in RULES]), 1)
    for (key, rule), block in zip(RULES.items(), slopes, strict=False):
        if block.size:
            step = rule.step / 3
            up, down = (
                simulate(replace(bursts, values=bursts.values | {key: bursts.values[key] + s}))[0]
                for s in (step, -step)
            )
            traced, differenced = block.sum(axis=1), (up - down) / (2 * step)
            # Single rows scatter, so it is their common scale that is held to a fifth.
            plain, blanked = (
                traced[rows] @ differenced[rows] / (differenced[rows] @ differenced[rows])
                for rows in np.split(np.arange(len(traced)), [len(statistics.levels.rows)])
            )
            assert plain == pytest.approx(1, abs=0.2), key
            # These share the slope of the signal's loss, which rests on two rows alone.
            assert 0.5 < blanked < 2.5, key


@pytest.mark.usefixtures("hurried")
def test_the_command_saves_reports_and_limits_the_tail(tmp_path, monkeypatch, capsys):
    x = np.random.default_rng(1).standard_t(1.5, 70_000)
    x[:20_000] *= 100
    x[40_000:40_005] = np.nan
    write_recording(tmp_path / "a<b>.npy", x)
    monkeypatch.chdir(tmp_path)

    def run(options, code=0):
        monkeypatch.setattr(sys, "argv", ["gsstream", "twin", "a<b>.npy", *options.split()])
        assert cli._run() == code
        return capsys.readouterr()

    assert "--rate" in run("", code=2).err
    assert "a<b>.npy" in run("--rate 8k --save a<b>.npy --force", code=2).err
    options = "--rate 8k --start 2.5s --ceiling-db 0"
    result = json.loads(run(f"{options} --json --save t.toml --report t.html").out)
    assert (result["samples"], result["warning_codes"]) == (49_995, ["skipped_samples"])
    model = load_model("t.toml")
    assert model == model_from_table(result["model"])
    assert model.measured_background
    assert (tmp_path / "t.toml").stat().st_size < 4000
    # Unlimited, twenty times the samples would reach 17 dB further.
    made, largest = NoiseGenerator(model, seed=1).generate(10**6), np.nanmax(np.abs(x[20_000:]))
    assert np.abs(made).max() < 2 * largest
    page = (tmp_path / "t.html").read_text()
    assert "Twin of a&lt;b&gt;.npy" in page
    assert page.count('alt="Spectrogram') == 2
    assert f"{result['receiver_error_db']['mean']:.1f} dB on average" in page


@pytest.mark.parametrize(
    ("x", "options", "words"),
    [
        (np.arange(5000), {}, "at least 8,192 samples"),
        (np.zeros(50_000), {}, "there are 0"),
        (np.arange(10_000) % [[1], [7]] * 1.0, {}, "at most 64 channels"),
        (np.arange(10_000)[:, None] % [7, 1], {}, "channel 1: "),
        (np.arange(10_000) % 7 * 1e30, {}, "check the format"),
        (np.where(np.arange(20_000) % 20, np.sin(np.arange(20_000)), np.nan), {}, "without a gap"),
        (["a"], {}, "numbers"),
        ([1], {"rate": 0}, "rate must be above 0"),
        ([1], {"ceiling_db": -3}, "ceiling_db"),
    ],
)
def test_what_cannot_be_fitted_is_refused(x, options, words):
    with pytest.raises(InputError, match=words):
        fit_twin(x, **{"rate": RATE} | options)


@pytest.mark.usefixtures("hurried")
def test_an_array_keeps_each_channel_and_what_joins_them():
    low = ArrayModel(source=HISS, response=[[500, 10], [700, -30]], coherence=0.8)
    high = ArrayModel(source=TRAINS, level_db=[0, -10], coherence=-0.4, shared_gain=0.8)
    x = noise(SumModel(parts=[low, high]), 1, 150_000, channels=2)
    made = noise(fit_twin(x, RATE).model, 2, 400_000, channels=2)

    def correlations(z, side):
        z = signal.sosfilt(signal.butter(6, *side, fs=RATE, output="sos"), z, axis=0)
        log_power = np.log(np.mean(z.reshape(-1, 80, 2) ** 2, axis=1))
        return np.corrcoef(z.T)[0, 1], np.corrcoef(log_power.T)[0, 1]

    for side in ((400, "low"), (2000, "high")):
        assert correlations(made, side) == pytest.approx(correlations(x, side), abs=0.15)
    errors = [[sorted_error(x[:, k], made[:, n])[0] for n in (0, 1)] for k in (0, 1)]
    assert max(errors[0][0], errors[1][1]) < 1 < 3 < min(errors[0][1], errors[1][0])


@pytest.mark.usefixtures("hurried")
@pytest.mark.parametrize(
    ("name", "cycle"),
    [("shrimp_hawaii_pm05.wav", None), ("mains_laptop_supply.wav", 99.96)],
)
def test_recordings_mislead_no_receiver(recordings, name, cycle):
    x, rate = read_recording(recordings / name)
    twin = fit_twin(x, rate)
    x = x[256:-256]  # The Hawaii clip fades in and out, which is no part of its noise.
    made = NoiseGenerator(twin.model, seed=1).generate(10**6)
    assert np.all(np.less(sorted_error(x, made), (1, 3)))
    assert np.abs(amplitude_errors(x, made, [0.5, 0.9, 0.99, 0.999])).max() < 2
    assert twin.cycle_hz == pytest.approx(cycle, abs=0.1)
