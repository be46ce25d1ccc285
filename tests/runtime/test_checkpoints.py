import json
import signal
import sys

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import gsstream
from gsstream import InputError, NoiseGenerator, OnlineEstimator, load_model, run_block
from gsstream.formats.storage import checkpoints
from tests.processes import ANY_PORT, send_end, send_samples, status_when
from tests.runtime.expected import noise_with_changes
from tests.strategies import damaged

PAPER = load_model("paper")


def test_kills_at_any_moment_leave_the_same_file_live_changes_included(launch, tmp_path):
    count = 3_000_000
    (tmp_path / "run.toml").write_text(
        f"[blocks.source]\noutput='out.f32'\nsamples={count}\ncheckpoint='c'\ncontrol='{ANY_PORT}'\n"
        "rate=1e6\nrealtime=true\ncheckpoint_seconds=0.05\nschedule=[{at=2_900_000, rho=0.1}]"
    )
    script = "import gsstream,logging,tomllib;logging.basicConfig(level=20);"
    script += (
        "gsstream.run_block('source',**tomllib.load(open('run.toml','rb'))['blocks']['source'])"
    )
    changes = [{"at": 2_900_000, "params": {"rho": 0.1}}]
    for round_, params in enumerate([{"alpha": 0.9}, {"correlation": [1, -0.5]}, {"gamma_s": 7}]):
        source = launch("-c", script, program=sys.executable)
        control = source.control()
        seed = status_when(control, lambda s, r=round_: s["index"] > 150_000 * (r + 1))["seed"]
        changes.append({"at": control.set(**params), "params": params})
        source.kill()
    run_block(
        "source",
        **{"output": tmp_path / "out.f32", "samples": count, "checkpoint": tmp_path / "c"},
        **{"rate": 1e6, "schedule": [{"at": 2_900_000, "rho": 0.1}]},
    )
    assert (tmp_path / "out.f32").read_bytes() == noise_with_changes(seed, count, changes).tobytes()


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_the_same_command_resumes(launch, tmp_path, ending):
    command = (
        "generate",
        "out.wav",
        "-n",
        "1M",
        "--rate",
        "500k",
        "--seed",
        5,
        "--checkpoint",
        "c",
    )
    source = launch(*command, "--realtime", "--control", ANY_PORT)
    status_when(source.control(), lambda status: status["samples"] > 0)
    source.popen.send_signal(ending)
    source.finish(0 if ending == signal.SIGTERM else -ending)
    resumed = launch(*command)
    resumed.finish()
    assert ending == signal.SIGKILL or resumed.wait_for(r"resuming at sample (\S+)") != "0"
    run_block("source", output=tmp_path / "whole.wav", samples=10**6, rate=5e5, seed=5)
    assert (tmp_path / "out.wav").read_bytes() == (tmp_path / "whole.wav").read_bytes()


def test_a_finished_run_is_left_as_it_is(tmp_path):
    keys = {"output": tmp_path / "out.npy", "samples": 50_000, "checkpoint": tmp_path / "c"}
    run_block("source", **keys)
    first = (tmp_path / "out.npy").read_bytes()
    assert run_block("source", **keys)["samples"] == 50_000
    assert (tmp_path / "out.npy").read_bytes() == first


def test_an_estimator_resumes_with_its_accumulators(launch, open_socket):
    samples, half = NoiseGenerator(PAPER, seed=1).generate(200_000), 120_001

    def monitor(push):
        source = f"pull+{push.last_endpoint.decode()}"
        return launch("monitor", source, "--json", "--checkpoint", "c", "--control", ANY_PORT)

    first = monitor(push := open_socket(zmq.PUSH))
    send_samples(push, samples[:half], 2**33)
    control = first.control()
    status_when(control, lambda status: status["samples"] == half)
    control.stop()
    first.finish()
    second = monitor(push := open_socket(zmq.PUSH))
    send_samples(push, samples[100_000:], 2**33 + 100_000)
    send_end(push, 2**33 + len(samples))
    final = json.loads(second.finish().splitlines()[-1])

    unbroken = OnlineEstimator()
    unbroken.update(samples)
    assert final["model"] == unbroken.estimate().to_dict()["model"]
    assert (final["samples"], final["index"]) == (len(samples), 2**33 + len(samples))


def test_an_injector_on_a_file_resumes_with_its_burst_log(launch, tmp_path):
    np.sin(np.arange(400_000) / 7).astype(np.float32).tofile(tmp_path / "in.f32")
    options = ("--snr-db", 10, "--seed", 2, "--rate", "200k")
    command = (
        "inject",
        "in.f32",
        "out.f32",
        "--burst-log",
        "out.csv",
        "--checkpoint",
        "c",
        *options,
    )
    first = launch(*command, "--realtime", "--control", ANY_PORT)
    control = first.control()
    status_when(control, lambda status: status["samples"] > 0)
    control.stop()
    first.finish()
    launch(*command).finish()
    launch("inject", "in.f32", "whole.f32", "--burst-log", "whole.csv", *options).finish()
    for suffix in ("f32", "csv"):
        assert (tmp_path / f"out.{suffix}").read_bytes() == (
            tmp_path / f"whole.{suffix}"
        ).read_bytes()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    keys = {"output": folder / "out.f32", "samples": 1000, "seed": 1, "checkpoint": folder / "c"}
    run_block("source", **keys)
    return keys, keys["checkpoint"].read_bytes(), keys["output"].read_bytes()


def assert_refused(finished, content, cause, **other):
    keys, _, recorded = finished
    keys["checkpoint"].write_bytes(content)
    with pytest.raises(InputError, match=cause):
        run_block("source", **keys | other)
    assert (keys["checkpoint"].read_bytes(), keys["output"].read_bytes()) == (content, recorded)


@given(data=st.data())
def test_a_damaged_checkpoint_is_refused_and_left_untouched(finished, data):
    assert_refused(finished, data.draw(damaged(finished[1]) | st.binary()), "damaged|version")


@pytest.mark.parametrize(
    "other", [{"seed": 2}, {"alpha": 1.5}, {"samples": 5}, {"dtype": "float64"}]
)
def test_a_checkpoint_for_other_settings_is_refused(finished, other):
    assert_refused(finished, finished[1], f"another {next(iter(other))}", **other)


@given(
    hnp.arrays(
        hnp.floating_dtypes() | hnp.integer_dtypes(), hnp.array_shapes(min_side=0, min_dims=0)
    )
)
def test_arrays_come_back_bit_for_bit(array):
    back = checkpoints.unpack(checkpoints.pack({"a": [array]}))["a"][0]
    assert (back.dtype, back.shape, back.tobytes()) == (array.dtype, array.shape, array.tobytes())


@given(damaged(checkpoints.pack({"a": np.ones((2, 2)), "b": [1, "x"]})))
def test_a_damaged_body_raises_nothing_but_input_errors(content):
    try:
        unpacked = checkpoints.unpack(content)
    except InputError as error:
        unpacked = error
    assert not isinstance(unpacked, InputError) or "damaged" in str(unpacked)


def test_objects_are_checkpointed_from_python(tmp_path):
    noise, later = NoiseGenerator(PAPER), NoiseGenerator(PAPER)
    noise.generate(1234)
    gsstream.save_checkpoint(noise, tmp_path / "c")
    gsstream.load_checkpoint(later, tmp_path / "c")
    assert np.array_equal(later.generate(100), noise.generate(100))
    with pytest.raises(InputError, match="NoiseGenerator"):
        gsstream.load_checkpoint(OnlineEstimator(), tmp_path / "c")
