"""What release 0.2.0 stored still opens, resumes and gives what it gave then."""

import json
import shlex
import tomllib
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from pytest import approx  # noqa: PT013

import gsstream
from gsstream import (
    Injector,
    NoiseGenerator,
    load_checkpoint,
    load_model,
    read_recording,
    run_block,
    run_pipeline,
    save_checkpoint,
    save_model,
)
from gsstream.studies.sweep import run_sweep
from tests.processes import PATIENCE
from tests.release.client_sockets import address, start_block
from tests.release.make_fixtures import CRASH_AT, FOLLOWING
from tests.release.make_fixtures_v2 import (
    FOLDER,
    MARGIN,
    RATE,
    V2,
    WIRE_SOURCE,
    capture,
    excerpt,
    figures_of,
    gain_at_20_db,
    monitor_input,
    move_checkpoints,
    publishing,
    resume_monitor,
    signal_of,
    stored_messages,
    twin_level,
)
from tests.release.test_stored_files import assert_same_estimate, assert_same_samples, read_rows

EXPECTED = json.loads((V2 / "expected.json").read_text())
MODEL_FILES = [(kind, name) for kind in ("twins", "presets", "models") for name in EXPECTED[kind]]

# A later monitor may cut its frames and follow the offset otherwise, which moves its figures a
# little: after the load through the samples that were waiting for a frame, and then through the
# fading and the burst threshold, which moves once a frame. Each pair is the error of a level in dB,
# and the relative error of a burst figure.
# The streams grow louder, so the threshold rises by 1 dB after the load. That moves the bursts
# by 12 %, by whether the waiting samples meet the old threshold or the new one.
AFTER_LOAD, AFTER_MORE = (0.05, 0.02), (0.25, 0.15)
# Other frames also fill the batches of a jackknife otherwise, and its result scatters by 13 %.
STDERR_AFTER_MORE = 0.4
TWIN_DB = 1  # A twin is fitted again only when it is 0.7 dB off.


@pytest.fixture
def enter(enter_copy):
    def enter_release(folder):
        enter_copy(folder, V2)
        move_checkpoints(FOLDER, Path.cwd())

    return enter_release


