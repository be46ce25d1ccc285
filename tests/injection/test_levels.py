"""Each level is measured back in the output."""

import logging
import re

import numpy as np
import pytest
import soundfile
from scipy import signal as dsp
from scipy import special

from gsstream import Injector, InputError, NoiseGenerator, inject, load_model, run_block
from gsstream.noise.base import model_from_table
from gsstream_blocks.injector import InjectorBlock
from tests.injection.test_injector import in_pieces, power, tone

GAUSSIAN, PAPER = load_model("gaussian"), load_model("paper")
GATED = {"kind": "markov", "transitions": [[0.99, 0.01], [0.09, 0.91]], "sigma": [0, 5]}
COUNT, RATE = 100_000, 8000


def db(ratio):
    return 10 * np.log10(ratio)


def band_power(x, low, high):
    frequencies, density = dsp.periodogram(x, RATE, detrend=False)
    return density[(low <= frequencies) & (frequencies < high)].sum() * RATE / len(x)


@pytest.fixture
def logged(caplog, monkeypatch):
    """What has been logged so far, also after a command has sent the log to standard error."""
    for package in ("gsstream", "gsstream_blocks"):
        monkeypatch.setattr(logging.getLogger(package), "propagate", True)
        caplog.set_level(logging.INFO, package)
    return lambda: "\n".join(
        f"{r.levelname} {r.message}" for r in caplog.records if r.name != "gsstream.jit"
    )


@pytest.mark.parametrize(
    ("dtype", "band"),
    [("float32", (300, 3000)), ("complex64", (300, 3000)), ("complex64", (-1000, 500))],
)
def test_the_snr_counts_the_background_within_the_band(dtype, band):
    signal = tone(dtype, COUNT)
    noise = inject(signal, GAUSSIAN, seed=1, snr_db=7, band=band, rate=RATE) - signal
    bins = COUNT * (band[1] - band[0]) / RATE
    assert power(signal) / band_power(noise, *band) == pytest.approx(10**0.7, rel=4 / bins**0.5)


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("band", [None, "100:2k"])
def test_bpsk_has_the_error_rate_of_its_ebn0(dtype, band):
    bits = np.random.default_rng(1).integers(2, size=COUNT)
    sent = np.repeat(2 * bits - 1, 4).astype(dtype)
    noisy = inject(sent, GAUSSIAN, seed=1, ebn0_db=4, bit_rate=RATE / 4, rate=RATE, band=band)
    errors = np.sum((noisy.real.reshape(-1, 4).sum(axis=1) > 0) != bits)
    expected = COUNT * special.erfc(10**0.2) / 2
    assert abs(errors - expected) < 4 * expected**0.5  # 0.2 dB


@pytest.mark.parametrize("table", [GATED, {"kind": "sum", "parts": {"only": GATED}}])
def test_noise_without_a_background_has_the_ratio_while_a_burst_is_on(table):
    injector = Injector(model_from_table(table), seed=1, snr_db=10, signal_power=1)
    injector.log_bursts()
    noise = injector.process(np.zeros(COUNT))
    on = noise != 0
    assert power(noise[on]) == pytest.approx(0.1, rel=4 * np.sqrt(2 / on.sum()))
    assert sum(burst.length for burst in injector.take_bursts(final=True)) == on.sum()
    assert injector.achieved()["has_background"] is False


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_the_achieved_levels_are_those_of_the_output_since_the_last_change(dtype):
    signal, injector = tone(dtype, 20_000), Injector(PAPER, seed=1, snr_db=30)
    injector.measure([signal])
    injector.process(signal)
    injector.set_level(snr_db=10)
    noise = in_pieces(injector, signal, [1, 5000]) - signal
    achieved = injector.achieved()
    assert achieved["signal_power"] == pytest.approx(power(signal), rel=1e-3)
    assert achieved["background_snr_db"] == 10
    assert achieved["total_snr_db"] == pytest.approx(db(power(signal) / power(noise)), abs=0.01)
    resumed = Injector(GAUSSIAN)
    resumed.set_state(injector.get_state())
    assert resumed.achieved() == achieved


@pytest.mark.parametrize("ahead", [False, True])
@pytest.mark.parametrize(
    "spikes", [[0], [20], [40], [5000], [19_999], range(4990, 5020), range(500, 20_000, 4000)]
)
def test_a_spike_in_the_signal_does_not_move_the_level(spikes, ahead, logged):
    signal, injector = tone("float32", 20_000), Injector(GAUSSIAN, seed=1, snr_db=20)
    signal[list(spikes)] = 1e6
    if ahead:
        injector.measure([signal])
    noise = (in_pieces(injector, signal, [7, 5001]) - signal)[200:]
    assert injector.measured_power == pytest.approx(4.5, rel=0.01)
    assert power(noise) == pytest.approx(0.045, rel=0.01 + 4 * np.sqrt(2 / len(noise)))
    assert ("spike" in logged()) == (ahead or spikes != [19_999])


@pytest.mark.parametrize("ahead", [False, True])
def test_a_fault_too_long_for_a_spike_is_warned_of(ahead, logged):
    signal, injector = tone("float32", COUNT), Injector(GAUSSIAN, seed=1, snr_db=20)
    signal[3201:3521] = 1e6
    if ahead:
        injector.measure([signal])
    in_pieces(injector, signal, range(1000, COUNT, 1000))
    assert "that of only 320 samples" in logged()


