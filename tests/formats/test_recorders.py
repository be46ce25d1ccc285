"""Files as recorders and instruments lay them out."""

import io
import json
import shutil
import struct
import subprocess
import tarfile

import h5py
import numpy as np
import pytest
import soundfile

from gsstream.errors import InputError
from gsstream.formats.codecs.table import reader as table_reader
from tests.formats.helpers import COUNTS, IQ, breaks, read, read_buffers, write
from tests.formats.test_radios import MOMENT, check
from tests.formats.test_wav import chunk, wav_bytes

TUNED = {"core:frequency": 7.1e6, **MOMENT}
X = np.round(IQ.real[:200].astype(float), 6)


def audiomoth(comment=b"Recorded at 23:43:20 14/11/2023 (UTC+1:30) by AudioMoth 24E1"):
    """A silent first buffer, 512 samples, a silence of five blocks, 256 samples and one more."""
    notes = chunk(b"LIST", b"INFO" + chunk(b"ICMT", comment.ljust(424, b"\0")))

    def silence(blocks):
        return struct.pack("<32h448x", *(1 if blocks >> bit & 1 else -1 for bit in range(32)))

    first, second = COUNTS[:512, 0].tobytes(), COUNTS[512:768, 0].tobytes()
    return wav_bytes(notes, chunk(b"data", bytes(536) + first + silence(5) + second + silence(1)))


def test_an_audiomoths_silences_are_gaps(tmp_path):
    (path := tmp_path / "20231114_234320T.WAV").write_bytes(audiomoth())
    buffers, _ = read_buffers(path)
    expected = [(268, 512, 268, False), (2060, 256, 1280, False), (2572, 0, 256, False)]
    assert breaks(buffers) == expected
    assert buffers[1].time == pytest.approx(1_700_000_000 + 2060 / 8000, abs=1e-6)
    np.testing.assert_array_equal(read(path)[0], IQ.real[:768])


SYSTEM_TIME = struct.pack("<8H", 2023, 11, 2, 14, 22, 13, 20, 0)
CONSOLE = '<?xml version="1.0"?><Definition RadioCenterFreq="7100000" UTCSeconds="1700000000"/>'


@pytest.mark.parametrize(
    ("name", "noted"),
    [
        ("x.wav", chunk(b"auxi", 2 * SYSTEM_TIME + struct.pack("<I128x", 7_100_000))),
        ("x.wav", chunk(b"auxi", CONSOLE.encode("utf-16-le"))),
        ("x.wav", chunk(b"rcvr", struct.pack("<III20x", 7_100_000, 0, 1_700_000_000))),
        ("SDRSharp_20231114_221320Z_7100000Hz_IQ.wav", b""),
        ("HDSDR_20231114_221320Z_7100kHz_RF.wav", b""),
        ("baseband_7100000Hz_22-13-20_14-11-2023.wav", b""),
    ],
    ids=range(6),
)
def test_a_receivers_wav_file(tmp_path, name, noted):
    (tmp_path / name).write_bytes(wav_bytes(noted, chunk(b"data", COUNTS.tobytes()), channels=2))
    check(tmp_path / name, IQ, 8000, TUNED)


@pytest.mark.parametrize(
    "noted",
    [
        chunk(b"bext", bytes(320) + b"2023-11-1422:13:20" + bytes(264)),
        chunk(b"guan", b"GUANO|Version: 1.0\nTimestamp: 2023-11-14T17:13:20-05:00\n"),
    ],
    ids=["broadcast", "guano"],
)
def test_a_field_recorders_time(tmp_path, noted):
    (tmp_path / "x.wav").write_bytes(wav_bytes(chunk(b"data", COUNTS[:, 0].tobytes()), noted))
    check(tmp_path / "x.wav", IQ.real, 8000, MOMENT)


def test_a_harp_recorders_gain_is_taken_out(tmp_path):
    entry = struct.pack("<6BH4IB7x", 23, 11, 14, 22, 13, 20, 0, 0, 4000, 1, 8000, 4)
    table = chunk(b"harp", b"\1" + bytes(55) + entry)
    (tmp_path / "a.x.wav").write_bytes(wav_bytes(table, chunk(b"data", COUNTS[:, 0].tobytes())))
    check(tmp_path / "a.x.wav", IQ.real / 4, 8000, MOMENT)


def test_wav_files_end_to_end(tmp_path, caplog):
    for name, samples, rate in ("a", IQ[:501], 8000), ("b", IQ[501:], 8000), ("c", IQ, 9000):
        write(tmp_path / f"{name}.wav", samples, rate)
    a, b, c = (path.read_bytes() for path in sorted(tmp_path.iterdir()))
    (tmp_path / "x.wav").write_bytes(a + b)
    np.testing.assert_array_equal(read(tmp_path / "x.wav")[0], IQ)
    assert not caplog.messages
    (tmp_path / "x.wav").write_bytes(a + c)
    np.testing.assert_array_equal(read(tmp_path / "x.wav")[0], IQ[:501])
    assert "another rate" in caplog.text


