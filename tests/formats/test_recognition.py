"""A file is known by its first bytes, on disk or on a pipe; bare bytes must suit their type."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile

from gsstream.errors import InputError
from gsstream.formats.catalogue import by_content
from gsstream.formats.datatypes import Datatype
from gsstream.formats.piped import Inlet
from gsstream.formats.plausibility import likely_content
from gsstream.streams import ReadOptions
from tests.formats.helpers import COUNTS, DATATYPES, IQ, read, sdrangel_header, write

REAL = IQ.real


def made(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def hdf5(file):
    with h5py.File(file, "w") as root:
        root["x"], root.attrs["fs"] = REAL, 8000


def zipped(name):
    def save(file):
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(name, "1,2")

    return made(save)


def tarred(file):
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("x.cf32"))


def live_wav():
    """As arecord and sox write it to a pipe."""
    description = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, 8000, 16000, 2, 16)
    return b"RIFF\x24\0\0\x80WAVE" + description + b"data\0\0\0\x80" + COUNTS[:, 0].tobytes()


TABLE = "Time [s],V\n" + "".join(f"{n / 8000},{float(value)}\n" for n, value in enumerate(REAL))
CONTAINERS = {
    "wav": (
        made(lambda file: soundfile.write(file, REAL, 8000, "FLOAT", format="WAV")),
        REAL,
        8000,
    ),
    "live wav": (live_wav(), REAL, 8000),
    "flac": (made(lambda file: soundfile.write(file, REAL, 8000, format="FLAC")), REAL, 8000),
    "npy": (made(lambda file: np.save(file, IQ)), IQ, None),
    "npz": (made(lambda file: np.savez_compressed(file, x=IQ, fs=8000)), IQ, 8000),
    "mat": (made(lambda file: scipy.io.savemat(file, {"x": IQ, "fs": 8000.0})), IQ, 8000),
    "hdf5": (made(hdf5), REAL, 8000),
    "sdriq": (sdrangel_header() + COUNTS.tobytes(), IQ, 2e6),
    "rtl_tcp": (b"RTL0\0\0\0\5\0\0\0\x1d" + bytes([192, 64] * 3000), [0.5 - 0.5j] * 3000, None),
    "table": (TABLE.encode(), REAL, 8000),
    "wide table": (TABLE.encode("utf-16"), REAL, 8000),
}
UNREAD = {
    "gzip": gzip.compress(COUNTS.tobytes()),
    "bzip2": bz2.compress(COUNTS.tobytes()),
    "xz": lzma.compress(b"1,2", preset=0),
    "zip": zipped("x.csv"),
    "spreadsheet": zipped("[Content_Types].xml"),
    "tar": made(tarred),
    "pickle": pickle.dumps(IQ),
    "TDMS": b"TDSm" + struct.pack("<IIQQ", 14, 4713, 100, 50),
    "Tektronix WFM": b"\x0f\x0f:WFM#003" + bytes(100),
    "Tektronix ISF": b":WFMPRE:BYT_NR 2;BIT_NR 16;ENCDG BIN;:CURVE #14\0\1\0\2",
    "LeCroy": b"#9000000500WAVEDESC" + bytes(100),
    "Keysight": b"AG10" + struct.pack("<III", 1000, 2, 140),
    "Rigol": b"\xa5\xa5" + bytes(300),
    "SigMF metadata": b'{\n "global": {"core:datatype": "cf32_le"}}',
}


def inlet(content, piece, endless=False, **options):
    """A pipe that delivers at most `piece` bytes at a time."""
    file = io.BytesIO(content)

    def receive(size):
        assert not endless or file.tell() < len(content), "it would wait for ever"
        return file.read(min(size, piece))

    def ready():
        return not endless or file.tell() < len(content)

    return Inlet("the pipe", receive, ready, ReadOptions(**options), Datatype.parse("cf32"))


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.parametrize(("name", "format"), [("x.dat", None), ("x.dat", "ru8"), ("x.cs32", None)])
def test_a_container_under_a_raw_name(tmp_path, caplog, kind, name, format):
    content, expected, rate = CONTAINERS[kind]
    (tmp_path / name).write_bytes(content)
    samples, reader = read(tmp_path / name, format=format)
    np.testing.assert_array_equal(samples, expected)
    assert reader.rate == rate
    assert ("--format" in caplog.text) == (name != "x.dat" or format is not None)


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.parametrize("piece", [3, 1 << 16])
def test_a_container_on_a_pipe(kind, piece):
    content, expected, rate = CONTAINERS[kind]
    with inlet(content, piece).container() as reader:
        buffers = list(reader)
    np.testing.assert_array_equal(np.concatenate([b.samples for b in buffers]), expected)
    assert {buffer.rate for buffer in buffers} == {rate}


@pytest.mark.parametrize("kind", ["live wav", "sdriq", "rtl_tcp"])
def test_a_live_container_is_read_as_it_comes(kind):
    content, expected, _ = CONTAINERS[kind]
    with inlet(content + bytes(200), 999, endless=True).container() as reader:
        np.testing.assert_array_equal(reader.read(500).samples, expected[:500])
        assert reader.length is None


def test_a_few_bare_samples_pass_without_waiting_for_more():
    pipe = inlet(IQ[:2].tobytes(), 100, endless=True)
    assert (pipe.container(), pipe.read(100)) == (None, IQ[:2].tobytes())


@pytest.mark.parametrize("kind", UNREAD)
def test_what_is_not_read_is_refused_by_name(tmp_path, kind):
    for name in ("x.bin", "x.cf32", "x.csv"):
        (tmp_path / name).write_bytes(UNREAD[kind])
        with pytest.raises(InputError, match=f"it is .*{kind}.* does not read"):
            read(tmp_path / name, format="cf32")
    with pytest.raises(InputError, match=f"the pipe: it is .*{kind}"):
        inlet(UNREAD[kind], 5).container()


def test_a_format_overrules_an_extension_but_no_header(tmp_path, caplog):
    write(tmp_path / "x.wfm", IQ, format="ci16")
    with pytest.raises(InputError, match="oscilloscope"):
        read(tmp_path / "x.wfm")
    np.testing.assert_array_equal(read(tmp_path / "x.wfm", format="ci16")[0], IQ)
    assert "its name says" in caplog.text


def signals(count=4096):
    """Complex signals of the kinds that users have, some far past full scale."""
    rng = np.random.default_rng(5)
    gaussian = rng.normal(size=(count, 2)) @ [1, 1j]
    tone, bits = np.exp(0.5j * np.pi * np.arange(count) + 0.4j), rng.choice([-1, 1], count)
    for level in (1e-9, 1e-4, 0.005, 0.03, 0.3, 3, 1e6):
        yield level * gaussian
        yield level * gaussian.real + 0j
        yield level * gaussian * (rng.random(count) < 0.05)
        for alpha in (0.1, 0.5, 1.5):
            yield level * gaussian / np.sqrt(rng.chisquare(alpha, count) / alpha)
        for carrier in (0.5, 0.5j, 0.5 * tone, 0.9 * tone, 0.5j * bits, bits, bits * (1 + 1j)):
            yield carrier + min(level, 0.3) * gaussian
    yield np.round(gaussian * 4) / 128
    yield gaussian * 0.9 ** (np.arange(count) % 1000)
    yield np.where(rng.random(count) < 0.3, np.nan, gaussian)


@pytest.mark.parametrize("name", [name for name in DATATYPES if name[0] == "c"])
def test_no_signal_is_taken_for_another_type_or_a_container(name):
    datatype = Datatype.parse(name)
    for number, signal in enumerate(signals()):
        content = datatype.encode(signal)[0].tobytes()
        assert (likely_content(datatype, content), by_content(content[:4096])) == (None, None), (
            number
        )


def test_real_recordings_pass_as_their_own_type_alone(recordings):
    for path in [*recordings.glob("*.wav"), *recordings.glob("formats/*.c*[68]")]:
        samples = read(path, 1 << 20)[0]
        for component in ("f32", "f64", "i16", "i8", "u8"):
            datatype = Datatype.parse("rc"[np.iscomplexobj(samples)] + component)
            for part in np.array_split(samples, 5):
                content = datatype.encode(part[:16384])[0].tobytes()
                assert likely_content(datatype, content) is None, (path.name, component)
                if component == "i16":
                    assert likely_content(Datatype.parse("cf32"), content), path.name


@pytest.mark.parametrize(
    ("stored", "stated"),
    [
        *[(stored, "cf32") for stored in ("ci16", "cu8", "ci8", "cf64", "cf32_be")],
        *[("cf32", stated) for stated in ("cf64", "ci16", "cu8")],
        *[("ci16", stated) for stated in ("cf64", "ci16_be", "ci8", "cu8")],
        ("cu8", "ci8"),
        ("ci8", "cu8"),
    ],
)
@pytest.mark.parametrize("level", [0.01, 0.04])
def test_bytes_of_another_type_get_a_warning(tmp_path, caplog, stored, stated, level):
    samples = level * np.random.default_rng(2).standard_t(2, (8000, 2)) @ [1, 1j]
    Datatype.parse(stored).encode(samples)[0].tofile(tmp_path / "x.bin")
    read(tmp_path / "x.bin", format=stored)
    assert not caplog.messages
    read(tmp_path / "x.bin", format=stated)
    assert "check --format" in caplog.text


@pytest.mark.parametrize("offset", [-1700, 2048, -32768])
def test_integers_around_an_offset_are_no_floats(offset):
    assert likely_content(Datatype.parse("cf32"), (COUNTS // 4 + np.int16(offset)).tobytes())


@pytest.mark.parametrize("content", [COUNTS.tobytes(), b"0.125 -0.75 39.68 4.0 " * 200])
def test_a_pipe_of_another_type_gets_one_warning(caplog, content):
    pipe = inlet(content, 700)
    assert pipe.container() is None
    assert b"".join(iter(lambda: pipe.read(500), b"")) == content
    pipe.close()
    assert ["check --format" in message for message in caplog.messages] == [True]
