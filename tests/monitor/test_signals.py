"""Noise whose figures are known, under traffic."""

import json

import numpy as np
import pytest
from scipy import signal

from benchmarks.traffic import keying, transmission
from gsstream import (
    InputError,
    NoiseGenerator,
    NoiseMeter,
    OnlineEstimator,
    OnlineTwin,
    fit,
    fit_twin,
    load_checkpoint,
    load_model,
    measure_noise,
    read_recording,
    run_block,
    save_checkpoint,
)
from gsstream.measure.preprocess.recording import PreprocessedRecording
from gsstream.measure.signals import split
from tests.twin.conftest import hurried  # noqa: F401
from tests.twin.reference import sorted_error

approx = pytest.approx
RATE, COUNT = 48_000, 400_000
EVERY = 997  # samples between impulses


def noise(is_complex=True, count=COUNT, seed=0):
    """A background of 0 dBFS, with impulses of 26 dB."""
    x = np.random.default_rng(seed).normal(size=count * (1 + is_complex))
    x = x.view(complex) / np.sqrt(2) if is_complex else x
    x[500::EVERY] = 20
    return x


def station(x, modulation="OFDM", level_db=20, centre=0.2, width=0.06, seed=1):
    rng = np.random.default_rng(seed)
    return transmission(rng, x, modulation, centre, width, 10 ** (level_db / 10))


def gate(share=0.7, shortest=10_000, longest=30_000, count=COUNT, seed=2):
    return keying(np.random.default_rng(seed), count, shortest, longest, share)


def assert_reads_true(found, x):
    true = measure_noise(x, rate=RATE, keep_signals=True)
    assert true.bursts.rate == approx(RATE / EVERY, rel=0.02)
    assert found.background_dbfs == approx(0, abs=0.2)
    assert found.bursts.rate == approx(true.bursts.rate, rel=0.1)
    assert found.vd_db == approx(true.vd_db, abs=0.3)
    assert found.periods == [] or found.periods[0].frequency == approx(RATE / EVERY, rel=0.01)


def monitor(tmp_path, x, **keys):
    np.save(tmp_path / "x.npy", x)
    keys = {"method": "none", "every": len(x)} | keys
    return run_block("estimator", input=tmp_path / "x.npy", rate=RATE, **keys)["estimate"]


@pytest.mark.parametrize(
    ("modulation", "level_db", "is_complex"),
    [
        ("OFDM", 5, True),
        ("QPSK", 35, False),
        ("FSK", 20, False),
        ("square BPSK", 35, True),
        ("slow FSK", 35, True),
        ("carrier", 10, False),
    ],
)
def test_traffic_is_left_out_and_reported(modulation, level_db, is_complex):
    x, is_on = noise(is_complex), gate()
    scene = x + station(x, modulation, level_db) * is_on
    found = measure_noise(scene, rate=RATE)
    assert_reads_true(found, x)
    assert found.occupancy == approx(is_on.mean(), abs=0.03)
    assert abs((found.busy_bands[0].low + found.busy_bands[0].high) / 2 / RATE - 0.2) < 0.02
    kept = measure_noise(scene, rate=RATE, keep_signals=True)
    assert (kept.background_dbfs > 3, kept.occupancy) == (True, None)


def test_bursts_under_a_transmission_count():
    x, is_on = noise(), gate(0.5, 50_000, 60_000)
    x[500::EVERY] *= is_on[500::EVERY]
    found = measure_noise(x + station(x) * is_on, rate=RATE)
    assert found.bursts.rate == approx(is_on.mean() * RATE / EVERY, rel=0.15)


def test_a_signal_that_is_on_at_the_start_is_forgotten_when_it_ends(tmp_path):
    x, is_on = noise(), np.arange(COUNT) < 150_000
    report = monitor(tmp_path, x + station(x) * is_on, method="ecf")
    assert report["measured"]["background_dbfs"] == approx(0, abs=0.1)
    assert report["measured"]["occupancy"] == approx(is_on.mean(), abs=0.02)
    assert report["model"]["gamma_g"] == approx(0.5, rel=0.05)
    assert report["alarms"] == []


def test_the_pauses_between_the_slots_of_a_call_count_as_occupied():
    x, call = noise(), (np.arange(COUNT) > 100_000) & (np.arange(COUNT) < 300_000)
    slots = np.arange(COUNT) % 2880 < 1320
    found = measure_noise(x + station(x) * call * slots, rate=RATE)
    assert_reads_true(found, x)
    assert found.occupancy == approx(call.mean(), abs=0.02)
    packets = gate(0.4, 1500, 4000)
    assert measure_noise(x + station(x) * packets, rate=RATE).occupancy == approx(0.4, abs=0.05)


