"""A recording played as noise, and the rule that no message can name a file."""

import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from gsstream import (
    ControlClient,
    Injector,
    InputError,
    NoiseGenerator,
    inject,
    load_checkpoint,
    load_model,
    run_block,
    save_checkpoint,
)
from gsstream.noise.base import model_from_table, model_to_table
from gsstream.noise.composite.sum import SumModel
from gsstream.noise.kinds.recording.model import RecordingModel
from gsstream.noise.resolver import resolve_model, scaling_change
from gsstream.runtime.runner import BlockRunner
from gsstream.runtime.spec.reading import build_spec
from gsstream.streams import Buffer
from gsstream_blocks.estimator import Estimator
from tests.processes import ANY_PORT

RATE, LENGTH = 8000, 40_000
PERIOD = LENGTH - 2 * 256 - 2048


def normal(*shape):
    return np.random.default_rng(1).standard_normal(shape)


@pytest.fixture(autouse=True)
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def recording(samples, name="noise.wav", **parameters):
    soundfile.write(name, samples, RATE, "DOUBLE")
    return RecordingModel(file=name, **parameters)


def play(model, count, seed=1, dtype="float64", rate=RATE, **settings):
    return NoiseGenerator(model, seed=seed, dtype=dtype, rate=rate, **settings).generate(count)


def place_of(piece, stored):
    return int(signal.correlate(stored - stored.mean(), piece, "valid").argmax())


def test_it_loops_the_files_samples_less_their_offset_from_a_seeded_start():
    stored, places = normal(LENGTH) + 5, set()
    model = recording(stored, gain=2)
    for seed in range(4):
        x = play(model, 2 * PERIOD, seed)
        assert_array_equal(x[:PERIOD], x[PERIOD:])
        start = place_of(stored[2304:-2304] - 5, x)
        offsets = stored[2304:-2304] - x[start : start + PERIOD - 2048] / 2
        assert np.ptp(offsets) < 1e-12
        assert offsets[0] == pytest.approx(5, abs=5 / LENGTH**0.5)
        places.add(start)
    assert len(places) == 4