@pytest.mark.skipif(not shutil.which("atest"), reason="direwolf is absent")
@pytest.mark.parametrize("format", ["ri16", "ru8"])
def test_direwolf_reads_our_wav_files(tmp_path, format):
    subprocess.run(["gen_packets", "-o", tmp_path / "in.wav"], check=True, capture_output=True)
    write(tmp_path / "out.wav", read(tmp_path / "in.wav")[0], 44_100, format=format)
    assert b"4 packets decoded" in subprocess.check_output(["atest", tmp_path / "out.wav"])


@pytest.mark.parametrize(
    ("samples", "format"), [(IQ.reshape(-1, 2), None), (X.reshape(-1, 5), "i16")]
)
def test_over_two_channels_have_the_extensible_header(tmp_path, samples, format):
    write(tmp_path / "x.wav", samples, format=format)
    assert soundfile.info(tmp_path / "x.wav").format == "WAVEX"
    rails = samples.view(samples.real.dtype)
    np.testing.assert_allclose(soundfile.read(tmp_path / "x.wav")[0], rails, atol=2e-5)
    np.testing.assert_allclose(read(tmp_path / "x.wav", channel="all")[0], samples, atol=2e-5)


def iq_tar(values, layout="complex", datatype="float32", scale=1, channels=1):
    name = f"x.{layout}.{channels}ch.{datatype}"
    xml = f"""<?xml version="1.0" encoding="UTF-8"?>
    <RS_IQ_TAR_FileFormat fileFormatVersion="1"><DateTime>2023-11-14 22:13:20</DateTime>
    <Samples>{len(values)}</Samples><Clock unit="Hz">3.2e+007</Clock><Format>{layout}</Format>
    <DataType>{datatype}</DataType><ScalingFactor unit="V">{scale}</ScalingFactor>
    <NumberOfChannels>{channels}</NumberOfChannels><DataFilename>{name}</DataFilename>
    <UserData><CenterFrequency unit="Hz">7.1e6</CenterFrequency></UserData>
    </RS_IQ_TAR_FileFormat>"""
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as archive:
        for member, content in ("x.xml", xml.encode()), (name, values.tobytes()):
            entry = tarfile.TarInfo(member)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ((IQ,), IQ),
        ((COUNTS, "complex", "int16", 2**-14), 2 * IQ),
        ((np.c_[np.abs(IQ), np.angle(IQ)], "polar"), IQ),
        ((np.c_[IQ.real, IQ.imag], "real", "float32", 1, 2), IQ.real),
    ],
)
def test_iq_tar_packed_and_unpacked(tmp_path, stored, expected):
    (tmp_path / "x.iq.tar").write_bytes(iq_tar(*stored))
    with tarfile.open(tmp_path / "x.iq.tar") as archive:
        for member in archive:
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    for path in tmp_path.iterdir():
        buffers, reader = read_buffers(path, 2000)
        np.testing.assert_allclose(buffers[0].samples, expected, atol=1e-6)
        assert (reader.rate, buffers[0].capture.fields) == (32e6, TUNED)


def test_the_name_of_a_raw_file_tells_of_i_and_q(tmp_path, caplog):
    IQ.tofile(tmp_path / "x.complex.1ch.float32")
    np.testing.assert_array_equal(read(tmp_path / "x.complex.1ch.float32")[0], IQ)
    IQ.tofile(tmp_path / "x_iq.f32")
    read(tmp_path / "x_iq.f32")
    assert "give --iq" in caplog.text


@pytest.mark.parametrize("name", ["cap_7.1MHz_2Msps.cf32", "g001_7.1M_2000k_gain20.cf32"])
def test_tuning_in_a_name(tmp_path, name):
    IQ.tofile(tmp_path / name)
    check(tmp_path / name, IQ, 2e6, {"core:frequency": 7.1e6})


def test_itu_sm2117(tmp_path):
    pair = [("Real", "<i2"), ("Imag", "<i2")]
    records = np.zeros(len(IQ), [("Channel_1", pair), ("Channel_2", pair), ("BitField", "<u2")])
    records["Channel_2"] = COUNTS.view(pair)[:, 0]
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["Dataset_0"] = records
        file["Dataset_0"].attrs.update(
            {
                "Sampling frequency (Hz)": 1e6,
                "RF carrier frequency (Hz)": 7.1e6,
                "Data set scaling factor": 0.5,
                "Timestamp coarse (s)": 1_700_000_000,
            }
        )
    check(tmp_path / "x.h5", IQ / 2, 1e6, TUNED, channel="1")
    assert read(tmp_path / "x.h5", channel="all")[1].channels == 2