def test_traffic_raises_no_alarm_and_a_step_under_it_does():
    x = noise(count=2 * COUNT)
    traffic = station(x) * gate(count=2 * COUNT)
    x[COUNT:] *= 2
    alarms = []
    for keep_signals in (False, True):
        estimator = OnlineEstimator(2, "apd", rate=RATE, keep_signals=keep_signals)
        estimator._monitor.gs = None
        estimator.update(x + traffic)
        alarms.append(estimator.alarms)
    assert len(alarms[0]) == 1
    assert COUNT < alarms[0][0] < COUNT + 150_000
    assert alarms[1] != alarms[0]


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_station_that_is_always_on_is_named_and_can_be_excluded(tmp_path, is_complex):
    x = noise(is_complex)
    scene = x + station(x, level_db=30)
    text = monitor(tmp_path, scene)["facts"]["station"]
    assert "holds 100%" in text
    band = text.split("--exclude ")[1]
    assert [int(edge) for edge in band.split(":")] == approx([8160, 11_040], abs=300)
    assert_reads_true(measure_noise(scene, rate=RATE, exclude=band), x)
    assert "station" not in monitor(tmp_path, scene, exclude=[band])["facts"]


def test_hum_and_a_steady_tone_stay_noise(tmp_path):
    time = np.arange(COUNT) / RATE
    x = noise(False) + 3 * np.sin(2 * np.pi * 50 * time) + 2 * np.sin(2 * np.pi * 7000 * time)
    report = monitor(tmp_path, x)
    assert report["measured"]["background_dbfs"] > 8
    assert (report["measured"]["occupancy"], report["facts"]) == (0, {})


def test_a_signal_that_never_pauses_becomes_noise(monkeypatch):
    monkeypatch.setattr(split, "_ALWAYS_SECONDS", 2.0)
    x = noise()
    meter = NoiseMeter(rate=RATE, half_life=20_000)
    meter.update(x + station(x) * (np.arange(COUNT) > 50_000))
    assert meter.measurements().background_dbfs == approx(20, abs=0.3)


def test_packets_that_fill_the_band_get_a_hint_and_go_by_their_length(tmp_path):
    x, is_on = noise(), gate(0.3, 1000, 5000)
    x[500::EVERY] = 0
    x[500 :: 10 * EVERY] = 20
    scene = x + station(x, width=1) * is_on
    assert "--longest-burst" in monitor(tmp_path, scene)["facts"]["long_bursts"]
    assert monitor(tmp_path, x)["facts"] == {}
    found = measure_noise(scene, rate=RATE, longest_burst="10ms")
    assert (found.background_dbfs, found.vd_db) == approx((0, 1.2), abs=0.15)
    assert found.occupancy == approx(is_on.mean(), abs=0.03)
    assert measure_noise(scene, rate=RATE, longest_burst="200ms").occupancy < 0.01


def test_too_little_free_time_gives_no_figure(tmp_path):
    x = noise()
    scene = x + station(x, width=1) * (np.arange(COUNT) % 40_000 > 1200)
    report = monitor(tmp_path, scene, longest_burst="10ms", method="ecf")
    assert (report["measured"]["background_dbfs"], report["model"]["alpha"]) == (None, None)
    assert "too_busy" in report["codes"]
    assert report["measured"]["occupancy"] > 0.9
    for command in (fit, fit_twin):
        with pytest.raises(InputError, match="too little to measure"):
            command(scene, rate=RATE, longest_burst="10ms")


def test_cuts_and_a_checkpoint_change_nothing(tmp_path):
    x = noise(count=150_000)
    scene = x + station(x) * gate(count=len(x)) + 0.3
    options = {"rate": RATE, "exclude": "-9k:-8k", "longest_burst": "50ms"}
    meter = NoiseMeter(**options)
    for piece in np.split(scene, [1, 5000, 24_576, 60_001, 99_999]):
        meter.update(piece)
        meter.measurements()
        save_checkpoint(meter, tmp_path / "state")
        load_checkpoint(meter := NoiseMeter(**options), tmp_path / "state")
    assert meter.measurements() == measure_noise(scene, **options)
    assert meter.measurements().occupancy > 0.5


def test_the_band_alone_can_reach_the_alarm_and_the_twin(tmp_path, hurried):  # noqa: F811
    x = np.random.default_rng(3).normal(size=2 * COUNT)
    high = signal.sosfilt(signal.butter(12, 0.7, "high", output="sos"), x[::-1])
    scene = x + 10 * high * (np.arange(len(x)) > COUNT)
    options = {"band": "2k:10k", "keep_signals": True}
    assert len(monitor(tmp_path, scene, **options)["alarms"]) == 1
    report = monitor(tmp_path, scene, band_only=True, save=str(tmp_path / "t.toml"), **options)
    assert report["alarms"] == []
    made = NoiseGenerator(load_model(tmp_path / "t.toml"), seed=1).generate(100_000)
    frequencies, density = signal.welch(made, RATE)
    levels = 10 * np.log10(np.interp([6000, 20_000], frequencies, density) * RATE / 2)
    assert (levels[0] == approx(0, abs=1), levels[1] < -30) == (True, True)
    x[COUNT:] *= 2
    assert len(monitor(tmp_path, x, band_only=True, **options)["alarms"]) == 1


