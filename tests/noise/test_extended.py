"""`--extend`: a model of a narrow recording, carried on across a wide stream."""

import numpy as np
import pytest
from scipy import signal

from gsstream import (
    ExtendedModel,
    FilteredModel,
    GaussianModel,
    InputError,
    NoiseGenerator,
    PulsesModel,
    SumModel,
    load_model,
    receiver_error,
)
from gsstream.noise.resolver import resolve_model

RATE = 64_000
# Flat at -10 dB from 1 kHz up to a receiver's filter at 2.5 kHz, with a burst every 50 ms
RESPONSE = [[0, 0], [1000, -10], [2500, -10], [2800, -70]]
BURSTS = PulsesModel(width="10ms", period="50ms", sigma=30)
PARTS = {"hiss": GaussianModel(gamma=0.5**0.5), "bursts": BURSTS}
TWIN = SumModel(
    parts={name: FilteredModel(source=part, response=RESPONSE) for name, part in PARTS.items()},
    source_rate=8000,
    source_type="real",
)
EDGE_DENSITY = 0.1 / 4000  # of the background, one-sided


def noise(model, seconds=4, dtype="float64", rate=RATE, **options):
    generator = NoiseGenerator(model, seed=1, rate=rate, dtype=dtype, **options)
    return generator.generate(round(seconds * rate))


def densities_db(x, rate, start, stop):
    """Over that of the edge, from `start` to `stop` ms of each period."""
    rows = x.reshape(-1, rate // 20)[:, start * rate // 1000 : stop * rate // 1000]
    one_sided = np.isrealobj(x)
    frequencies, density = signal.welch(
        rows, rate, nperseg=rate // 250, detrend=False, return_onesided=one_sided
    )
    return frequencies, 10 * np.log10(density.mean(axis=0) / EDGE_DENSITY)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dtype": "complex128"},
        {"dtype": "complex64", "center": 20_000},
        {"dtype": "complex64", "center": 1e6, "rate": 4000},
        {"rate": 8000},
    ],
)
def test_background_and_bursts_go_on_at_the_level_of_the_edge(options, caplog):
    x, rate = noise(ExtendedModel(source=TWIN), 8, **options), options.get("rate", RATE)
    frequencies, quiet_db = densities_db(x, rate, 20, 45)
    beyond = np.abs(frequencies + options.get("center", 0)) > 3400
    beyond &= np.abs(frequencies) < 0.48 * rate
    assert quiet_db[beyond] == pytest.approx(0, abs=1)
    assert densities_db(x, rate, 3, 9)[1][beyond].mean() == pytest.approx(29.5, abs=1.5)
    assert "gets no noise" not in caplog.text


def test_there_is_no_hole_and_the_recorded_band_stays():
    wide, plain = noise(ExtendedModel(source=TWIN), 8), noise(TWIN, 8)
    frequencies, quiet_db = densities_db(wide, RATE, 20, 45)
    assert quiet_db[(frequencies > 1200) & (frequencies < 5000)] == pytest.approx(0, abs=3)
    assert receiver_error(*(signal.resample_poly(x, 1, 16) for x in (plain, wide))).mean < 0.1


def test_the_snr_counts_the_added_background():
    model = ExtendedModel(source=TWIN)
    quiet = noise(model).reshape(-1, RATE // 20)[:, RATE // 50 : -RATE // 200]
    assert model.background_in_band(None, None, RATE, False) == pytest.approx(quiet.var(), rel=0.05)
    in_band = model.background_in_band(10_000, 20_000, RATE, False)
    assert in_band == pytest.approx(EDGE_DENSITY * 10_000, rel=0.05)


def test_the_key_reaches_each_twin_and_refuses_a_model_without_a_band():
    steps = [{"at": 0, "part": "a"}, {"at": 1, "part": "b"}]
    table = {"kind": "scenario", "parts": {"a": TWIN, "b": TWIN.scaled(0.1)}, "steps": steps}
    x = noise(resolve_model(table | {"extend": True}), 2, channels=2)
    loud, weak = (densities_db(half[:, 1], RATE, 20, 45)[1][30:-1] for half in np.split(x, 2))
    assert (loud.mean(), weak.mean()) == pytest.approx((0, -20), abs=0.5)
    with pytest.raises(InputError, match="extend needs a model of a recording"):
        resolve_model({"model": load_model("paper"), "extend": True})


def test_the_warning_names_the_option_and_the_option_fills_the_band(command):
    line = "generate x.npy -n 100k --rate 1M --seed 1 --force --model shrimp-hawaii"
    assert "--extend" in command(f"{line} --resample")[2]
    code, _, said = command(f"{line} --extend")
    assert (code, "gets no noise" in said, "assum" in said) == (0, False, True)
    density = signal.welch(np.load("x.npy"), nperseg=64)[1][4:-1]
    assert density.max() < 2 * density.min()