def assert_holds(found, stored, where=""):
    """All that was stored is there, up to rounding. A later release may add keys at any depth."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in found, f"{where}.{key}"
            assert_holds(found[key], value, f"{where}.{key}")
    elif isinstance(stored, list):
        assert len(found) == len(stored), where
        for place, value in enumerate(stored):
            assert_holds(found[place], value, f"{where}[{place}]")
    else:
        assert found == (approx(stored, 1e-5, 1e-12) if type(stored) is float else stored), where


def assert_same_streams(model, folder, name):
    for number, case in enumerate(EXPECTED[folder][name]):
        assert_same_samples(excerpt(model, **case["stream"]), f"{folder}/{name}-{number}", V2)


def assert_same_gains(model, folder, name):
    for case in EXPECTED[folder][name]:
        for band, gain in case["gains"]:
            assert gain_at_20_db(model, band, **case["stream"]) == approx(gain, 1e-5), case


@pytest.mark.parametrize(("folder", "name"), MODEL_FILES)
def test_a_model_file_keeps_its_samples_and_its_level_even_when_saved_again(folder, name, enter):
    enter(folder)
    model = load_model(f"{name}.toml")
    assert_same_streams(model, folder, name)
    assert_same_gains(model, folder, name)
    save_model(model, "again.toml")
    assert load_model("again.toml") == model


@pytest.mark.parametrize("name", EXPECTED["presets"])
def test_a_preset_keeps_its_name_and_samples(name):
    assert_same_streams(load_model(name), "presets", name)
    if not name.endswith("twin"):  # The background of a shipped twin may be corrected.
        assert_same_gains(load_model(name), "presets", name)


@pytest.mark.parametrize("name", EXPECTED["generators"])
def test_a_generator_resumes(name, enter):
    enter("generators")
    noise = NoiseGenerator(load_model("shrimp-twin"), **EXPECTED["generators"][name])
    load_checkpoint(noise, f"{name}.checkpoint")
    assert (noise.seed, noise.index) == (5, 1777)
    assert_same_samples(noise.generate(FOLLOWING), f"generators/{name}", V2)


@pytest.mark.parametrize("name", EXPECTED["injectors"])
def test_an_injector_resumes_at_its_level_even_when_stored_again(name, enter):
    enter("injectors")
    case = EXPECTED["injectors"][name]
    first, injector = (
        Injector(load_model("shrimp-twin"), seed=0, **case["fixed"]) for _ in range(2)
    )
    load_checkpoint(first, f"{name}.checkpoint")
    save_checkpoint(first, "again")
    load_checkpoint(injector, "again")
    noisy = injector.process(signal_of(*case["signal"])[1001:])
    assert_same_samples(noisy[::8], f"injectors/{name}", V2)
    found = {"level": injector.level, "gain": injector.gain, "achieved": injector.achieved()}
    assert_holds(found, {key: case[key] for key in found})


@pytest.mark.parametrize("name", EXPECTED["blocks"])
def test_a_crashed_block_or_mirror_finishes_its_recording(name, enter):
    enter("blocks")
    case = EXPECTED["blocks"][name]
    before = np.load(case["keys"]["output"])
    status = run_block(case["type"], **case["keys"])
    after = np.load(case["keys"]["output"])
    assert np.array_equal(after[: len(before)], before)
    assert_same_samples(after[CRASH_AT::12], f"blocks/{name}", V2)
    assert_holds(status, case["status"])


def assert_same_measurements(found, stored, level_db, share):
    assert found.keys() >= stored.keys()
    assert (found["rate"], found["band"]) == (stored["rate"], stored["band"])
    for key in ("background_dbfs", "total_dbfs", "vd_db"):
        assert found[key] == approx(stored[key], abs=level_db), key
    for key in ("rate", "duration", "share"):
        assert found["bursts"][key] == approx(stored["bursts"][key], rel=share), key
    if mains := stored["mains"]:
        assert found["mains"] == approx(found["mains"] | mains, abs=2 * level_db)
    assert found["apd"]["share"] == stored["apd"]["share"]
    # Down to a share of 1 %. The rarer levels rest on few samples.
    assert found["apd"]["level_dbfs"][2:5] == approx(stored["apd"]["level_dbfs"][2:5], abs=level_db)
    assert found["spectrum"]["frequency"] == approx(stored["spectrum"]["frequency"])
    change = np.subtract(found["spectrum"]["background"], stored["spectrum"]["background"])
    assert abs(np.median(change)) <= level_db


def assert_a_restart_would_show(afresh, later):
    assert afresh["background_dbfs"] - later["background_dbfs"] > 6 * AFTER_MORE[0]


def resume_analyser(name):
    """Its case, its figures right after the load, and itself after the further samples."""
    case, path = EXPECTED["analysers"][name], f"{name}.checkpoint"
    first, second = (getattr(gsstream, case["class"])(**case["settings"]) for _ in range(2))
    load_checkpoint(first, path)
    then = figures_of(first)
    save_checkpoint(first, path)
    load_checkpoint(second, path)
    second.update(monitor_input(*case["input"])[case["input"][0] :])
    return case, then, second


@pytest.mark.parametrize("name", ["meter-early", "meter-settled", "meter-band"])
def test_a_meter_resumes_and_can_be_stored_again(name, enter):
    enter("analysers")
    case, then, meter = resume_analyser(name)
    assert_same_measurements(then, case["then"], *AFTER_LOAD)
    assert_same_measurements(figures_of(meter), case["later"], *AFTER_MORE)
    assert_a_restart_would_show(case["afresh"], case["later"])


@pytest.mark.parametrize("name", ["estimator-early", "estimator-auto", "estimator-alarm"])
def test_an_estimator_resumes_and_can_be_stored_again(name, enter):
    enter("analysers")
    case, then, estimator = resume_analyser(name)
    assert_same_estimate(then, case["then"])
    assert_same_estimate(figures_of(estimator), case["later"], share=1)
    assert estimator.alarm_count == (name == "estimator-alarm")


@pytest.mark.parametrize("name", ["twin-early", "twin-settled"])
def test_an_online_twin_resumes_and_can_be_stored_again(name, enter):
    enter("analysers")
    case, then, twin = resume_analyser(name)
    assert_holds(then, case["then"])
    twin.finish()
    assert twin_level(twin.model, case["input"][1]) == approx(case["later"], abs=TWIN_DB)
    assert case["afresh"]["model"] is None


def assert_same_report(report, stored, share, tolerances, stderr=0.1):
    assert_same_estimate(report, stored, share, stderr)
    assert (report["index"], report["rate"]) == (stored["index"], stored["rate"])
    found, then = ([r["measured"], *(r["channels"] or ())] for r in (report, stored))
    for pair in zip(found, then, strict=True):
        assert_same_measurements(*pair, *tolerances)


@pytest.mark.parametrize("name", EXPECTED["monitors"])
def test_a_crashed_monitor_opens_whole_and_goes_on(name, enter):
    enter("monitors")
    case = EXPECTED["monitors"][name]
    log = Path(case["keys"]["log"])
    logged = log.read_text()
    status, (then, later) = resume_monitor(case)
    assert_holds(status, case["status"])
    assert_same_report(then, case["then"], 0.1, AFTER_LOAD)
    assert_holds(then, {key: case["then"][key] for key in ("twin", "twin_index")})
    assert set(then["codes"]) >= set(case["then"]["codes"])
    assert_same_report(later, case["later"], 1, AFTER_MORE, STDERR_AFTER_MORE)
    assert_a_restart_would_show(case["afresh"], case["later"]["measured"])
    assert log.read_text().startswith(logged)
    assert log.read_text().count("\n") == logged.count("\n") + 2
    if saved := case["keys"].get("save"):
        assert twin_level(load_model(saved), "float64") == approx(case["twin_level"], abs=TWIN_DB)
        assert tomllib.loads(Path(saved).read_text())["notes"]["sample"] == later["twin_index"]


def test_messages_of_several_channels_are_sent_as_they_were():
    sent = capture("source", "output", **WIRE_SOURCE)
    for (header, payload), (stored, samples) in zip(sent, stored_messages("channels"), strict=True):
        assert_holds(
            msgpack.unpackb(header) | {"stream": 0}, msgpack.unpackb(stored) | {"stream": 0}
        )
        np.testing.assert_allclose(*(np.frombuffer(x, "<c8") for x in (payload, samples)), 2e-4)


def test_stored_messages_of_several_channels_are_received(open_socket, tmp_path):
    sender, messages = open_socket(zmq.PUSH), stored_messages("channels")
    status = start_block("sink", input=address("pull", sender), output=tmp_path / "x.npy")
    for message in messages:
        sender.send_multipart(message)
    assert_holds(status.result(PATIENCE), {"samples": 40, "rate": RATE, "bad_messages": 0})
    sent = np.frombuffer(b"".join(payload for _, payload in messages), "<c8")
    assert np.array_equal(np.load(tmp_path / "x.npy"), sent.reshape(40, 3))


def test_a_mirror_plays_the_twin_that_a_monitor_of_the_release_published(tmp_path):
    keys = {"seed": 7, "rate": RATE, "samples": FOLLOWING, "output": tmp_path / "x.npy"}
    with publishing(stored_messages("estimate")) as mirror:
        run_block("source", mirror=mirror, **keys)
    assert_same_samples(np.load(tmp_path / "x.npy"), "wire/mirrored", V2)


def test_a_pipeline_config_runs(enter):
    enter("pipeline")
    assert_holds(run_pipeline("pipeline.toml")["channel"], EXPECTED["pipeline"])
    assert_same_samples(np.load("noisy.npy")[::16], "pipeline/noisy", V2)


def test_a_recording_of_several_channels_is_read_and_copied_with_its_keys(enter):
    enter("recording")
    samples, rate = read_recording("noise.sigmf-meta", channel="all")
    assert np.array_equal(samples, np.fromfile("noise.sigmf-data", "<c8").reshape(100, 2))
    assert rate == RATE
    run_block("sink", input="noise.sigmf-meta", channel="all", output="copy.sigmf-meta")
    stored, copy = (json.loads(Path(f"{n}.sigmf-meta").read_text()) for n in ("noise", "copy"))
    kept = ("gsstream:model", "gsstream:seed", "core:datatype", "core:num_channels")
    assert_holds(copy, stored | {"global": {key: stored["global"][key] for key in kept}})


def assert_same_rows(path, keys):
    for row, stored in zip(read_rows(path), read_rows("finished.csv"), strict=True):
        assert [row[key] for key in keys] == [stored[key] for key in keys]


def test_a_half_done_sweep_runs_only_the_missing_trials(enter):
    enter("sweep")
    done = []
    output = run_sweep("study.toml", "results.csv", workers=1, progress=lambda n, _: done.append(n))
    assert done == list(range(6, 13))
    assert_same_rows(output.results, ("model", "channels", "snr_db", "seed", "receiver", "errors"))
    assert_holds(output.rows, EXPECTED["sweep"])


def test_a_half_done_margin_makes_only_the_missing_runs(enter, command):
    enter("margin")
    stored = read_rows("runs.csv")
    code, output, messages = command(shlex.join(MARGIN))
    assert code == 0, messages
    # The search has been corrected since, so it asks for other runs. Those that it shares agree.
    found, earlier = json.loads(output), EXPECTED["margin"]["result"]
    assert earlier.keys() <= found.keys()
    assert earlier["snr_db_low"] < found["snr_db"] < earlier["snr_db_high"]
    rows = {(row["snr_db"], row["round"]): row for row in read_rows("runs.csv")}
    assert all(row == rows[row["snr_db"], row["round"]] for row in stored)
    for row in read_rows("finished.csv"):
        assert row["error_rate"] == rows.get((row["snr_db"], row["round"]), row)["error_rate"]
    # Four stored runs are repeated, to see that the receiver is the same.
    assert Path("calls").read_text().count("\n") == len(rows) - len(stored) + 4
