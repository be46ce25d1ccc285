"""What radios and recorders write. Each layout here is put together from its own documentation."""

import os
import struct
import subprocess

import h5py
import numpy as np
import pytest
import soundfile

from gsstream.errors import InputError
from gsstream.formats.files import needs_format
from tests.formats.helpers import COUNTS, IQ, breaks, read, read_buffers, sdrangel_header
from tests.peers.helpers import SYSTEM_PYTHON

MOMENT = {"core:datetime": "2023-11-14T22:13:20Z"}  # Unix time 1,700,000,000


def check(path, expected, rate, fields=None, **options):
    buffers, reader = read_buffers(path, **options)
    np.testing.assert_array_equal(np.concatenate([b.samples for b in buffers]), expected)
    assert reader.rate == rate
    assert not needs_format(path)
    if fields is not None:
        assert buffers[0].capture.fields == fields
    return buffers


@pytest.mark.parametrize("name", ["x.sdriq", "x.bin"])
@pytest.mark.parametrize("time", [1_700_000_000, 1_700_000_000_000])
@pytest.mark.parametrize(("bits", "size"), [(16, 32), (24, 32), (16, 24), (24, 24)])
def test_sdrangel(tmp_path, caplog, name, time, bits, size):
    counts = COUNTS if bits == 16 else COUNTS.astype("<i4") * 256
    (tmp_path / name).write_bytes(sdrangel_header(bits, time)[:size] + counts.tobytes())
    check(tmp_path / name, IQ, 2e6, {"core:frequency": 7.1e6, **MOMENT})
    assert not caplog.messages


def test_sdrangel_of_the_first_version_or_damaged(tmp_path, caplog):
    path, header = tmp_path / "x.sdriq", sdrangel_header()
    path.write_bytes(header[:20] + COUNTS.tobytes())
    check(path, IQ, 2e6)
    path.write_bytes(header[:28] + bytes(4) + COUNTS.tobytes())
    check(path, IQ, 2e6)
    assert "checksum" in caplog.text
    path.write_bytes(COUNTS.tobytes())
    with pytest.raises(InputError, match="SDRangel's header"):
        read(path)


def blue(values, code, *, head="<", kind=1000, adjunct=(0, 1e-6, 1), detached=False):
    """The header, the padded samples and an extended header with a frequency."""
    names, content = {"<": b"EEEI", ">": b"IEEE"}, values.tobytes()
    body = b"" if detached else content + bytes(-len(content) % 512)
    keywords = struct.pack(f"{head}ihbc8s4s4x", 24, 16, 4, b"A", b"anything", b"NOTE")
    keywords += struct.pack(f"{head}ihbcd7sx", 24, 16, 7, b"D", 433e6, b"RF_FREQ")
    fixed = struct.pack(
        f"{head}5i2di2shd",
        *(detached, 0, 0, 1 + len(body) // 512, len(keywords), 0 if detached else 512),
        *(len(content), kind, code, 0, 1_700_000_000 + 631_152_000),
    )
    start = b"BLUE" + names[head] + names[values.dtype.str[0].replace("|", "<")] + fixed
    more = struct.pack(f"{head}2d2i2di", *adjunct, *[0] * (7 - len(adjunct)))
    return start.ljust(256, b"\0") + more.ljust(256, b"\0") + body + keywords


@pytest.mark.parametrize("head", "<>")
@pytest.mark.parametrize(
    ("code", "values", "expected"),
    [
        (b"CI", COUNTS, IQ),
        (b"CI", COUNTS.astype(">i2"), IQ),
        (b"CL", COUNTS.astype("<i4") << 16, IQ),
        (b"CF", IQ.astype(">c8"), IQ),
        (b"SD", IQ.real.astype("<f8"), IQ.real),
        (b"SB", np.array([64, -128], "i1"), [0.5, -1]),
        (b"SO", np.array([192, 0], "u1"), [0.5, -1]),
    ],
)
def test_blue(tmp_path, caplog, head, code, values, expected):
    (tmp_path / "x.tmp").write_bytes(blue(values, code, head=head))
    check(tmp_path / "x.tmp", expected, 1e6, {"core:frequency": 433e6, **MOMENT})
    assert not caplog.messages


def test_blue_with_a_detached_header(tmp_path):
    (tmp_path / "x.prm").write_bytes(blue(COUNTS, b"CI", detached=True))
    COUNTS.tofile(tmp_path / "x.det")
    for name in ("x.prm", "x.det"):
        check(tmp_path / name, IQ, 1e6)


def test_blue_frames(tmp_path):
    path = tmp_path / "x.tmp"
    path.write_bytes(blue(COUNTS, b"CI", kind=2000, adjunct=(0, 1e-6, 1, 500, 0, 5e-4, 1)))
    assert len(check(path, IQ, 1e6, limit=5000)) == 1
    path.write_bytes(blue(COUNTS, b"CI", kind=2000, adjunct=(0, 1e-6, 1, 1000, 0, 3e-3, 1)))
    assert breaks(check(path, IQ, 1e6)) == [(0, 1000, 0, False), (3000, 1000, 2000, False)]
    path.write_bytes(blue(COUNTS, b"CI", kind=2000, adjunct=(0, 1, 0, 4, 0, 1e-3, 1)))
    check(path, IQ.reshape(-1, 4), 1e3, channel="all")


@pytest.mark.parametrize(
    ("code", "options", "cause"),
    [
        (b"SP", {}, "format 'SP'"),
        (b"NH", {"kind": 3000}, "type 3000"),
        (b"SF", {"adjunct": (0, 10, 3)}, "spectra"),
    ],
)
def test_blue_files_without_samples(tmp_path, code, options, cause):
    (tmp_path / "x.tmp").write_bytes(blue(COUNTS, code, **options))
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "x.tmp", format="cf32")