def test_both_twins_are_of_the_noise(hurried):  # noqa: F811
    x, is_on = NoiseGenerator(load_model("shrimp-twin"), seed=1).generate(COUNT), gate(0.5)
    level_db = measure_noise(x).background_dbfs + 20
    scene = x + station(x, "FSK", level_db) * is_on
    online, twin = OnlineTwin(44_100), fit_twin(scene, 44_100)
    online.update(scene)
    online.finish()
    for model in (twin.model, online.model):
        assert sorted_error(x, NoiseGenerator(model, seed=2).generate(COUNT))[0] < 1
    assert sorted_error(x, scene)[0] > 5
    assert twin.occupancy == approx(is_on.mean(), abs=0.03)
    assert "signals" in [notice.code for notice in twin.notices]


def test_fit_takes_the_options(tmp_path, command):
    model = load_model("paper")
    x = NoiseGenerator(model, seed=1).generate(150_000)
    np.save(tmp_path / "x.npy", x + station(x, level_db=35) * gate(0.4, count=len(x)))
    scales = []
    for more in ("", "--keep-signals"):
        _, out, _ = command(f"fit x.npy --rate 48k --order 5 --method ecf --json {more}")
        scales.append(json.loads(out)["model"]["gamma_s"] / model.gamma_s)
    assert scales[0] == approx(1, abs=0.1) != scales[1]


@pytest.mark.parametrize("floor", [0, 1])
def test_a_calibration_tone_at_the_start_is_left_out(floor):
    x = noise(False, 200_000)
    x[:40_000] = floor * x[:40_000] + 300 * np.sin(np.arange(40_000) * 2 * np.pi * 1000.3 / RATE)
    clean = PreprocessedRecording(lambda: [x], rate=RATE)
    assert [notice.code for notice in clean.notices] == ["tone_at_start"]
    assert max(np.abs(piece).max() for piece in clean() if piece is not None) < 21


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": "30k:40k"}, "exclude 30000:40000 lies outside"),
        ({"exclude": "5k"}, "exclude"),
        ({"exclude": "1k:2k", "rate": None}, "needs the sample rate"),
        ({"longest_burst": "1h"}, "at most 1,048,576 samples"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        measure_noise(noise(count=100), **{"rate": RATE} | options)


def test_recordings_without_signals_keep_their_figures(recordings):
    paths = [*recordings.glob("*.wav"), *recordings.glob("*.flac"), *recordings.glob("man_made/*")]
    for path in (path for path in paths if not path.name.startswith("hf_")):
        x, rate = read_recording(path)[:2]
        found, kept = (measure_noise(x, keep_signals=keep) for keep in (False, True))
        for level in ("background_dbfs", "total_dbfs", "vd_db"):
            assert vars(found)[level] == approx(vars(kept)[level], abs=0.2), (path.name, rate)
        assert found.bursts.rate == approx(kept.bursts.rate, rel=0.05), path.name


def test_a_wild_sample_does_not_move_the_monitors_twin(tmp_path, hurried):  # noqa: F811
    x = np.random.default_rng(1).normal(0, 1e-3, 100_000)
    x[90_000] = 1e6
    report = monitor(tmp_path, x, save=str(tmp_path / "t.toml"))
    made = NoiseGenerator(load_model(tmp_path / "t.toml"), seed=1).generate(100_000)
    assert measure_noise(made).background_dbfs == approx(-60, abs=0.3)
    assert report["twin_score"]["receiver_error_db"]["mean"] < 0.5
    assert "poor_twin" not in report["codes"]


def test_a_poor_twin_raises_an_alert(tmp_path, hurried):  # noqa: F811
    x = np.random.default_rng(1).normal(size=200_000)
    traffic = station(x, level_db=35, width=0.02) * gate(0.3, 2000, 3000, len(x))
    report = monitor(tmp_path, x + traffic, save=str(tmp_path / "t.toml"), keep_signals=True)
    assert report["twin_score"]["receiver_error_db"]["mean"] > 1.5
    assert "poor_twin" in report["codes"]


def test_the_long_frames_of_a_fast_stream_keep_nothing_from_before_a_change(tmp_path):
    x, is_on = noise(count=2 * COUNT), gate(0.3, count=2 * COUNT)
    x[:430_000] *= 100
    scene = x + station(x) * is_on * (np.arange(len(x)) > 600_000)
    np.save(tmp_path / "x.npy", scene)
    keys = {"rate": 2e7, "method": "none", "half_life": 10**7, "every": len(x)}
    report = run_block("estimator", input=tmp_path / "x.npy", **keys)["estimate"]
    assert len(report["alarms"]) == 1
    assert report["measured"]["total_dbfs"] == approx(10 * np.log10(1 + 400 / EVERY), abs=0.3)


@pytest.mark.parametrize("names", [("shrimp", "hf-crashes"), ("hf-crashes", "shrimp")])
def test_other_noise_with_a_louder_passband_is_a_change_and_no_signal(tmp_path, names):
    x = [NoiseGenerator(load_model(f"{name}-twin"), seed=1).generate(COUNT) for name in names]
    report = monitor(tmp_path, np.concatenate(x))
    assert (len(report["alarms"]), report["measured"]["occupancy"] < 0.02) == (1, True)
