"""Models and changes of any size reach a receiver, and do not travel in every header."""

import msgpack
import numpy as np
import pytest
import zmq

from gsstream import InputError
from gsstream.streams import Buffer
from gsstream.transport.messages.packing import MAX_MAP_BYTES
from tests.processes import ANY_PORT, PATIENCE, send_end, send_samples
from tests.transport.links import in_background, reader_on, send_whole, writer_on

PIECE = np.ones(100, np.float32)


def origin_of(points, seed=1):
    return {"model": {"response": [[n + 0.5, 0.5] for n in range(points)]}, "seed": seed}


def buffers_with(*origins):
    return [Buffer(PIECE, 100 * n, origin=origin, stream="s") for n, origin in enumerate(origins)]


@pytest.mark.parametrize(("send", "take"), [("push", "pull"), ("rep", "req"), ("pub", "sub")])
def test_a_model_and_a_change_past_the_header_limit_arrive(send, take):
    huge, large = origin_of(14 * 4096), origin_of(4096)
    sent = buffers_with(huge, huge, large, large, {"seed": 1}, large, {})
    sent[1].changes = ({"at": 150, "params": huge},)
    writer = writer_on(f"{send}+{ANY_PORT}" + "?wait=1" * (send == "pub"))
    with reader_on(f"{take}+{writer.channel.endpoint}") as reader:
        sending = in_background(send_whole, writer, *sent)
        got = list(reader)
    sending.result(PATIENCE)
    assert [(b.index, b.lost, b.origin, b.changes) for b in got] == [
        (b.index, 0, b.origin, b.changes) for b in sent
    ]


@pytest.mark.parametrize("points", [4096, 14 * 4096])
def test_a_plain_client_gets_a_large_model_once_and_no_header_past_the_limit(open_socket, points):
    origin, writer = origin_of(points), writer_on(f"push+{ANY_PORT}")
    client = open_socket(zmq.PULL, writer.channel.endpoint)
    sending = in_background(send_whole, writer, *buffers_with(*[origin] * 20))
    messages = [client.recv_multipart()]
    while msgpack.unpackb(messages[-1][0])["type"] != "end":
        messages.append(client.recv_multipart())
    sending.result(PATIENCE)
    sizes = [len(header) for header, _ in messages]
    assert max(sizes) <= MAX_MAP_BYTES
    assert sum(sizes) < 1.1 * len(msgpack.packb(origin))
    assert b"".join(samples for _, samples in messages) == PIECE.tobytes() * 20


def test_a_late_subscriber_gets_the_large_model():
    origin = origin_of(4096)
    first, second = buffers_with(origin, origin)
    with writer_on(f"pub+{ANY_PORT}") as writer:
        writer.write(first)
        with reader_on(f"sub+{writer.channel.endpoint}") as reader:
            assert writer.channel.socket.poll(PATIENCE * 1000)
            writer.write(second)
            assert reader.read().origin == origin


@pytest.mark.parametrize("rate", [1e300, 1e-300])
def test_a_stream_of_which_nothing_can_be_read_is_an_error(open_socket, caplog, rate):
    sender = open_socket(zmq.PUSH)
    with reader_on(f"pull+{sender.last_endpoint.decode()}") as reader:
        send_samples(sender, PIECE, 0, rate=rate)
        send_end(sender, 100)
        with pytest.raises(InputError, match="none of its 1 messages could be read"):
            reader.read()
    assert "rate" in caplog.text
