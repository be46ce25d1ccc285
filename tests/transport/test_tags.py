"""The tag header and raw frames, against an encoder written from GNU Radio's format."""

import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsstream.transport.address import parse_address
from gsstream.transport.messages import tags
from gsstream.transport.messages.packing import BadMessage
from gsstream.transport.messages.raw import RawDecoder, RawFramer, RawLayout

UNIFORM_TYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")
NIL = b"\x06"


def number(type_byte, size):
    return st.binary(min_size=size, max_size=size).map(lambda content: type_byte + content)


def uniform_vector(subtype, count, padding):
    content = np.arange(count).astype(UNIFORM_TYPES[subtype]).tobytes()
    return struct.pack(">BBIB", 0x0A, subtype, count, padding) + bytes(padding) + content


def sequence(type_byte, items):
    return type_byte + struct.pack(">I", len(items)) + b"".join(items)


def containers(inner):
    pairs = st.tuples(st.sampled_from([b"\x07", b"\x09"]), inner, inner).map(b"".join)
    items = st.lists(inner, max_size=3)
    return pairs | st.builds(sequence, st.sampled_from([b"\x08", b"\x0c"]), items)


leaves = st.one_of(
    st.sampled_from([b"\x00", b"\x01", NIL]),
    *map(number, (b"\x03", b"\x04", b"\x05", b"\x0b", b"\x0d"), (4, 8, 16, 8, 8)),
    st.binary(max_size=20).map(lambda text: struct.pack(">BH", 2, len(text)) + text),
    st.builds(uniform_vector, st.integers(0, 11), st.integers(0, 5), st.integers(0, 3)),
)
values = st.recursive(leaves, containers, max_leaves=6)
contents = st.tuples(leaves, values, leaves).map(b"".join)
tag_lists = st.lists(st.tuples(st.integers(0, 49), contents), max_size=4)


def header(index, tag_list, count=None):
    start = struct.pack("<HBQQ", 0x5FF0, 1, index, len(tag_list) if count is None else count)
    return start + b"".join(struct.pack("<Q", at) + content for at, content in tag_list)


def decoder(options="", pattern="pull", format=None):
    text = f"{pattern}+ipc://unused?wire=raw{options}"
    decode = RawDecoder(parse_address(text, sending=False), RawLayout(format)).decode
    return lambda *frames: decode([memoryview(frame) for frame in frames])


def test_a_tag_as_gnu_radio_sends_it():
    tag = bytes.fromhex("0200000000000000 0200016b 0300000007 01")
    index, found, rest = tags.unpack_header(memoryview(header(1, [], count=1) + tag + b"rest"))
    assert (index, found, bytes(rest)) == (1, ((2, tag[8:]),), b"rest")


@given(st.integers(0, 2**64 - 1), tag_lists, st.binary(max_size=20))
def test_tags_are_told_from_any_payload(index, tag_list, payload):
    packed = header(index, tag_list)
    assert tags.pack_header(index, tag_list) == packed
    found_index, found, rest = tags.unpack_header(memoryview(packed + payload))
    assert (found_index, list(found), bytes(rest)) == (index, tag_list, payload)


@given(contents)
def test_only_three_whole_values_are_a_tag(content):
    tags.check_content(content)
    with pytest.raises(BadMessage, match="left over"):
        tags.check_content(content + NIL)
    whole = memoryview(header(0, [(0, content)]))
    for length in range(len(whole)):
        with pytest.raises(BadMessage):
            tags.unpack_header(whole[:length])


@given(tag_lists, st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=4))
def test_a_damaged_header_is_refused_or_read_without_loss(tag_list, damage):
    frame = bytearray(header(0, tag_list) + bytes(16))
    for place, value in damage:
        frame[place % len(frame)] = value
    try:
        index, found, rest = tags.unpack_header(memoryview(frame))
    except BadMessage:
        return
    assert header(index, found) + rest == frame


def test_a_dict_may_nest_deeper_than_python_recurses():
    content = NIL + (b"\x09\x07" + NIL * 2) * 5000 + NIL + NIL
    assert tags.unpack_header(memoryview(header(0, [(0, content)])))[1] == ((0, content),)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (header(0, [(0, NIL * 3)], count=2**64 - 1), "past the end"),
        (header(0, [(0, b"\x08\xff\xff\xff\xff")]), "more than 262,144 values"),
        (header(0, [(0, b"\x0a\x0b\xff\xff\xff\xff\x00")]), "past the end"),
        (header(0, [(0, b"\x0a\x0c\x00\x00\x00\x00\x00")]), "unknown vector type 12"),
        (header(0, [(0, b"\x0e")]), "unknown PMT type 0x0e"),
        (header(2**64 - 1, []) + bytes(8), r"past 2\*\*63"),
        (header(0, []) + bytes(7), "not a whole number of cf32_le"),
        (bytes(8), "pass_tags"),
    ],
)
def test_a_broken_frame_is_refused_with_its_cause(frame, cause):
    with pytest.raises(BadMessage, match=cause):
        decoder("&pass_tags=true")(frame)


@given(tag_lists, st.sampled_from(["cf32_le", "ri16_le", "ru8"]))
def test_an_unexpected_header_is_never_taken_for_samples(tag_list, format):
    with pytest.raises(BadMessage, match="pass_tags"):
        decoder(format=format)(header(0, tag_list) + bytes(400))


def test_samples_that_begin_like_a_header_are_samples():
    frame = header(0, [], count=3) + b"\xee" * 45
    assert decoder()(frame).samples.tobytes() == frame


@given(st.integers(0, 2**40), tag_lists, st.integers(1, 50))
def test_each_piece_of_a_message_carries_its_own_tags(index, tag_list, size):
    samples = np.arange(50, dtype=np.complex64)
    tag_list = [(index + at, content) for at, content in tag_list]
    buffer = decoder("&pass_tags=true")(header(index, tag_list) + samples.tobytes())
    address = parse_address("rep+ipc://unused?wire=raw&pass_tags=true", sending=True)
    for start, piece in zip(range(0, 50, size), buffer.pieces(size), strict=True):
        own = [tag for tag in tag_list if 0 <= tag[0] - index - start < size]
        expected = header(index + start, own) + samples[start : start + size].tobytes()
        assert RawFramer(address, None).frames(piece) == [expected]


def test_a_key_must_match_whole():
    decode = decoder("&key=rx1", "sub")
    assert len(decode(b"rx1", bytes(16)).samples) == 2
    with pytest.raises(BadMessage, match="its key is 'rx10', not 'rx1'"):
        decode(b"rx10", bytes(16))


def test_a_header_that_counts_from_zero_again_is_a_new_stream():
    decode = decoder("&pass_tags=true")
    first, later, again = (decode(header(index, []) + bytes(80)) for index in (0, 30, 0))
    assert later.index == 30
    assert first.stream == later.stream != again.stream
