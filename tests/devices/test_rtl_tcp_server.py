"""`rtl_tcp://` as an output, with plain sockets and with rtl_433 as the client."""

import contextlib
import json
import logging
import re
import shutil
import socket
import struct
import time

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, load_model
from gsstream.runtime.spec import build_spec
from tests.processes import PATIENCE, until
from tests.runtime.running import running
from tests.transport.links import in_background

ANY = "rtl_tcp://127.0.0.1:0"
QUIET = {"model": "gaussian", "gamma": 0.1, "seed": 1}
TUNER = struct.pack(">II", 1, 14)  # an E4000, which is not what we would make up


@pytest.fixture
def join(caplog):
    """Connect to the latest server, and give the socket and the greeting."""
    caplog.set_level(logging.INFO, "gsstream")

    def connect():
        port = int(re.findall(r"serving on \S+:(\d+)", caplog.text)[-1])
        client = stack.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE))
        return client, take(client, 12)

    with contextlib.ExitStack() as stack:
        yield connect


def take(client, size):
    content = b""
    while len(content) < size and (more := client.recv(min(size - len(content), 1 << 20))):
        content += more
    return content


@pytest.fixture
def dongle():
    """A stand-in for rtl_tcp that sends `signal` over and over, and keeps the commands it gets."""

    class Dongle:
        signal, pause, commands = bytes([160, 128] * 5000), 0.01, []

    def serve():
        with server.accept()[0] as connection:
            connection.sendall(b"RTL0" + TUNER)
            in_background(listen, connection)
            while True:
                connection.sendall(Dongle.signal)
                time.sleep(Dongle.pause)

    def listen(connection):
        while len(command := take(connection, 5)) == 5:
            Dongle.commands.append(struct.unpack(">BI", command))

    with socket.create_server(("127.0.0.1", 0)) as server:
        Dongle.address = f"rtl_tcp://127.0.0.1:{server.getsockname()[1]}"
        in_background(serve)
        yield Dongle


def test_a_client_hears_all_of_a_sources_noise_in_real_time(join, caplog):
    with running("source", output=ANY, rate=250_000, samples=100_000, **QUIET) as source:
        began = time.monotonic()
        client, greeting = join()
        client.sendall(struct.pack(">BIBI", 2, 250_000, 2, 1_024_000))
        heard = np.frombuffer(take(client, 10**6), np.uint8)
        assert time.monotonic() - began > 0.35
        client.close()
        assert source.finish()["dropped"] == 0
    model = load_model("gaussian").replace(gamma=0.1)
    noise = NoiseGenerator(model, seed=1, dtype="complex64").generate(100_000)
    assert np.array_equal(heard, np.rint(noise.view("f4") * 128) + 128)
    assert greeting[:4] == b"RTL0"
    assert re.findall(
        r"refused the client's rate of (\S+) Hz, so it gets 250,000", caplog.text
    ) == ["1,024,000"]


def test_a_client_that_stalls_or_leaves_does_not_stop_the_block(join, dongle):
    dongle.signal, dongle.pause = bytes([160, 128] * 500_000), 0.005
    with running("sink", input=dongle.address, output=ANY, rate=250_000) as block:
        block.status_when(lambda status: status["samples"])
        assert block.runner.status()["dropped"] == 0
        client, _ = join()
        block.status_when(lambda status: status["dropped"])
        assert take(client, 8_000_000) == bytes([160, 128] * 4_000_000)
        client.close()
        earlier = block.runner.status()["dropped"]
        block.status_when(lambda status: status["dropped"] > earlier + 3e6)
        assert take(join()[0], 1000) == bytes([160, 128] * 500)


def test_tuning_is_passed_on_and_a_rate_is_followed_if_the_block_can(join, dongle, caplog):
    keys = {"input": dongle.address, "output": ANY, "rate": 2.4e6, "snr_db": 20, "band": "0:200k"}
    with running("injector", model="gaussian", **keys) as block:
        block.status_when(lambda status: status["samples"])
        client, greeting = join()
        assert greeting == b"RTL0" + TUNER
        passed = [(1, 868_300_000), (2, 1_024_000), (4, 207), (14, 1)]
        commands = b"".join(struct.pack(">BI", *c) for c in [(2, 250_000), (2, 600_000), *passed])
        for part in (commands[:7], commands[7:]):
            client.sendall(part)
        until(lambda: len(dongle.commands) == 5)
        assert dongle.commands == [(2, 2_400_000), *passed]
        block.status_when(lambda status: status["rate"] == 1_024_000)
    assert re.search(r"rate of 250,000 Hz, so it gets 2,400,000 Hz: band", caplog.text)
    assert re.search(r"rate of 600,000 Hz.*does not take it", caplog.text)


def test_a_rate_is_kept_while_a_recording_is_made_too(join, dongle, caplog, tmp_path):
    outputs = [ANY, str(tmp_path / "o.sigmf-meta")]
    with running("sink", input=dongle.address, output=outputs, rate=250_000) as block:
        block.status_when(lambda status: status["samples"])
        join()[0].sendall(struct.pack(">BIBI", 2, 1_024_000, 1, 868_300_000))
        until(lambda: len(dongle.commands) == 2)
        index = block.runner.status()["index"]
        block.status_when(lambda status: status["index"] > index + 10_000)
    assert dongle.commands == [(2, 250_000), (1, 868_300_000)]
    assert "another output" in caplog.text
    captures = json.loads((tmp_path / "o.sigmf-meta").read_text())["captures"]
    assert captures[-1]["core:frequency"] == 868_300_000


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1"])
def test_an_address_beyond_loopback_needs_insecure(host):
    keys = {"output": f"rtl_tcp://{host}:1234"}  # These specs are only checked, and never opened.
    with pytest.raises(InputError, match="--insecure"):
        build_spec("source", keys)
    assert build_spec("source", keys | {"insecure": True}).rate == 2_048_000


def keyed(bits):
    """A burst of 24 bits in pulse-width keying at 250 kS/s, as cu8."""
    widths = [(125, 375) if bit == "1" else (375, 125) for bit in bits]
    on = np.concatenate([np.zeros(60_000), *(np.repeat([1, 0], pair) for pair in widths)])
    carrier = 0.5 * on * np.exp(0.3j * np.arange(len(on)))
    return np.rint(carrier.view(float) * 128 + 128).astype(np.uint8).tobytes()


@pytest.mark.skipif(not shutil.which("rtl_433"), reason="rtl_433 is not installed")
def test_rtl_433_tunes_the_dongle_and_decodes_through_the_injector(launch, dongle):
    dongle.signal, dongle.pause = keyed(f"{0xC0FFEE:024b}"), 0.05
    level = "--snr-db", 25, "--signal-power", 0.25, "--model", "gaussian", "--seed", 1
    injector = launch("inject", dongle.address, ANY, "--rate", "2.4M", *level)
    server = injector.wait_for(r"serving on rtl_tcp://(\S+)")
    decoder = "-c", "0", "-R", "0", "-X", "n=ours,m=OOK_PWM,s=500,l=1500,r=5000,bits=24"
    client = launch(
        *("-d", f"rtl_tcp:{server}", "-f", "433.9M", *decoder, "-F", "json", "-E", "quit"),
        program="rtl_433",
    )
    assert json.loads(client.finish().splitlines()[0])["codes"] == ["{24}c0ffee"]
    until(lambda: {(1, 433_900_000), (2, 250_000)} <= set(dongle.commands))
    injector.wait_for("the client has left")
