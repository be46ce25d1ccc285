import numpy as np
import pytest

from gsstream.errors import InputError
from gsstream.formats.datatypes import Datatype
from tests.formats.helpers import DATATYPES, noise


@pytest.mark.parametrize("name", DATATYPES)
def test_any_bytes_survive_decoding_and_encoding(name):
    datatype = Datatype.parse(name)
    extremes = b"\xff" * 16 + b"\x00" * 16 + b"\x7f\xff\xff\xff\xff\xff\xff\x7f\x80\0\0\0\0\0\0\x80"
    content = extremes + np.random.default_rng(0).bytes(1 << 16)
    samples = datatype.decode(content)
    encoded, clipped = datatype.encode(samples)
    assert (datatype.name, samples.dtype) == (name, datatype.dtype)
    assert len(samples) * datatype.itemsize == len(content)
    assert (encoded.tobytes(), clipped) == (content, 0)


@pytest.mark.parametrize(
    ("spelling", "name"),
    {
        "cf32": "cf32_le",
        "cs16": "ci16_le",
        "sc16": "ci16_le",
        "CS8": "ci8",
        "s16": "ri16_le",
        "S16_BE": "ri16_be",
        "f32le": "rf32_le",
        "uint8": "ru8",
        "cu8_le": "cu8",
        "float64": "rf64_le",
        "complex64": "cf32_le",
    }.items(),
)
def test_spellings(spelling, name):
    assert Datatype.parse(spelling).name == name


@pytest.mark.parametrize("spelling", ["", "f8", "int64", "cf16", "ci16_me"])
def test_unknown_spellings(spelling):
    with pytest.raises(InputError, match="unknown format"):
        Datatype.parse(spelling)


def test_native_floats_are_not_copied():
    samples = noise(10, "complex64")
    datatype = Datatype.parse("cf32")
    assert np.shares_memory(datatype.decode(datatype.encode(samples)[0]), samples)


def test_samples_at_an_odd_address_come_out_aligned():
    assert Datatype.parse("f64").decode(memoryview(bytes(17))[1:]).flags.aligned


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["i8", "u8", "i16", "u16_be", "i32", "u32"])
def test_integers_round_and_saturate(name, dtype):
    datatype = Datatype.parse(name)
    limits = np.iinfo(datatype.component)
    zero, step = (limits.max + limits.min + 1) // 2, 2.0 ** (1 - limits.bits)
    samples = np.array([1, 3e38, np.inf, -np.inf, -2, np.nan, -1, 0.6 * step, -1.4 * step], dtype)
    encoded, clipped = datatype.encode(samples)
    expected = [limits.max] * 3 + [limits.min] * 2 + [zero, limits.min, zero + 1, zero - 1]
    assert (encoded.tolist(), clipped) == (expected, 6)


def test_a_complex_sample_is_counted_once():
    assert Datatype.parse("ci8").encode(np.array([2 + 2j, 2j, 0.5]))[1] == 2


def test_doubles_beyond_float32_are_held_at_its_limit():
    encoded, clipped = Datatype.parse("f32").encode(np.array([1e300, -1e39, np.inf, 1.0]))
    largest = np.finfo("float32").max
    assert (encoded.tolist(), clipped) == ([largest, -largest, np.inf, 1.0], 2)


def test_real_and_complex_do_not_mix():
    with pytest.raises(InputError, match="samples are real"):
        Datatype.parse("cu8").encode(noise(4))
    with pytest.raises(InputError, match=r"samples are complex.*cf32_le"):
        Datatype.parse("f32").encode(noise(4, "complex64"))


def test_a_partial_item_is_refused():
    with pytest.raises(InputError, match="whole number"):
        Datatype.parse("ci16").decode(bytes(6))
