import contextlib
import json

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gsstream.streams import SAMPLE_DTYPES, Buffer
from gsstream.transport.messages import wire
from gsstream.transport.messages.continuity import Continuity
from gsstream.transport.messages.packing import BadMessage
from tests.strategies import damaged, msgpack_values

GOOD = {"v": 1, "type": "samples", "stream": "s", "index": 0, "count": 1, "dtype": "float32"}


def decode(*frames):
    return wire.Decoder().decode([memoryview(frame).cast("B") for frame in frames])


@given(
    st.sampled_from(SAMPLE_DTYPES).flatmap(lambda dtype: arrays(dtype, st.integers(1, 20))),
    st.integers(0, 2**62),
)
def test_a_buffer_comes_back_bit_for_bit(samples, index):
    change = {"at": index, "params": {"alpha": 1.5}}
    sent = Buffer(samples, index, 48e3, changes=(change,), origin={"seed": 2**64 - 1}, stream="a")
    got = decode(*(bytes(frame) for frame in wire.encode_samples(sent)))
    assert (got.samples.tobytes(), got.samples.dtype) == (samples.tobytes(), samples.dtype)
    assert (got.index, got.rate, got.stream) == (index, 48e3, "a")
    assert (got.changes, got.origin) == (sent.changes, sent.origin)


@given(st.sampled_from([*GOOD, "rate", "changes", "tags", "origin"]), msgpack_values)
def test_any_value_of_any_key_is_read_or_refused(key, value):
    with contextlib.suppress(BadMessage):
        got = decode(msgpack.packb({**GOOD, key: value}), bytes(4))
        assert len(got.samples) == 1
        json.dumps([got.index, got.rate, got.changes, got.origin], allow_nan=False)


@given(st.binary(max_size=40) | damaged(msgpack.packb(GOOD)))
def test_any_bytes_are_read_or_refused(header):
    with contextlib.suppress(BadMessage):
        assert len(decode(header, bytes(4)).samples) == 1


def test_unknown_keys_are_ignored():
    assert decode(msgpack.packb({**GOOD, "future": b"x", 7: [1]}), bytes(4)).samples == [0]


def test_integers_arrive_with_full_scale_one():
    header = msgpack.packb({**GOOD, "dtype": "int16", "count": 2})
    assert decode(header, np.int16([-32768, 16384]).tobytes()).samples.tolist() == [-1, 0.5]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"v": 3}, "version 3"),
        ({"v": 2}, "channels must be"),
        ({"v": 2, "channels": 65}, "from 1 to 64"),
        ({"v": 2, "channels": 2}, "promises 2"),
        ({"type": "video"}, "type"),
        ({"count": 2}, "promises 2"),
        ({"dtype": "object"}, "dtype"),
        ({"index": -1}, "index"),
        ({"rate": float("nan")}, "rate"),
        ({"tags": [[0, b"\x77"]]}, "tags"),
        ({"changes": [{"at": 0, "params": json.loads("[" * 20 + "]" * 20)}]}, "nesting"),
        ({"padding": "x" * (1 << 20)}, "limit"),
    ],
)
def test_a_bad_header_names_its_fault(fields, cause):
    with pytest.raises(BadMessage, match=cause):
        decode(msgpack.packb(GOOD | fields), bytes(4))


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 60), st.integers(1, 15))))
def test_each_sample_is_delivered_once_or_reported_lost(messages):
    continuity, previous = Continuity(resume={"expected": []}), None
    delivered, lost = {"a": [], "b": []}, {"a": 0, "b": 0}
    for stream, index, count in messages:
        numbered = np.arange(index, index + count, dtype=float)
        if buffer := continuity.admit(Buffer(numbered, index, stream=stream)):
            assert buffer.samples[0] == buffer.index
            assert buffer.restart == (previous not in (None, stream))
            delivered[stream] += buffer.samples.tolist()
            lost[stream] += buffer.lost
            previous = stream
    for stream, samples in delivered.items():
        end = max((index + count for name, index, count in messages if name == stream), default=0)
        assert samples == sorted(set(samples))
        assert len(samples) + lost[stream] == end
    sent = sum(count for _, _, count in messages)
    assert continuity.duplicates == sent - sum(map(len, delivered.values()))