def test_a_signal_that_begins_after_faint_noise_is_no_spike(logged):
    faint = 1e-4 * np.random.default_rng(1).standard_normal(50_000)
    injector = Injector(GAUSSIAN, seed=1, snr_db=20)
    injector.process(np.concatenate([faint, tone("float64", 130)]))
    assert injector.measured_power == pytest.approx(4.5, rel=0.3)  # One frame is partly faint.
    assert not logged()


def test_pulses_that_keep_coming_are_signal():
    signal = 1e-4 * np.random.default_rng(1).standard_normal(32_001)
    signal[1:].reshape(-1, 320)[:, 160:192] = 1
    injector = Injector(GAUSSIAN, seed=1, snr_db=20)
    injector.measure([signal])
    assert injector.measured_power == pytest.approx(1)


@pytest.mark.parametrize(
    ("signal", "snr_db", "warning"),
    [
        (np.array([1, -1] * 50), 10, "0.32 of a step"),
        (np.int16([1000, -1000] * 50), 10, None),
        (np.float32([1, -1] * 50), 10, None),
        (np.float32([1, -1] * 50), 150, "resolution of float32"),
        (np.uint8([100, 156] * 50), 20, "offset of unsigned"),
    ],
)
def test_a_type_that_spoils_the_level_is_warned_of(signal, snr_db, warning, logged):
    inject(signal, GAUSSIAN, seed=1, snr_db=snr_db)
    assert warning in logged() if warning else not logged()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("tx.wav", tone("float32", 8000, 0.25), RATE)
    return lambda **keys: run_block("injector", input="tx.wav", seed=1, **keys)


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"output": "out.wav"}, "past the full scale.*--snr-db"),
        ({"output": "out.s16"}, "past the full scale.*--snr-db"),
        ({"output": "out.wav", "snr_db": 10}, "past the full scale.*--clip"),
        ({"output": "out.u8", "snr_db": 40, "model": "gaussian"}, "0.23 of a step"),
        ({"output": "out.wav", "snr_db": 20, "model": "gaussian"}, None),
        ({"output": "out.f32"}, None),
    ],
)
def test_an_output_that_cannot_carry_the_noise_is_warned_of(run, keys, warning, logged):
    status = run(**keys)
    assert re.search(warning, logged()) if warning else "WARNING" not in logged()
    if keys["output"] == "out.wav":
        assert status["past_full_scale"] == np.sum(np.abs(soundfile.read("out.wav")[0]) > 1)


def test_the_closing_line_gives_the_levels(run, logged):
    status = run(output="out.f32", ebn0_db=13, bit_rate=1000, band="1k:3k")
    signal = soundfile.read("tx.wav")[0]
    total = db(power(signal) / power(np.fromfile("out.f32", "f4") - signal))
    assert status["total_snr_db"] == pytest.approx(total, abs=0.01)
    assert (
        f"signal power {power(signal):.4g}, background SNR 10.0 dB from 1000 to 3000 Hz, "
        f"Eb/N0 13.0 dB, total SNR {total:.1f} dB"
    ) in logged()


def test_the_band_and_the_ratio_change_at_their_samples(run):
    changes = [{"at": 2000, "band": [0, 1000]}, {"at": 4000, "ebn0_db": 10, "bit_rate": 250}]
    run(output="out.f32", model="gaussian", snr_db=10, signal_power=80, schedule=changes)
    noise = np.fromfile("out.f32", "f4") - soundfile.read("tx.wav")[0]
    gains = np.repeat([1, 2, 4], [2000, 2000, 4000]) * (8 / GAUSSIAN.background_power) ** 0.5
    unscaled = NoiseGenerator(GAUSSIAN, seed=1).generate(8000)
    np.testing.assert_allclose(noise, gains * unscaled, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"band": "0:5k"}, "outside the 0 to 4000 Hz"),
        ({"band": [-100, 100]}, "real samples"),
        ({"band": "3k:300"}, "low edge first"),
        ({"ebn0_db": 3}, "bit_rate"),
        ({"gsnr_db": 3, "band": "0:1k"}, "within a band"),
    ],
)
def test_a_live_change_that_does_not_suit_the_stream_is_refused(change, cause):
    block = InjectorBlock(InjectorBlock.Settings(seed=1, snr_db=10))
    block.expect_rate(RATE)
    block.process(np.ones(10, np.float32))
    with pytest.raises(InputError, match=cause):
        block.revise(block.parameters(), change)


def test_frequencies_need_a_rate():
    with pytest.raises(InputError, match="band needs the signal's sample rate"):
        inject(np.ones(10), GAUSSIAN, snr_db=3, band=(0, 1))


@pytest.mark.parametrize("shape", [(9000,), (9000, 2), (9000, 3)])
def test_the_reading_is_the_mean_power_however_a_signal_with_zeros_is_cut(shape):
    rng = np.random.default_rng(1)
    signal = rng.integers(-20, 21, shape).astype(float)
    signal[0] = signal[-1] = 10  # These are frames of their own, which must not look idle.
    readings = set()
    for cuts in ([], range(1, 200), np.sort(rng.integers(9000, size=40))):
        injector = Injector(GAUSSIAN)
        injector.measure(np.split(signal, cuts))
        readings.add(injector.measured_power)
    assert list(readings) == [pytest.approx(power(signal), rel=1e-12)]
