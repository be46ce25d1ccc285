"""Nothing is lost at the end of a stream, and what may have been is reported."""

import contextlib
import logging
import socket
import struct
import threading

import numpy as np
import pytest
import zmq

from gsstream.streams import Buffer
from gsstream.transport.waiting import Stopped, Waiter
from gsstream.transport.zeromq import channel, receiver
from tests.processes import ANY_PORT, PATIENCE, receive_all, send_end, send_samples, until
from tests.transport.links import in_background, reader_on, send_whole, writer_on

RAMP = np.arange(20_000).astype(np.complex64)


@pytest.fixture(params=["tcp", "ipc"])
def endpoint(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ANY_PORT if request.param == "tcp" else "ipc://link"


@pytest.fixture(autouse=True)
def _log_everything(caplog):
    caplog.set_level(logging.INFO, "gsstream")


def test_a_sender_stays_for_a_stalled_reader_but_not_for_an_open_socket(
    open_socket, endpoint, caplog, monkeypatch
):
    monkeypatch.setattr(channel, "_QUIET_SECONDS", 0.3)
    writer = writer_on(f"push+{endpoint}")
    pull = open_socket(zmq.PULL, writer.channel.endpoint, rcvhwm=1)
    pieces = Buffer(RAMP[:5000], stream="s").pieces(1000)  # The kernel takes them all at once.
    sending = in_background(send_whole, writer, *pieces)
    until(lambda: "waiting for the receiver" in caplog.text or sending.done())
    assert not sending.done()
    assert np.array_equal(receive_all(pull)[1], RAMP[:5000])
    sending.result(PATIENCE)


def test_a_sender_does_not_stay_for_a_reader_that_left_or_a_connection_that_never_spoke(
    open_socket,
):
    writer = writer_on(f"push+{ANY_PORT}")
    port = int(writer.channel.endpoint.rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port)) as silent:
        silent.recv(1)
        pull = open_socket(zmq.PULL, writer.channel.endpoint, rcvhwm=1)
        sending = in_background(send_whole, writer, *Buffer(RAMP, stream="s").pieces(4000))
        until(lambda: writer.channel.socket.closed)
        pull.close()
        assert sending.result(PATIENCE) is None


def test_a_stop_ends_the_wait_for_a_stalled_reader(open_socket):
    waiter = Waiter()
    writer = writer_on(f"push+{ANY_PORT}", waiter=waiter)
    open_socket(zmq.PULL, writer.channel.endpoint, rcvhwm=1)
    sending = in_background(send_whole, writer, *Buffer(RAMP, stream="s").pieces(4000))
    until(lambda: writer.channel.socket.closed)
    waiter.stop()
    assert isinstance(sending.exception(PATIENCE), Stopped)


def test_a_stalled_reader_saves_the_stream_of_a_sender_that_does_not_stay(monkeypatch):
    monkeypatch.setattr(receiver, "STALL_SECONDS", 0.05)
    with zmq.Context() as context, context.socket(zmq.PUSH) as push:
        joined = push.get_monitor_socket(zmq.EVENT_ACCEPTED)
        push.bind(ANY_PORT)
        reader = reader_on(f"pull+{push.last_endpoint.decode()}")
        connection = socket.socket(fileno=socket.dup(struct.unpack("=HI", joined.recv())[1]))
        push.disable_monitor()
        joined.close()
        for start in range(0, len(RAMP), 1000):
            send_samples(push, RAMP[start : start + 1000], start)
        send_end(push, len(RAMP))
    with reader:
        first = reader.read()
        with connection:
            connection.shutdown(socket.SHUT_WR)
            connection.settimeout(PATIENCE)
            assert connection.recv(1) == b""  # All has been read, so a reset can take nothing.
        assert np.array_equal(np.concatenate([b.samples for b in (first, *reader)]), RAMP)


def test_a_sender_that_leaves_without_an_end_mark_is_reported_and_awaited(
    open_socket, endpoint, caplog
):
    with reader_on(f"pull+{endpoint}?bind=true&follow=true") as reader:
        for stream, ends in ("a", True), ("b", False):
            push = open_socket(zmq.PUSH, reader.channel.endpoint)
            send_samples(push, RAMP[: 5 if ends else 7], 0, stream)
            if ends:
                send_end(push, 5, stream)
            assert reader.read().stream == stream
            reading = in_background(reader.read) if not ends else None
            push.close(linger=-1)
        until(lambda: "left at sample 7 without an end mark" in caplog.text)
        send_samples(open_socket(zmq.PUSH, reader.channel.endpoint), RAMP[:2], 9, "b")
        assert reading.result(PATIENCE).lost == 2
    assert caplog.text.count("without an end mark") == 1


def test_a_sender_that_ended_is_not_reported(open_socket, caplog):
    waiter = Waiter(on_idle=lambda: reader.channel.deserted and waiter.stop())
    push = open_socket(zmq.PUSH)
    with reader_on(f"pull+{push.last_endpoint.decode()}?follow=true", waiter) as reader:
        send_end(push, 0)
        push.close(linger=-1)
        with pytest.raises(Stopped):
            reader.read()
    assert "end mark" not in caplog.text


@pytest.mark.parametrize("size", [1 << 14, 1 << 20])
def test_a_stalled_raw_reader_takes_the_same_bytes_whatever_the_size_of_a_message(
    open_socket, monkeypatch, caplog, size
):
    limit, waiter = 4 << 20, Waiter()
    monkeypatch.setattr(receiver, "RAW_BACKLOG_BYTES", limit)
    push, done = open_socket(zmq.PUSH, sndhwm=1, sndtimeo=50), threading.Event()

    def flood():
        number = 0
        while not done.is_set():
            with contextlib.suppress(zmq.Again):
                push.send(np.full(size // 4, number, np.float32))
                number += 1

    flooding = in_background(flood)
    with reader_on(f"pull+{push.last_endpoint.decode()}?wire=raw", waiter, format="f32") as reader:
        numbers = [reader.read().samples[0]]
        until(lambda: len(reader._backlog) >= limit // size)
        numbers += [reader.read().samples[0] for _ in range(3 * limit // size)]
        until(lambda: len(reader._backlog) >= limit // size)
        done.set()
        flooding.result(PATIENCE)
        waiter.stop()
    assert numbers == list(range(len(numbers)))
    assert f"stopped with {limit // size} messages received but not read" in caplog.text


def test_a_raw_pull_lets_its_sender_wait_until_the_first_read(open_socket):
    push = open_socket(zmq.PUSH)
    with reader_on(f"pull+{push.last_endpoint.decode()}?wire=raw") as reader:
        assert not push.poll(200, zmq.POLLOUT)
        reading = in_background(reader.read)
        push.send(RAMP)
        assert np.array_equal(reading.result(PATIENCE).samples, RAMP)


@pytest.mark.parametrize("messages", [1, 20])
@pytest.mark.parametrize(("format", "warnings"), [(None, 1), ("ci16_le", 0)])
def test_integers_on_a_raw_socket_are_not_taken_for_floats_without_a_word(
    open_socket, caplog, messages, format, warnings
):
    counts = np.random.default_rng(1).normal(0, 300, (messages, 1000)).astype("<i2")
    frames = [bytes(1 << 15), *counts]
    push = open_socket(zmq.PUSH)
    with reader_on(f"pull+{push.last_endpoint.decode()}?wire=raw", format=format) as reader:
        in_background(lambda: [push.send(frame) for frame in frames])
        for _ in frames:
            reader.read()
    assert caplog.text.count("16-bit integers (ci16_le or ri16_le); check --format") == warnings
