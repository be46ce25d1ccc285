"""What release 0.1.0 stored still opens, resumes and gives what it gave then."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from gsstream import (
    Injector,
    NoiseGenerator,
    OnlineEstimator,
    load_checkpoint,
    load_model,
    run_block,
    run_pipeline,
    save_checkpoint,
)
from gsstream.formats.files import ReadOptions, open_file_reader
from gsstream.studies.sweep.run import run_sweep
from tests.release.make_fixtures import (
    CRASH_AT,
    DTYPES,
    FOLLOWING,
    V1,
    describe_buffers,
    estimator_input,
    read_samples,
    stream_excerpt,
    table_of,
    tone,
)

EXPECTED = json.loads((V1 / "expected.json").read_text())
SHARE_OF_STDERR = 0.1


def assert_same_samples(samples, name, release=V1):
    """Up to the rounding of another processor or compiler, which a recursion carries along."""
    with np.load(release / "samples.npz", allow_pickle=False) as arrays:
        stored = arrays[name]
    assert (samples.dtype, samples.shape) == (stored.dtype, stored.shape)
    if stored.dtype.kind == "i":
        assert np.abs(samples.astype(int) - stored).max() <= 1
    else:
        error = 2e-4 if stored.real.dtype == np.float32 else 1e-7
        np.testing.assert_allclose(samples, stored, error, error * np.median(np.abs(stored)))


def assert_same_estimate(estimate, stored, share=SHARE_OF_STDERR, stderr=0.1):
    assert estimate.keys() >= stored.keys()
    for key in ("order", "samples", "skipped", "method", "alarms"):
        assert estimate[key] == stored[key], key
    for name, value in stored["model"].items():
        if value is None:
            assert estimate["model"][name] is None, name
            continue
        error = np.array(stored["stderr"][name], float)
        distance = np.abs(np.subtract(estimate["model"][name], value))
        assert np.all(distance <= share * error), name
        assert estimate["stderr"][name] == pytest.approx(stored["stderr"][name], rel=stderr), name
    assert part_of(estimate["bursts"], stored["bursts"]) == pytest.approx(stored["bursts"], 0.02)


def assert_same_values(found, stored):
    for key, value in stored.items():
        assert found[key] == (pytest.approx(value, 1e-5) if isinstance(value, float) else value), (
            key
        )


def part_of(found, stored):
    """A later release may add keys."""
    return {key: found[key] for key in stored}


@pytest.mark.parametrize("kind", EXPECTED["models"])
def test_a_model_file_gives_its_model_and_rate(kind):
    path = V1 / "models" / f"{kind}.toml"
    assert table_of(load_model(path)) == EXPECTED["models"][kind]
    assert run_block("source", model=path, seed=1, samples=10)["rate"] == 44_100.5


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("preset", EXPECTED["presets"])
def test_a_seed_gives_the_same_stream(preset, dtype):
    model = load_model(V1 / "presets" / f"{preset}.toml")
    assert_same_samples(stream_excerpt(model, dtype), f"presets/{preset}-{dtype}")


@pytest.mark.parametrize("preset", EXPECTED["presets"])
def test_a_preset_keeps_its_name_and_meaning(preset):
    model = load_model(preset)
    if preset.startswith("shrimp"):  # Fitted to recordings, so a better fit may replace them.
        assert NoiseGenerator(model, seed=1).generate(1000).std() > 0
    else:
        assert table_of(model) == EXPECTED["presets"][preset]


@pytest.mark.parametrize("name", EXPECTED["generators"])
def test_a_generator_resumes(name):
    case = EXPECTED["generators"][name]
    noise = NoiseGenerator(load_model("paper"), dtype=case["dtype"])
    load_checkpoint(noise, V1 / "generators" / f"{name}.checkpoint")
    assert (noise.seed, noise.index) == (case["seed"], case["index"])
    assert table_of(noise.model) == case["model"]
    assert_same_samples(noise.generate(FOLLOWING), f"generators/{name}")


@pytest.mark.parametrize("name", EXPECTED["injectors"])
def test_an_injector_resumes(name, enter_copy):
    enter_copy("injectors")
    case, injector = EXPECTED["injectors"][name], Injector(load_model("paper"))
    load_checkpoint(injector, f"{name}.checkpoint")
    noisy = injector.process(tone(3000, case["dtype"])[1001:])
    assert_same_samples(noisy[::8], f"injectors/{name}")
    assert part_of(injector.level, case["level"]) == case["level"]
    assert (injector.gain, injector.clipped) == pytest.approx((case["gain"], case["clipped"]), 1e-5)
    assert [[b.start, b.length] for b in injector.take_bursts(final=True)] == case["bursts"]


@pytest.mark.parametrize("name", EXPECTED["estimators"])
def test_an_estimator_resumes_and_can_be_stored_again(name, enter_copy):
    enter_copy("estimators")
    case, path = EXPECTED["estimators"][name], f"{name}.checkpoint"
    first, second = OnlineEstimator(**case["settings"]), OnlineEstimator(**case["settings"])
    load_checkpoint(first, path)
    assert_same_estimate(first.estimate().to_dict(), case["then"])
    save_checkpoint(first, path)
    load_checkpoint(second, path)
    second.update(estimator_input(case["taken"] + case["more"], case["dtype"])[case["taken"] :])
    assert_same_estimate(second.estimate().to_dict(), case["later"])


def resume_block(name, **more):
    case = EXPECTED["blocks"][name]
    status = run_block(case["type"], **case["keys"], **more)
    counters = {key: value for key, value in case["status"].items() if key != "estimate"}
    assert_same_values(status, counters)
    return case


@pytest.mark.parametrize("name", ["source", "source-shrimp-hawaii", "injector"])
def test_a_crashed_block_finishes_its_recording(name, enter_copy):
    enter_copy("blocks")
    output = EXPECTED["blocks"][name]["keys"]["output"]
    before = read_samples(output)
    resume_block(name)
    after = read_samples(output)
    assert np.array_equal(after[:CRASH_AT], before)
    assert_same_samples(after[CRASH_AT::6], f"blocks/{name}")


def test_a_crashed_source_records_its_scheduled_and_live_changes(enter_copy):
    enter_copy("blocks")
    resume_block("source")
    annotations = json.loads(Path("source.sigmf-meta").read_text())["annotations"]
    assert [annotation["gsstream:change"] for annotation in annotations] == [
        {"at": 7500, "params": {"alpha": 1.8}},
        {"at": 8000, "params": {"rho": 0.2}},
    ]


def test_a_crashed_injector_finishes_its_burst_log(enter_copy):
    enter_copy("blocks")
    bursts = resume_block("injector")["bursts"]
    np.testing.assert_allclose(np.loadtxt("bursts.csv", delimiter=",", skiprows=1), bursts, 1e-3)


def test_a_crashed_estimator_finishes_its_log(enter_copy):
    enter_copy("blocks")
    reports = []
    stored = resume_block("estimator", on_report=reports.append)["estimates"]
    assert [report["index"] for report in reports] == [9000]
    lines = Path("estimates.jsonl").read_text().splitlines()
    for line, estimate in zip(lines, stored, strict=True):
        assert_same_estimate(json.loads(line), estimate)


def test_a_crashed_sink_finishes_its_rotated_parts(enter_copy):
    enter_copy("blocks")
    resume_block("sink")
    parts = [path.read_bytes() for path in sorted(Path().glob("copy-*.i8"))]
    assert [len(part) for part in parts] == [4000, 4000, 1000]
    assert b"".join(parts) == Path("input.i8").read_bytes()


def test_a_pipeline_config_runs(enter_copy):
    enter_copy("pipeline")
    statuses = run_pipeline("pipeline.toml")
    for name, stored in EXPECTED["pipeline"].items():
        assert part_of(statuses[name], stored) == stored
    assert_same_samples(np.load("noisy.npy")[::4], "pipeline/noisy")


def test_a_recording_gives_its_change_gap_and_restart():
    with open_file_reader(V1 / "recording/noise.sigmf-meta", ReadOptions()) as reader:
        buffers = list(reader)
    assert describe_buffers(buffers) == EXPECTED["recording"]
    stored = np.fromfile(V1 / "recording/noise.sigmf-data", "<c8")
    assert np.array_equal(np.concatenate([buffer.samples for buffer in buffers]), stored)


def test_a_copy_of_a_recording_has_the_same_extension_keys(enter_copy):
    enter_copy("recording")
    run_block("sink", input="noise.sigmf-meta", output="copy.sigmf-meta")
    stored, copy = (json.loads(Path(f"{n}.sigmf-meta").read_text()) for n in ("noise", "copy"))
    for key in ("gsstream:model", "gsstream:seed", "core:datatype", "core:sample_rate"):
        assert copy["global"][key] == stored["global"][key]
    for section in ("captures", "annotations"):
        for found, entry in zip(copy[section], stored[section], strict=True):
            assert part_of(found, entry) == entry


def read_rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def test_a_half_done_sweep_runs_only_the_missing_trials(enter_copy):
    enter_copy("sweep")
    done = []
    output = run_sweep("study.toml", "results.csv", workers=1, progress=lambda n, _: done.append(n))
    assert done == [4, 5, 6, 7, 8]
    for row, stored in zip(read_rows(output.results), read_rows("finished.csv"), strict=True):
        for key in ("model", "rho", "gsnr_db", "round", "seed", "receiver", "bits", "errors"):
            assert row[key] == stored[key], key
    for row, stored in zip(output.rows, EXPECTED["sweep"], strict=True):
        assert_same_values(row, stored)
