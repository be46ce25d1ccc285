"""The rtl_tcp client, against a stand-in that speaks as osmocom's server does."""

import socket
import struct
import time

import numpy as np
import pytest

from gsstream import InputError
from gsstream.transport import rtl_tcp
from gsstream.transport.waiting import Stopped, Waiter
from tests.processes import PATIENCE, until
from tests.transport.links import in_background, reader_on

GREETING = b"RTL0" + struct.pack(">II", 5, 29)  # an R820T tuner, with its 29 gains
LEVELS = np.random.default_rng(1).integers(0, 256, 6000, np.uint8)
SAMPLES = ((LEVELS - 128.0) / 128).view(complex)


@pytest.fixture
def server():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        bound.settimeout(PATIENCE)
        yield bound


def address_of(server, query=""):
    return f"rtl_tcp://127.0.0.1:{server.getsockname()[1]}{query}"


def serve(server, commands=0, greeting=GREETING):
    """Serve one client in writes that end inside samples, and return the commands that it sent."""
    server.listen()
    connection, _ = server.accept()
    with connection, connection.makefile("rb") as incoming:
        connection.sendall(greeting[:3])
        connection.sendall(greeting[3:] + LEVELS[:1001].tobytes())
        received = incoming.read(5 * commands)
        connection.sendall(LEVELS[1001:].tobytes())
        connection.shutdown(socket.SHUT_WR)
        return list(struct.iter_unpack(">Bi", received + incoming.read()))


@pytest.mark.parametrize(
    ("query", "rate", "commands"),
    [
        ("", None, []),
        ("?gain=auto&rate=250k", None, [(2, 250_000), (3, 0)]),
        (
            "?frequency=433.92M&gain=-1.5&ppm=-12",
            2.048e6,
            [(5, -12), (2, 2_048_000), (1, 433_920_000), (3, 1), (4, -15)],
        ),
    ],
)
def test_the_dongle_is_tuned_and_every_sample_arrives(server, caplog, query, rate, commands):
    serving = in_background(serve, server, len(commands))
    with reader_on(address_of(server, query), rate=rate) as reader:
        buffers = list(iter(lambda: reader.read(700), None))
    assert serving.result(PATIENCE) == commands
    assert np.array_equal(np.concatenate([buffer.samples for buffer in buffers]), SAMPLES)
    assert (buffers[-1].end, buffers[-1].rate) == (3000, dict(commands).get(2))
    capture = buffers[-1].capture
    assert (capture and capture.fields["core:frequency"]) == dict(commands).get(1)
    assert "hung up after 3,000 samples" in caplog.text


def test_a_follower_waits_for_the_server_and_outlives_its_reset(server, caplog):
    with reader_on(address_of(server, "?follow=true")) as reader:
        reading = in_background(reader.read, 1)
        until(lambda: "cannot reach" in caplog.text)
        server.listen()
        with server.accept()[0] as first:
            first.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            first.sendall(GREETING + b"\0\0\0")
            assert reading.result(PATIENCE).samples == [-1 - 1j]
        in_background(serve, server)
        again = reader.read(5)
    assert (again.restart, again.index, again.samples.tolist()) == (True, 0, SAMPLES[:5].tolist())


def test_a_busy_server_is_named_and_a_stop_ends_the_wait(server, caplog, monkeypatch):
    monkeypatch.setattr(rtl_tcp, "_GREETING_SECONDS", 0)
    server.listen()
    waiter = Waiter(on_idle=lambda: waiter.stop())
    with reader_on(address_of(server), waiter) as reader, pytest.raises(Stopped):
        reader.read()
    assert "it may have another client" in caplog.text


def test_another_kind_of_server_is_not_taken_for_samples(server):
    in_background(serve, server, 0, b"SSH-2.0-test")
    with reader_on(address_of(server)) as reader, pytest.raises(InputError, match="no rtl_tcp"):
        reader.read()


def test_a_rate_that_a_dongle_would_ignore_gets_a_warning(server, caplog):
    reader_on(address_of(server), rate=500e3)
    assert "ignores a rate of 500,000" in caplog.text


@pytest.mark.parametrize(
    ("query", "options", "cause"),
    [
        ("?frequency=5G", {}, "frequency must be"),
        ("?frequency=433.92", {}, "whole number of hertz"),
        ("?gain=496", {}, "gain must be"),
        ("?ppm=1.5", {}, "ppm must be"),
        ("?freq=100M", {}, "did you mean 'frequency'"),
        ("?bind=true", {}, "unknown option 'bind'"),
        ("?rate=1M", {"rate": 2e6}, "but --rate is"),
        ("", {"format": "ci16_le"}, "sends cu8"),
        ("", {"channels": 2}, "one channel"),
    ],
)
def test_a_bad_setting_is_refused_before_connecting(server, query, options, cause):
    with pytest.raises(InputError, match=cause):
        reader_on(address_of(server, query), **options)


@pytest.mark.parametrize(("code", "component", "scale"), [(1, np.uint8, 128), (2, "<i2", 32768)])
def test_an_sdrplay_server_states_its_format_before_the_samples(server, code, component, scale):
    block = b"RSP0" + struct.pack(">5I", 1, 0, 0, 3, code) + bytes(21)
    in_background(serve, server, 0, GREETING + block)
    with reader_on(address_of(server)) as reader:
        samples = np.concatenate([buffer.samples for buffer in reader])
    rails = LEVELS.view(component) / scale - (code == 1)
    assert np.array_equal(samples, rails.view(complex))


def test_samples_that_begin_like_that_block_are_kept(server):
    in_background(serve, server, 0, GREETING + b"RSP1")
    with reader_on(address_of(server)) as reader:
        samples = np.concatenate([buffer.samples for buffer in reader])
    assert (samples[:2].view(np.float32) * 128 + 128).tolist() == list(b"RSP1")
    assert np.array_equal(samples[2:], SAMPLES)


@pytest.mark.parametrize(
    ("stated", "true", "warned"), [(2048e3, 250e3, True), (250e3, 1024e3, True), (1e6, 1e6, False)]
)
def test_a_server_that_keeps_another_rate_is_found_out(server, caplog, stated, true, warned):
    def serve_in_real_time():
        with server.accept()[0] as connection:
            connection.sendall(GREETING)
            began = time.monotonic()
            for step in range(10**6):
                time.sleep(max(began + step / 20 - time.monotonic(), 0))
                connection.sendall(bytes(2 * int(true / 20)))

    server.listen()
    in_background(serve_in_real_time)
    with reader_on(address_of(server), rate=stated) as reader:
        while reader.read().end < true * (9 if warned else 1.3) and not caplog.text:
            pass
    assert (f"samples a second, not {stated:,.0f}" in caplog.text) == warned


def test_a_server_without_a_tuner_may_ignore_tuning(server, caplog):
    in_background(serve, server, 1, b"RTL0" + bytes(8))
    with reader_on(address_of(server, "?frequency=100M")) as reader:
        reader.read()
    assert "names no tuner" in caplog.text
