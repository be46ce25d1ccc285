"""Several channels on the native wire, on raw sockets and in pipes."""

import os

import msgpack
import numpy as np
import pytest
import zmq

from gsstream.streams import Buffer, ReadOptions
from gsstream.transport.messages import wire
from gsstream.transport.pipes import PipeReader, PipeWriter
from gsstream.transport.waiting import Waiter
from tests.processes import ANY_PORT, PATIENCE, send_end, send_samples
from tests.transport.links import in_background, reader_on, send_whole, writer_on


def numbered(rows, channels, dtype=np.complex64):
    return np.arange(rows * channels).astype(dtype).reshape(rows, channels)


def test_a_message_of_one_channel_is_the_released_one():
    header, _ = wire.encode_samples(Buffer(np.ones(2, np.float32), 5, stream="s"))
    assert header == (
        b"\x88\xa1v\x01\xa4type\xa7samples\xa6stream\xa1s\xa5index\x05\xa5count\x02"
        b"\xa5dtype\xa7float32\xa4rate\xc0\xa7changes\x90"
    )


def test_a_message_of_several_is_interleaved_and_of_a_version_that_release_1_refuses():
    samples = np.asfortranarray(numbered(3, 2, np.float32))
    header, payload = wire.encode_samples(Buffer(samples, 5))
    assert msgpack.unpackb(header).items() >= {"v": 2, "channels": 2, "count": 3}.items()
    assert bytes(payload) == np.arange(6, dtype="<f4").tobytes()


@pytest.mark.parametrize(
    ("sender", "receiver", "channels"), [("push", "pull", 64), ("rep", "req", 3)]
)
def test_every_row_arrives_and_a_loss_at_the_end_has_the_same_shape(sender, receiver, channels):
    samples = numbered(70_000, channels)  # At 64 channels, this is past the limit of one frame.
    unsent = Buffer(samples[:0], len(samples) + 7, stream="s")
    writer = writer_on(f"{sender}+{ANY_PORT}")
    with reader_on(f"{receiver}+{writer.channel.endpoint}") as reader:
        sending = in_background(send_whole, writer, Buffer(samples, stream="s"), unsent)
        buffers = list(reader)
    sending.result(PATIENCE)
    assert np.array_equal(np.concatenate([buffer.samples for buffer in buffers]), samples)
    assert (buffers[-1].lost, reader.channels, reader.bad_messages) == (7, channels, 0)


def test_a_stream_keeps_its_number_of_channels_also_across_a_resume(open_socket, caplog):
    push = open_socket(zmq.PUSH)
    with reader_on(f"pull+{push.last_endpoint.decode()}") as reader:
        send_samples(push, numbered(4, 2), 0, v=2, channels=2)
        assert reader.read().samples.shape == (4, 2)
    push = open_socket(zmq.PUSH)
    with reader_on(f"pull+{push.last_endpoint.decode()}", resume=reader.checkpoint()) as reader:
        send_samples(push, numbered(4, 3), 4, v=2, channels=3)
        send_end(push, 8)
        assert [(buffer.lost, buffer.samples.shape) for buffer in reader] == [(4, (0, 2))]
    assert "3 channels in a stream of 2" in caplog.text


def test_raw_sockets_interleave_and_count_rows(open_socket, caplog):
    stored = np.arange(24, dtype="<i2")
    push = open_socket(zmq.PUSH)
    address = f"pull+{push.last_endpoint.decode()}?wire=raw"
    with reader_on(address, format="ci16_le", channels=3) as reader:
        in_background(lambda: [push.send(frame) for frame in (stored, stored[:4], stored)])
        first, second = reader.read(), reader.read()
    assert (first.samples[1, 2] * 32768, second.index) == (10 + 11j, 4)
    assert "ci16_le samples of 3 channels" in caplog.text

    with writer_on(f"rep+{ANY_PORT}?wire=raw", "ci16_le") as writer:
        sending = in_background(writer.write, first)
        requester = open_socket(zmq.REQ, writer.channel.endpoint)
        for rows in stored[:18], stored[18:]:
            requester.send(np.uint32(3).tobytes())
            assert requester.recv() == rows.tobytes()
        sending.result(PATIENCE)


def test_pipes_interleave_and_keep_a_partial_row_for_the_next_read():
    samples = numbered(5, 3, np.float32)
    ours, theirs = os.pipe()
    options = ReadOptions(format="rf32_le", channels=3)
    with open(ours), PipeReader(f"/dev/fd/{ours}", options, Waiter()) as reader:
        with open(theirs), PipeWriter(f"/dev/fd/{theirs}", "rf32_le", Waiter()) as writer:
            writer.write(Buffer(samples.reshape(-1)[:9]))
            os.write(theirs, samples[3, :2].tobytes())
            first = reader.read()
            os.write(theirs, samples[3, 2:].tobytes())
            writer.write(Buffer(samples[4:]))
        second = reader.read()
    assert (first.samples.tolist(), second.index) == (samples[:3].tolist(), 3)
    assert second.samples.tolist() == samples[3:].tolist()
