"""Noise that changes with time, and louder bursts on the same steady noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gsstream import (
    FilteredModel,
    GaussianModel,
    Injector,
    InputError,
    NoiseGenerator,
    ScenarioModel,
    SumModel,
    load_model,
    save_model,
)

RATE = 8000
HISS = GaussianModel(gamma=0.5**0.5)
TWIN = load_model("sferics-twin")


def play(model, n, **keys):
    return NoiseGenerator(model, **{"seed": 3, "rate": RATE, "dtype": float} | keys).generate(n)


def gain_db(model, n, **keys):
    return 20 * np.log10(abs(play(model, n, **keys) / play(HISS, n, **keys)))


def of(*steps, part=HISS, **keys):
    return ScenarioModel(parts=[part], steps=steps, **keys)


@pytest.mark.parametrize("stream", [{}, {"dtype": complex, "channels": 2}])
def test_steps_ramps_and_repeats_fall_on_their_samples(stream):
    model = of(
        {"at": 0, "gain_db": -3, "over": "250ms"},
        {"at": 0.5, "gain_db": 6},
        {"at": "1s", "over": 0.5, "gain_db": 26},
        repeat=2,
    )
    corners = [0, 3999, 4000, 8000, 12_000, 16_000, 18_000, 19_999, 20_000, 24_000, 28_000]
    wanted = np.interp(range(30_000), corners, [-3, -3, 6, 6, 26, 26, -3, -3, 6, 6, 26])
    for channel in gain_db(model, 30_000, **stream).reshape(30_000, -1).T:
        assert_allclose(channel, wanted, atol=1e-9)


def test_passes_do_not_drift():
    model = of({"at": 0}, {"at": 4 / RATE, "gain_db": 20}, repeat=10.3 / RATE)
    falls = np.flatnonzero(np.diff(gain_db(model, 10_301)) < -10) + 1
    assert_allclose(falls, 10.3 * np.arange(1, 1001), atol=0.501)


def test_a_cross_fade_keeps_the_power_and_moves_the_spectrum():
    low = FilteredModel(source=HISS, response=[[1900, 3.01], [2100, -80]])
    high = FilteredModel(source=HISS, response=[[1900, -80], [2100, 3.01]])
    model = ScenarioModel.from_sequence([(100, low), (110, high)], over=30)
    spectra = abs(np.fft.rfft(play(model, "50s").reshape(5, -1))) ** 2
    # The means of cos² over the thirds of a quarter turn
    share = spectra[:, : 10 * 2000].sum(axis=1) / spectra.sum(axis=1)
    assert_allclose(share, [1, 0.9135, 0.5, 0.0865, 0], atol=0.01)
    # Two parts that are made of the same random numbers would add up to 3 dB more.
    twice = ScenarioModel.from_sequence([(0, HISS), (1, HISS.scaled(1.0001))], over=8)
    assert_allclose(play(twice, "10s").reshape(10, -1).var(axis=1), 1, atol=4 * (2 / RATE) ** 0.5)


def test_a_storm_raises_the_bursts_and_leaves_the_floor():
    steps = {"at": 0}, {"at": 1, "over": 4, "burst_gain_db": 20}
    steady = TWIN.replace(**{"parts.bursts": None, "parts.bursts2": None})
    floor, plain, storm = (play(m, "7s", rate=20e3) for m in (steady, TWIN, of(*steps, part=TWIN)))
    powers = (np.square(x - floor).reshape(35, -1).sum(axis=1) for x in (storm, plain))
    wanted = np.interp(np.arange(35) + 0.5, [5, 25], [0, 20])
    assert_allclose(10 * np.log10(np.divide(*powers)), wanted, atol=0.55)


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: SumModel(parts=[m], source_rate=20e3)])
def test_the_gain_for_an_snr_is_set_from_the_start(wrap):
    storm = of({"at": 0}, {"at": 0.01, "gain_db": 10, "burst_gain_db": 40}, part=TWIN)
    gains = []
    for model in TWIN, storm:
        injector = Injector(wrap(model), seed=1, snr_db=10, signal_power=1, rate=20e3)
        injector.process(np.zeros(1000))
        gains.append(injector.gain)
    assert gains[0] == gains[1]


def test_a_scenario_that_is_set_live_begins_then():
    model, noise = of({"at": 0}, {"at": 0.1, "gain_db": 200}), NoiseGenerator(HISS, rate=RATE)
    noise.generate(5000)
    noise.set_model(model)
    noise.set_state(noise.get_state())
    assert np.argmax(abs(noise.generate(1000)) > 100) == 800
    noise.set_model(model.replace(**{"steps.1.gain_db": 180}))  # The clock runs on,
    assert np.argmax(abs(noise.generate(1000)) > 100) == 0
    noise.set_model(model.replace(**{"steps.1.at": 0.05}))  # unless a time changes.
    assert np.argmax(abs(noise.generate(1000)) > 100) == 400


def test_twins_in_turn_at_another_rate_survive_cuts_checkpoints_and_a_file(tmp_path):
    twins = [(0.1 * n, TWIN.scaled(1 + n)) for n in range(100)]
    twins[1] = 0.1, load_model("shrimp-twin")
    save_model(ScenarioModel.from_sequence(twins, over="20ms"), tmp_path / "night.toml")
    model = load_model(tmp_path / "night.toml")
    assert model.parts["99"] == TWIN.scaled(100)
    noise, pieces = NoiseGenerator(model, seed=3, rate=RATE, dtype=float), []
    for size in 800, 70, 800, 930:
        pieces.append(noise.generate(size))
        noise.set_state(state := noise.get_state())
        assert len(state["engine"]["engines"]) <= 2
    assert_array_equal(np.concatenate(pieces), play(model, 2600))


def test_the_storm_preset_has_the_rate_of_its_twin_and_begins_as_it():
    assert_array_equal(play(load_model("storm"), 999, rate=None), play(TWIN, 999, rate=None))


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([{"at": 1}], "steps.0: the first step must be at 0"),
        ([{"at": 0}, {"at": 0}], "steps.1: at is 0 s, but must be after"),
        ([{"at": 0, "over": 2}, {"at": 1}], "lasts until 2 s"),
        ([{"at": 0}, {"at": 9}], "repeat is 5 s"),
        ([{"at": "1 fortnight"}], "at must be seconds"),
        ([{"at": 0, "gain": 1}], "did you mean 'gain_db'"),
        ([{"at": 0, "part": "storm"}], "unknown part 'storm'"),
        ([{"at": 0, "model": "paper"}], "put it in parts"),
        ([{"at": 0}, {"at": 1, "burst_gain_db": 3}], "no part of the scenario has any"),
    ],
)
def test_bad_steps_are_refused(steps, message):
    with pytest.raises(InputError, match=message):
        of(*steps, repeat=5)


ADDITIVE = "class-a markov-middleton markov-gaussian partitioned-markov poisson-cluster katayama"


@pytest.mark.parametrize("name", [*ADDITIVE.split(), "class-b", "dvbt-3", "shrimp-twin"])
def test_a_burst_gain_multiplies_the_power_above_the_steady_noise(name):
    model, rate = load_model(name), 8e6 if name in ("dvbt-3", "katayama") else 48e3
    steady, plain, louder = (
        np.mean(play(model.with_burst_gain(db), 100_000, rate=rate) ** 2) for db in (-100, 0, 10)
    )
    assert (louder - steady) / (plain - steady) == pytest.approx(10, rel=0.03)
    if name not in ("class-b", "shrimp-twin"):  # These count some of their bursts as background.
        assert model.with_burst_gain(10).background_power == pytest.approx(model.background_power)


@pytest.mark.parametrize("model", [HISS, load_model("paper").replace(rho=1)])
def test_noise_without_bursts_refuses_a_burst_gain(model):
    with pytest.raises(InputError, match="model has none"):
        SumModel(parts=[model]).with_burst_gain(3)


def test_a_long_scenario_is_made_into_a_table_only_once():
    model = ScenarioModel.from_sequence([(n, HISS.scaled(1 + n)) for n in range(100)])
    noise = NoiseGenerator(model, seed=3, rate=RATE)
    first, second = noise.get_state()["model"], noise.get_state()["model"]
    assert first["parts"] is second["parts"]
    assert first == {"kind": "scenario", **model.to_dict()}