FLOWGRAPH = """
import numpy as np, pmt
from gnuradio import blocks, gr

def tag(offset, key, value):
    return gr.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))

def time(samples):
    return pmt.make_tuple(pmt.from_uint64(1700000000), pmt.from_double(samples / 250e3))

counts, iq = np.load("counts.npy").tolist(), np.load("iq.npy")
tags = [
    tag(0, "rx_time", time(0)), tag(0, "rx_freq", pmt.from_double(1e8)),
    tag(300, "burst", pmt.init_f32vector(2, [1, 2])), tag(1200, "rx_time", time(1250)),
    tag(1900, "rx_freq", pmt.from_double(2e8)),
]
for detached in (False, True):
    for name, source, size, kind, is_complex in [
        ("tagged", blocks.vector_source_c(iq, False, 1, tags), 8, blocks.GR_FILE_FLOAT, True),
        ("short", blocks.vector_source_s(counts, False, 2), 4, blocks.GR_FILE_SHORT, True),
        ("real", blocks.vector_source_f(iq.real.tolist()), 4, blocks.GR_FILE_FLOAT, False),
    ]:
        path, extras = f"{name}{detached}.dat", pmt.make_dict()
        sink = blocks.file_meta_sink(size, path, 250e3, 1, kind, is_complex, 500, extras, detached)
        graph = gr.top_block()
        graph.connect(source, sink)
        graph.run()
        sink.close()
"""


@pytest.fixture(scope="module")
def gnuradio_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gnuradio")
    np.save(folder / "counts.npy", COUNTS.ravel())
    np.save(folder / "iq.npy", IQ)
    if not os.path.exists(SYSTEM_PYTHON):
        pytest.skip("there is no system Python")
    environment = {**os.environ, "HOME": str(folder)}
    command = [SYSTEM_PYTHON, "-c", FLOWGRAPH]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if "ModuleNotFoundError" in run.stderr:
        pytest.skip("GNU Radio is not installed")
    assert run.returncode == 0, run.stderr
    return folder


@pytest.mark.parametrize("ending", ["False.dat", "True.dat", "True.dat.hdr"])
def test_gnuradio_metadata_files(gnuradio_files, caplog, ending):
    check(gnuradio_files / f"short{ending}", IQ, 250e3)
    check(gnuradio_files / f"real{ending}", IQ.real, 250e3, format="cf32")
    assert [message for message in caplog.messages if "--format" not in message] == []
    fields = {"core:frequency": 1e8, **MOMENT}
    buffers = check(gnuradio_files / f"tagged{ending}", IQ, 250e3, fields, limit=5000)
    assert breaks(buffers) == [(0, 1200, 0, False), (1250, 700, 50, False), (1950, 100, 0, False)]
    assert buffers[-1].capture.fields["core:frequency"] == 2e8


def test_a_gnuradio_file_that_was_never_closed_or_is_cut(gnuradio_files, tmp_path, caplog):
    content = (gnuradio_files / "realFalse.dat").read_bytes()  # its last header has no samples
    (tmp_path / "x.dat").write_bytes(content + np.float32([1, 2]).tobytes())
    check(tmp_path / "x.dat", [*IQ.real, 1, 2], 250e3)
    (tmp_path / "x.dat").write_bytes(content[:550])
    check(tmp_path / "x.dat", IQ.real[:100], 250e3)
    assert "cut short" in caplog.text
    (tmp_path / "x.dat").write_bytes(content[:2200])  # within the second header
    check(tmp_path / "x.dat", IQ.real[:500], 250e3)


