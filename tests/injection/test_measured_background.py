"""Twins and recordings count the SNR against the background that the monitor measures."""

import logging

import numpy as np
import pytest
import soundfile
from scipy.signal import lfilter

from gsstream import Injector, InputError, inject, load_model, measure_noise, save_model
from gsstream.noise.resolver import resolve_model

MAINS = load_model("mains-twin")
TOLERANCE_DB = 0.5


def measured_snr(model, rate, dtype="float32", band=None, seconds=20, channels=1, **settings):
    silence = np.zeros((round(seconds * rate), channels), dtype)
    level = {"snr_db": 20, "signal_power": 1, "band": band}
    noise = inject(silence, model, seed=3, rate=rate, **level, **settings)
    levels = [measure_noise(x, rate=rate, band=band).background_dbfs for x in noise.T]
    return -10 * np.log10(np.mean(10 ** (np.array(levels) / 10)))


@pytest.fixture
def site(tmp_path):
    """Pulses at 100 Hz that ring on a red floor."""
    x = np.random.default_rng(1).normal(size=80_000) + 40 * (np.arange(80_000) % 80 == 0)
    soundfile.write(tmp_path / "site.wav", lfilter([1e-3], [1, -0.8], x), 8000, "FLOAT")
    return tmp_path / "site.wav"


@pytest.mark.parametrize(
    ("name", "stream"),
    [
        ("mains-twin", {"rate": 20_000}),
        ("mains-twin", {"rate": 8000, "band": (300, 3000)}),
        ("mains-twin", {"rate": 96_000, "seconds": 8}),
        ("mains-twin", {"rate": 4000, "dtype": "complex64", "center": 3000}),
        ("shrimp-twin", {"rate": 44_100, "band": (4400, 4800)}),
        ("sferics-twin", {"rate": 20_000, "seconds": 100}),
        ("hf-crashes-twin", {"rate": 3000, "dtype": "complex64", "center": 3000, "seconds": 100}),
    ],
)
def test_a_shipped_twin_is_measured_at_the_snr_that_was_asked(name, stream):
    twin = load_model(name)
    assert measured_snr(twin, **stream) == pytest.approx(20, abs=TOLERANCE_DB)
    nominal = twin.replace(measured_background=False)
    assert abs(measured_snr(nominal, **stream) - 20) > TOLERANCE_DB


@pytest.mark.parametrize(
    "stream",
    [
        {"rate": 8000},
        {"rate": 11_025, "band": (900, 2100)},
        {"rate": 2000, "dtype": "complex64", "center": 2000, "band": (-500, 300)},
    ],
)
def test_so_is_a_recording(site, stream):
    assert measured_snr(load_model(site), **stream) == pytest.approx(20, abs=TOLERANCE_DB)


def test_all_of_a_long_recording_counts(tmp_path):
    x = np.random.default_rng(1).standard_normal(2_400_000, np.float32)
    x[1_200_000:] *= 1.5
    soundfile.write(tmp_path / "long.wav", x / 10, 8000, "FLOAT")
    whole = measure_noise(x / 10).background_dbfs
    found = 10 * np.log10(load_model(tmp_path / "long.wav").background_power)
    assert found == pytest.approx(whole, abs=0.1)


def test_a_model_that_holds_a_twin_is_measured_whole_and_on_every_channel():
    pair = resolve_model({"kind": "array", "source": MAINS, "level_db": [0, 10]})
    assert measured_snr(pair, 20_000, channels=2) == pytest.approx(20, abs=TOLERANCE_DB)


def test_a_band_too_narrow_for_the_monitor_counts_the_parts():
    band = 3000, 3000.5, 20_000, False
    nominal = MAINS.replace(measured_background=False)
    assert MAINS.background_in_band(*band) == nominal.background_in_band(*band) > 0


def test_measuring_repeats_no_warning(caplog):
    with caplog.at_level(logging.WARNING):
        Injector(MAINS, snr_db=0, signal_power=1, rate=50_001).process(np.zeros(10))
    assert caplog.text.count("gets no noise") == 1


def test_a_file_keeps_the_level_that_it_was_stored_with(site):
    path, table = site.with_name("site.toml"), 'kind = "recording"\nfile = "site.wav"\n'
    path.write_text(table)
    assert load_model(path) == load_model(site)
    save_model(load_model(site), path, force=True)
    assert load_model(path).measured_background
    path.write_text(f"version = 1\n{table}")
    assert not load_model(path).measured_background


def test_the_key_is_true_or_false(site):
    for model in MAINS, load_model(site):
        with pytest.raises(InputError, match="measured_background must be true or false"):
            model.replace(measured_background="yes")
