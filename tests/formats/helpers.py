"""Shared by the tests of the file formats."""

import struct
import zlib

import numpy as np

from gsstream.formats.files import open_file_reader, open_file_writer
from gsstream.streams import Buffer, ReadOptions, WriteOptions

DATATYPES = [
    f"{field}{component}{order}"
    for field in "rc"
    for component in ("f32", "f64", "i32", "i16", "u32", "u16", "i8", "u8")
    for order in ([""] if component.endswith("8") else ["_le", "_be"])
]

# Impulsive noise as a radio stores it, and as it is to be read.
COUNTS = np.clip(200 * np.random.default_rng(0).standard_t(3, (2000, 2)), -3e4, 3e4).astype("<i2")
IQ = (COUNTS @ [1, 1j] / 32768).astype("complex64")


def sdrangel_header(bits=16, time=1_700_000_000):
    header = struct.pack("<IQQII", 2_000_000, 7_100_000, time, bits, 0)
    return header + struct.pack("<I", zlib.crc32(header))


def breaks(buffers):
    return [(b.index, len(b.samples), b.lost, b.restart) for b in buffers]


def noise(count, dtype="float32", seed=1):
    """Samples within full scale."""
    rails = np.random.default_rng(seed).uniform(-0.9, 0.9, (2, count))
    return (rails[0] + 1j * rails[1] if np.dtype(dtype).kind == "c" else rails[0]).astype(dtype)


def write(path, samples, rate=8000.0, **options):
    with open_file_writer(path, WriteOptions(**options)) as writer:
        writer.write(Buffer(samples, rate=rate))
    return writer


def write_buffers(path, buffers, **options):
    with open_file_writer(path, WriteOptions(**options)) as writer:
        for buffer in buffers:
            writer.write(buffer)


def read_buffers(path, limit=1000, **options):
    """The buffers and the reader, having checked what every reader promises."""
    with open_file_reader(path, ReadOptions(**options)) as reader:
        buffers = list(iter(lambda: reader.read(limit), None))
    assert all(0 < len(b.samples) <= limit or (b.lost and b is buffers[-1]) for b in buffers)
    width = () if reader.channels == 1 else (reader.channels,)
    assert all(b.samples.shape[1:] == width and b.samples.flags.c_contiguous for b in buffers)
    assert all(buffer.rate == reader.rate for buffer in buffers)
    assert all(buffer.samples.dtype.char in "fdFD" for buffer in buffers)
    assert sum(len(buffer.samples) for buffer in buffers) == reader.length
    return buffers, reader


def read(path, limit=1000, **options):
    buffers, reader = read_buffers(path, limit, **options)
    return np.concatenate([buffer.samples for buffer in buffers] or [np.empty(0)]), reader


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