@pytest.mark.parametrize(("name", "format"), [("x.cu8", None), ("x.bin", None), ("x.iq", "cu8")])
def test_rtl_tcp(tmp_path, caplog, name, format):
    (tmp_path / name).write_bytes(b"RTL0" + struct.pack(">II", 5, 29) + bytes([192, 64, 128, 0]))
    check(tmp_path / name, [0.5 - 0.5j, -1j], None, format=format)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("name", "stored", "rate", "frequency"),
    [
        ("BBD_0001.C16", "<i2", 500e3, 433.92e6),
        ("BBD_0001.C8", "i1", 500e3, 433.92e6),
        ("x.complex", "<f4", None, None),
        ("x.complex16s", "i1", None, None),
        ("x.complex16u", "u1", None, None),
        ("x.complex32s", "<i2", None, None),
        ("HackRF-20231114_221320-868_3MHz-2_5MSps-2MHz.complex32u", "<u2", 2.5e6, 868.3e6),
        ("g001_433.92M_250k.cu8", "u1", 250e3, 433.92e6),
        ("gqrx_20231114_221320_7100000_1800000_fc.raw", "<f4", 1.8e6, 7.1e6),
    ],
)
def test_what_a_name_says(tmp_path, name, stored, rate, frequency):
    dtype, rails = np.dtype(stored), np.array([0.5, -0.25, -1, 0])
    scale = 1 if dtype.kind == "f" else 2 ** (8 * dtype.itemsize - 1)
    ((rails + (dtype.kind == "u")) * scale).astype(dtype).tofile(tmp_path / name)
    (tmp_path / "BBD_0001.TXT").write_bytes(b"center_frequency=433920000\r\nsample_rate=500000\r\n")
    fields = frequency and {"core:frequency": frequency, **(MOMENT if "2023" in name else {})}
    check(tmp_path / name, [0.5 - 0.25j, -1], rate, fields)


@pytest.mark.parametrize("version", [1, 2])
def test_a_harp_recorder_that_sleeps(tmp_path, caplog, version):
    more = bytes(4 * (version - 1))
    table = bytes([version]) + bytes(35) + struct.pack("<H", 3) + bytes(18) + more
    # The second stretch follows the first, to within the rounding of its time.
    for second, tick, count in (20, 0, 500), (20, 2, 500), (30, 0, 1000):
        entry = struct.pack("<6BH4I8x", 23, 11, 14, 22, 13, second, tick, 0, 2 * count, 1, 200_000)
        table += entry + more
    chunks = {
        b"fmt ": struct.pack("<HHIIHH", 1, 1, 100_000, 200_000, 2, 16),
        b"harp": table,
        b"data": COUNTS[:, 0].tobytes(),
    }
    body = b"".join(name + struct.pack("<I", len(part)) + part for name, part in chunks.items())
    (tmp_path / "a.x.wav").write_bytes(b"RIFF" + struct.pack("<I", len(body) + 4) + b"WAVE" + body)
    buffers = check(tmp_path / "a.x.wav", IQ.real, 200e3, MOMENT)
    assert [len(buffer.samples) for buffer in buffers] == [1000, 1000]
    assert buffers[1].index == pytest.approx(10 * 200e3, abs=200)  # a millisecond
    assert buffers[1].capture.fields == {"core:datetime": "2023-11-14T22:13:30Z"}
    assert "before sample 1000" in caplog.text


@pytest.mark.parametrize("continuous", [False, True])
def test_digital_rf_with_a_gap(tmp_path, continuous):
    pairs, first = np.dtype([("r", "<i2"), ("i", "<i2")]), 1_700_000_000 * 10_000
    rows, fill = COUNTS.copy().view(pairs), np.array((-32768, -32768), pairs)
    with h5py.File(tmp_path / "rf@1.h5", "w") as file:
        data = file.create_dataset(
            "rf_data", (5000 if continuous else 2000, 1), pairs, fillvalue=fill
        )
        if continuous:
            data[7:1007], data[1507:2507] = rows[:1000], rows[1000:]
        else:
            data[:] = rows
        index = [[first - 7, 0]] if continuous else [[first, 0], [first + 1500, 1000]]
        file["rf_data_index"] = np.array(index, "u8")
        data.attrs.update(
            is_continuous=int(continuous), sample_rate_numerator=20_000, sample_rate_denominator=2
        )
    buffers = check(tmp_path / "rf@1.h5", IQ, 1e4, MOMENT)
    assert breaks(buffers) == [(0, 1000, 0, False), (1500, 1000, 500, False)]


def test_aifc(tmp_path):
    soundfile.write(tmp_path / "x.aifc", IQ.real, 48_000, "FLOAT", format="AIFF")
    check(tmp_path / "x.aifc", IQ.real, 48_000)
