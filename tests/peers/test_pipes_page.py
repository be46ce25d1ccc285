"""The commands of docs/pipes.md, with codec2's real modem and a stand-in for rtl_sdr."""

import json
import re
import shutil
import socket

import numpy as np
import pytest

from gsstream import NoiseGenerator, load_model
from gsstream.formats.datatypes import Datatype
from gsstream.injection.injector import Injector
from tests.peers.helpers import commands, page
from tests.processes import PATIENCE

MONITOR, CONVERT, RTL_TCP, *MODEM, MAKE_FIFO, GENERATE, HEAD = commands("pipes")
MAKE_BITS, OFF, GAUSSIAN, BURSTY = MODEM


@pytest.fixture
def captured(tmp_path):
    """The bytes of an `rtl_sdr` that hears GS noise, and writes an odd number at a time."""
    model = load_model("paper").replace(alpha=1.8, gamma_g=2, gamma_s=2)
    noise = NoiseGenerator(model, seed=1, dtype="complex64").generate(200_000)
    stored = np.clip(np.rint(noise.view(np.float32) + 127.5), 0, 255).astype(np.uint8)
    stored.tofile(tmp_path / "captured")
    (tmp_path / "rtl_sdr").write_text("#!/bin/sh\nexec dd if=captured bs=4099 status=none\n")
    (tmp_path / "rtl_sdr").chmod(0o755)
    return stored


def test_monitor_finds_the_noise_that_a_receiver_hears(shell, captured):
    estimate = json.loads(shell(f"{MONITOR} --json").finish().splitlines()[-1])
    assert estimate["samples"] == len(captured) // 2
    # Rounding to eight bits moves these by more than their standard errors.
    assert estimate["model"]["alpha"] == pytest.approx(1.8, rel=0.1)
    assert estimate["model"]["gamma_g"] == pytest.approx(2 / 128, rel=0.05)


def test_inject_turns_cu8_into_complex_floats(shell, captured, tmp_path):
    shell(f"{CONVERT} --seed 7").finish()
    signal = ((captured - np.float32(128)) / 128).view(np.complex64)
    expected = Injector(load_model("paper"), seed=7, snr_db=10).process(signal)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "noisy.cf32", np.complex64), expected)


def test_a_second_is_recorded_from_rtl_tcp(shell, tmp_path):
    sent = np.random.default_rng(1).bytes(2 * 2_048_000)
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        recorder = shell(RTL_TCP.replace(":1234", f":{server.getsockname()[1]}"))
        with server.accept()[0] as client:
            client.sendall(b"RTL0" + bytes(8) + sent)
            recorder.finish()
    meta = json.loads((tmp_path / "band.sigmf-meta").read_text())
    assert meta["global"]["core:sample_rate"] == 2.048e6
    assert meta["captures"][0]["core:frequency"] == 433.92e6
    stored = Datatype.parse(meta["global"]["core:datatype"])
    samples = stored.decode((tmp_path / "band.sigmf-data").read_bytes())
    assert np.array_equal(samples.view(np.float32) * 128 + 128, np.frombuffer(sent, np.uint8))


@pytest.mark.skipif(not shutil.which("fdmdv_mod"), reason="Debian's codec2 is not installed")
def test_the_modem_makes_the_documented_errors(shell, tmp_path):
    def error_rate(command):
        bits, errors = re.findall(rb"bits (\d+) +errors (\d+)", shell(command).finish())[-1]
        assert int(bits) > 100_000
        return int(errors) / int(bits)

    shell(MAKE_BITS).finish()
    tapped = OFF.replace("| gsstream", "| tee in | gsstream")
    tapped = tapped.replace("| fdmdv_demod", "| tee out | fdmdv_demod")
    for name, command in (("off", tapped), ("Gaussian", GAUSSIAN), ("GS", BURSTY)):
        documented = float(re.search(rf"\| {name} \| ([\d.]+) \|", page("pipes"))[1])
        assert error_rate(command) == pytest.approx(documented, rel=0.25)
    assert (tmp_path / "in").read_bytes() == (tmp_path / "out").read_bytes()


def test_a_named_pipe_is_left_quietly(shell, tmp_path):
    shell(MAKE_FIFO).finish()
    source = shell(GENERATE)
    shell(HEAD).finish()
    source.finish()
    assert not [line for line in source.log.splitlines() if "compiling" not in line]
    model = load_model("paper").replace(gamma_g=0.001, gamma_s=0.001)
    rails = NoiseGenerator(model, seed=1, dtype="complex64").generate(1000).view(np.float32)
    expected = np.clip(np.rint(32768 * rails), -32768, 32767)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "start.ci16", "<i2"), expected)