@pytest.mark.parametrize(
    ("attributes", "rate"), [({"Xspacing": 2**-12}, 4096), ({"dx": 0.5, "dt": 1e-3}, 1000)]
)
def test_a_spacing_is_the_interval_unless_one_is_stated(tmp_path, attributes, rate):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("strain", data=X).attrs.update(attributes)
    assert read(tmp_path / "x.h5")[1].rate == rate


def tektronix():
    titles = "Model,MSO64\nSample Interval,2.5e-07\nIQ_centerFrequency,7.1e+06\n\nTIME,REF1\n"
    return titles + "".join(f"{n * 2.5e-7:.8e},{value}\n" for n, value in enumerate(X))


@pytest.mark.parametrize("iq", [False, True])
def test_i_and_q_down_one_column(tmp_path, iq):
    (tmp_path / "x.csv").write_text(tektronix())
    check(tmp_path / "x.csv", X.view(complex), 2e6, {"core:frequency": 7.1e6}, iq=iq)


@pytest.mark.parametrize("block", [2, 3, 10])
@pytest.mark.parametrize("heading", ["", "Time\tV\n"])
def test_times_that_begin_again_with_each_block(tmp_path, block, heading):
    rows = "".join(f"{n % block / 1000:.6f}\t{value}\n" for n, value in enumerate(X))
    (tmp_path / "x.lvm").write_text(heading + rows)
    buffers, reader = read_buffers(tmp_path / "x.lvm")
    assert (buffers[0].samples.tolist(), reader.rate) == (X.tolist(), 1000)


def test_a_column_of_unix_times_dates_the_samples(tmp_path):
    rows = (f"{1_700_000_000_000 + 2 * n + 1000 * (n >= 50)},{x}\n" for n, x in enumerate(X))
    (tmp_path / "x.csv").write_text("timestamp,v\n" + "".join(rows))
    times = [buffer.time - 1.7e9 for buffer in read_buffers(tmp_path / "x.csv")[0]]
    assert times == pytest.approx([0, 1.1], abs=1e-6)


def test_labview_channels_of_unequal_length(tmp_path):
    lines = [
        "LabVIEW Measurement",
        "***End_of_Header***",
        "Samples\t20\t\t100",
        "Delta_X\t0.005\t\t0.001",
    ]
    lines += ["***End_of_Header***", "X_Value\tSlow\tX_Value\tFast\tComment"]
    for n, value in enumerate(X):
        k = n // 100 * 20 + n % 100
        slow = f"{k / 200}\t{X[k]}" if n % 100 < 20 else "\t"
        lines.append(f"{slow}\t{n / 1000}\t{value}")
    (tmp_path / "x.lvm").write_text("\n".join(lines))
    for name, count, rate in ("Slow", 40, 200), ("Fast", 200, 1000):
        samples, reader = read(tmp_path / "x.lvm", channel=name)
        assert (samples.tolist(), reader.rate) == (X[:count].tolist(), rate)
    with pytest.raises(InputError, match="differ in length"):
        read(tmp_path / "x.lvm", channel="all")


@pytest.mark.parametrize("characters", [3000, 1 << 20])
@pytest.mark.parametrize("note", ['"gain ""set""\n1,2\nto 20 dB"', '"', '12" probe'])
def test_notes_with_line_breaks_and_stray_quotes(tmp_path, monkeypatch, note, characters):
    monkeypatch.setattr(table_reader, "_BLOCK_CHARACTERS", characters)
    rows = "".join(f"{n / 1000},{x},{note * (n % 2 == 0)}\n" for n, x in enumerate(X))
    (tmp_path / "x.csv").write_text(f'"Time\n(s)",Voltage,Note\n{rows}')
    samples, reader = read(tmp_path / "x.csv", channel="Voltage")
    assert (samples.tolist(), reader.rate) == (X.tolist(), 1000)


def test_the_spatial_keys_follow_the_channel(tmp_path, command):
    IQ.tofile("x.sigmf-data")
    description = {"core:datatype": "cf32_le", "core:num_channels": 4, "spatial:channel_index": 4}
    points = [{"point": [n, 0, 0]} for n in range(4)]
    captures = [{"core:sample_start": 0, "spatial:element_geometry": points}]
    (tmp_path / "x.sigmf-meta").write_text(
        json.dumps({"global": description, "captures": captures})
    )
    assert command("record x.sigmf-meta y.sigmf-meta --channel 2")[0] == 0
    written = json.loads((tmp_path / "y.sigmf-meta").read_text())
    assert written["global"]["spatial:channel_index"] == 6
    assert written["captures"][0]["spatial:element_geometry"] == [points[2]]


def test_a_note_before_the_first_sample_is_no_setting(tmp_path):
    rows = "".join(f"{'start' * (n == 0)},{n / 1000},{x}\n" for n, x in enumerate(X))
    (tmp_path / "x.csv").write_text(f"Note,Time,Voltage\n{rows}")
    samples, reader = read(tmp_path / "x.csv")
    assert (samples.tolist(), reader.rate) == (X.tolist(), 1000)