def test_the_joint_makes_no_click_and_no_dip():
    # Rumble over an offset that fades in and out. Joined end to end, it would jump by about 1.
    hiss, ramp = 0.01 * normal(LENGTH), np.minimum(np.arange(LENGTH) / 128, 1)
    stored = (3 + np.sin(np.arange(LENGTH) * 0.0021) + hiss) * ramp * ramp[::-1]
    steps = np.diff(play(recording(stored), PERIOD + 1))
    assert np.abs(steps).max() < 1.2 * np.abs(np.diff(stored[128:-128])).max()
    powers = np.mean(steps[: PERIOD // 512 * 512].reshape(-1, 512) ** 2, axis=1)
    assert_allclose(powers, 2e-4, rtol=4.5 * np.sqrt(3 / 512))  # A linear fade would halve it.


@pytest.mark.parametrize(
    ("rate", "settings", "expected"),
    [(12_500, {}, 1000), (3000, {}, 1000), (1000, {"center": 1200, "dtype": "complex128"}, -200)],
)
def test_a_tone_keeps_its_frequency_and_power_at_the_streams_rate(rate, settings, expected):
    model = recording(np.sin(np.arange(LENGTH) * np.pi / 4))
    x = play(model, 5 * rate, seed=3, rate=rate, **settings)
    frequencies, density = signal.periodogram(x, rate)
    assert frequencies[density.argmax()] == expected
    assert np.median(np.abs(x.reshape(-1, 250)) ** 2 @ np.ones(250) / 250) == pytest.approx(
        0.5, 0.01
    )


@pytest.mark.parametrize(("rate", "band"), [(RATE, None), (RATE, (2000, 3000)), (4000, (200, 900))])
def test_the_nominal_background_is_that_between_the_bursts(rate, band):
    quiet = signal.lfilter([1], [1, -0.8], normal(200_000))
    bursts = 300 * (np.arange(200_000) % 1000 == 0)
    model = recording(quiet + bursts, measured_background=False)
    injector = Injector(model, seed=1, snr_db=0, signal_power=1, band=band)
    injector.set_rate(rate)
    injector.process(np.zeros(1))
    frequencies, density = signal.periodogram(injector.gain * quiet, RATE)
    low, high = band or (0, rate / 2)
    power = density[(low <= frequencies) & (frequencies < high)].sum() * frequencies[1]
    # The quiet frames, under their window, stand for about 30 % of the bins.
    assert power == pytest.approx(1, rel=4 / np.sqrt(0.3 * (high - low) / frequencies[1]))


def test_a_recording_that_is_mostly_silent_counts_its_bursts():
    model = recording(normal(LENGTH) * (np.arange(LENGTH) % 4000 < 400))
    noise = inject(np.zeros(PERIOD), model, seed=1, snr_db=0, signal_power=4, rate=RATE)
    assert np.median(np.abs(noise[noise != 0])) == pytest.approx(2 * 0.6745, rel=0.1)


def test_channels_are_the_files_own_or_else_far_apart_in_its_loop():
    both = recording(normal(LENGTH, 1) * [1, -2, 3])
    x = play(both, 5000, channels=2)
    assert_allclose(x[:, 1], -2 * x[:, 0])
    assert_allclose(play(both.replace(file_channel=1), 5000), x[:, 1])
    apart = play(both.replace(file_channel=0), PERIOD, channels=2)
    assert_array_equal(apart[:, 1], np.roll(apart[:, 0], -PERIOD // 2))
    with pytest.raises(InputError, match="has 3 channels, not 4"):
        play(both, 1, channels=4)


def test_a_long_file_plays_in_flat_memory_and_across_its_end():
    stored = np.random.default_rng(1).integers(-128, 128, 12_000_000, np.int8)
    stored.tofile("long.i8")
    noise = NoiseGenerator(RecordingModel(file="long.i8"), seed=1)
    head = noise.generate(1000)
    tracemalloc.start()
    for count in [100_000] * 119 + [100_000 - 2560 - 1000]:
        noise.generate(count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(noise.generate(1000), head)
    assert peak < stored.nbytes


def test_a_checkpoint_resumes_unless_the_file_has_changed():
    model = recording(normal(LENGTH), file_start="1s", file_length=10_000)
    whole = play(model, 30_000, rate=11_025)
    first, second = (NoiseGenerator(model, seed=s, dtype="float64", rate=11_025) for s in (1, 2))
    head = first.generate(777)
    save_checkpoint(first, "state")
    load_checkpoint(second, "state")
    assert_array_equal(np.append(head, second.generate(30_000 - 777)), whole)
    recording(normal(LENGTH + 1)[1:])
    with pytest.raises(InputError, match="no longer holds"):
        load_checkpoint(second, "state")


def test_a_path_counts_from_the_model_file_or_the_config():
    os.mkdir("site")
    model = recording(normal(LENGTH), "site/noise.wav")
    Path("site/model.toml").write_text(
        'kind = "sum"\nparts.a = {kind = "recording", file = "noise.wav"}'
    )
    assert load_model("site/model.toml").parts["a"] == load_model("site/noise.wav") == model
    table = {"kind": "recording", "file": "noise.wav"}
    for keys in (table, {"model": table}, {"model": "noise.wav"}):
        spec = build_spec("source", keys, Path("site"))
        assert spec.make_block().parameters()["file"] == model.file


def test_no_output_replaces_the_recording():
    recording(normal(LENGTH))
    before = Path("noise.wav").read_bytes()
    with pytest.raises(InputError, match=r"noise\.wav"):
        run_block("source", model="noise.wav", output="noise.wav", force=True, samples=10)
    assert Path("noise.wav").read_bytes() == before


@pytest.mark.parametrize(
    ("samples", "cause"), [(np.ones(1000), "constant"), (normal(100), "at least 256 samples")]
)
def test_a_file_without_noise_is_refused(samples, cause):
    with pytest.raises(InputError, match=cause):
        play(recording(samples), 1)


@pytest.mark.parametrize("type", ["source", "injector"])
def test_no_control_message_names_a_file_and_the_rest_stays_live(type):
    playing, other = recording(normal(LENGTH)), recording(normal(LENGTH), "other.wav").file
    table = {"kind": "recording", "file": other}
    model = {"kind": "sum", "parts": {"site": model_to_table(playing)}}
    soundfile.write("silence.wav", np.zeros(100), RATE)
    ends = {"input": "silence.wav"} if type == "injector" else {"samples": 100, "rate": RATE}
    keys = {"model": model, "output": "out.npy", "seed": 1, "control": ANY_PORT, **ends}
    run_block(type, **keys | {"output": "plain.npy"})
    with (
        BlockRunner(build_spec(type, keys)) as runner,
        ControlClient(runner._servers[0].endpoint) as client,
    ):
        for change in (
            table,
            {"model": table},
            {"model": "other.wav"},
            {"parts.site.file": other},
            {"parts": {"site": {"file": "other.wav"}}},
            {"parts": [table]},
            {"parts.new": {"kind": "modulated", "source": {"model": table}}},
            {"parts.new.kind": "recording", "parts.new.file": playing.file},
            {"parts.new": "other.wav"},
        ):
            reply = client.request({"op": "set", "params": change})
            assert "cannot name a file" in reply["error"] or "unknown preset" in reply["error"]
        assert client.request({"op": "set", "params": {"parts.site.gain": 4}, "at": 50})["ok"]
        runner.run()
    assert_array_equal(np.load("out.npy"), np.load("plain.npy") * np.repeat([1, 4], 50))


def test_the_dashboards_level_step_scales_every_part_without_naming_a_file():
    filtered = load_model("katayama").replace(limit=50)
    model = SumModel(
        parts={"kind": recording(normal(LENGTH)), "a": filtered, "b": load_model("paper")}
    )
    change = scaling_change(model_to_table(model), 3)
    assert resolve_model(change, base=model) == model.scaled(3)
    assert "noise.wav" not in repr(change)


def test_the_origin_of_a_stream_opens_no_file(monkeypatch):
    table = model_to_table(recording(normal(LENGTH)))
    with pytest.raises(InputError, match="cannot name a file"):
        model_from_table(table)
    opened = []
    monkeypatch.setattr(RecordingModel, "__post_init__", opened.append)
    estimator = Estimator(Estimator.Settings())
    estimator.observe(Buffer(np.zeros(0), rate=RATE, origin={"model": table}))
    assert estimator.status()
    assert not opened


def test_a_block_resumes_its_recording_with_the_changes_that_it_had_accepted():
    recording(normal(LENGTH))
    soundfile.write("signal.wav", normal(3000) / 10, 11_025)
    keys = {"input": "signal.wav", "model": "noise.wav", "snr_db": 30, "seed": 1, "buffer": 1000}
    change = {"file_start": "2s", "snr_db": 20}
    run_block("injector", **keys, output="whole.npy", schedule=[{"at": 2500, **change}])
    keys |= {"output": "resumed.npy", "checkpoint": "state"}
    with BlockRunner(build_spec("injector", keys)) as runner:
        assert runner.request({"op": "set", "params": change, "at": 2500})["ok"]
        assert not runner.request({"op": "set", "params": {"file_start": "9s"}})["ok"]
    run_block("injector", **keys)
    assert_array_equal(np.load("resumed.npy"), np.load("whole.npy"))
