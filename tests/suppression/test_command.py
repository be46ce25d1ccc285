"""`gsstream suppress` and its block: files, pipes, sockets, the switch and a resume."""

import subprocess

import numpy as np
import pytest
import soundfile
import zmq

from gsstream import InputError, run_block, suppress, write_recording
from tests.processes import ANY_PORT, receive_all, send_end, send_samples
from tests.runtime.running import running

RANDOM = np.random.default_rng(1)
TWO = (RANDOM.normal(0, 0.01, (30_000, 2)) * RANDOM.choice([1] * 99 + [9], (30_000, 1))).astype("f")
ONE, IQ = TWO[:, 0].copy(), TWO.view(np.complex64)[:, 0]


def test_a_file_comes_out_aligned_with_all_its_channels_and_their_variance(command):
    write_recording("in.wav", TWO, 8000)
    code, _, log = command("suppress in.wav out.wav --variance variance.wav --buffer 1000")
    assert code == 0, log
    cleaned, variance = suppress(TWO, variance=True)
    for name, expected in ("out.wav", cleaned), ("variance.wav", variance):
        samples, rate = soundfile.read(name, dtype="float32")
        np.testing.assert_array_equal(samples, expected)
        assert rate == 8000
    removed = 100 * (1 - np.sum(cleaned**2) / np.sum(TWO**2))
    assert removed > 20
    assert f"removed {removed:.1f} % of the power" in log


@pytest.mark.parametrize(
    ("name", "options", "samples"),
    [("in.wav", "--iq", IQ), ("in.wav", "--channel 0", ONE), ("in.mat", "", TWO)],
)
def test_channels_can_be_chosen_and_the_delay_be_a_time(command, name, options, samples):
    write_recording(name, TWO, 8000)
    assert command(f"suppress {name} out.npy --delay 100ms {options}")[0] == 0
    np.testing.assert_array_equal(np.load("out.npy"), suppress(samples, delay=768))


def test_integers_pass_a_pipe_and_the_variance_stays_float(launch, tmp_path):
    stored = np.rint(ONE * 32768).astype("<i2")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = launch("suppress", "-", "-", "--format", "ri16_le", "--variance", "v.raw", **pipes)
    process.popen.stdin.write(stored.tobytes())
    process.popen.stdin.close()
    output = np.frombuffer(process.popen.stdout.read(), "<i2")
    process.finish()
    cleaned, variance = suppress(stored / np.float32(32768), variance=True)
    np.testing.assert_array_equal(output, np.rint(cleaned * 32768))
    np.testing.assert_array_equal(np.fromfile(tmp_path / "v.raw", "<f4"), variance)


def test_the_switch_acts_at_its_sample_and_off_is_bit_exact(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("in.npy", IQ)
    schedule = [{"at": 10_001, "enabled": True}, {"at": 29_500, "enabled": False}]
    keys = {"enabled": False, "schedule": schedule, "variance": "variance.npy"}
    run_block("suppressor", input="in.npy", output="out.npy", **keys)
    expected, (cleaned, variance) = IQ.copy(), suppress(IQ, variance=True)
    expected[10_001:29_500] = cleaned[10_001:29_500]
    assert np.load("out.npy").tobytes() == expected.tobytes()
    np.testing.assert_array_equal(np.load("variance.npy"), variance)
    with pytest.raises(InputError, match="enabled must be true or false"):
        run_block("suppressor", input="in.npy", schedule=[{"at": 0, "enabled": 3}])


def test_sockets_keep_a_gap_in_place_and_tell_the_rate_late(open_socket):
    push = open_socket(zmq.PUSH)
    ends = {"input": f"pull+{push.last_endpoint.decode()}", "output": f"push+{ANY_PORT}"}
    with running("suppressor", **ends, variance=f"push+{ANY_PORT}", delay="50ms") as block:
        pulls = [open_socket(zmq.PULL, endpoint) for endpoint in block.endpoints]
        send_samples(push, IQ[:9000], 0, rate=8000.0)
        send_samples(push, IQ[9100:20_000], 9100, rate=8000.0)
        send_end(push, 20_000)
        (headers, samples), (others, variance) = map(receive_all, pulls)
        status = block.finish()
    assert (status["delay"], status["lost"], len(samples)) == (384, 100, 19_900)
    assert [header["index"] for header in headers] == [header["index"] for header in others]
    first = suppress(IQ[:9000], variance=True, delay=384)
    np.testing.assert_array_equal((samples[:9000], variance[:9000]), first)
    assert np.var(samples[9000:]) < 0.7 * np.var(IQ[9100:20_000])


def test_a_resume_goes_on_exactly_in_both_outputs(command):
    line = "suppress in.cf32 out.cf32 --variance v.f32 --checkpoint state --delay 800"
    for length in 12_345, len(IQ):
        IQ[:length].tofile("in.cf32")
        code, _, log = command(line)
        assert code == 0, log
    assert "resuming at sample" in log
    cleaned, variance = suppress(IQ, variance=True, delay=800)
    np.testing.assert_array_equal(np.fromfile("out.cf32", np.complex64), cleaned)
    np.testing.assert_array_equal(np.fromfile("v.f32", np.float32), variance)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("out.npy --delay 100", "at least 384 samples"),
        ("out.npy --delay 20ms", "rate"),
        ("out.npy --variance in.npy", "in.npy"),
        ("out.npy --variance out.npy", "out.npy"),
        ("out.npy --variance v.s16", "v.s16"),
        ("- --variance -", "standard output"),
    ],
)
def test_a_mistake_is_named_and_the_input_is_kept(command, line, cause):
    np.save("in.npy", ONE)
    code, _, log = command(f"suppress in.npy {line}")
    assert code == 2
    assert cause in log
    np.testing.assert_array_equal(np.load("in.npy"), ONE)
