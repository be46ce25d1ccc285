"""One run: the file that the receiver gets, its command, and what it prints."""

import numpy as np
import psutil
import pytest
import soundfile

from gsstream.errors import InputError
from gsstream.formats.files import open_file_reader, open_file_writer
from gsstream.streams import Buffer, ReadOptions, WriteOptions
from gsstream.studies.margin.receiver import Receiver, read_error_rate
from gsstream.studies.margin.signal_file import NoisyFormat, StoredSignal
from tests.processes import until
from tests.studies.sweeps import has_ended


@pytest.mark.parametrize(
    ("text", "pattern", "rate"),
    [
        ("bits 27664  errors 31  BER 0.0011\n", None, 0.0011),
        ("0.5\nBER=1.25E-03.\r\ndone with qam16", None, 0.00125),
        ("np.float64(0.02)", None, 0.02),
        ("12,1000,0.012", None, 0.012),
        ("BER 0,015", None, 0.015),
        ("lost 12.5%", None, 0.125),
        ("errors 3 / 200.", None, 0.015),
        ("12 / 1,000", None, 0.012),
        ("errors: 1,200/100,000 bits", None, 0.012),
        ("12 / 1 000", None, 0.012),
        ("12/1.000", None, 0.012),
        ("12  /  1e3", None, 0.012),
        ("12.0/1000.0", None, 0.012),
        ("12 out of 1'000", None, 0.012),
        ("0/0", None, 1),
        ("BER -nan", None, 1),
        ("BER: 0.1 in 3 s\nBER: .25 in 7 s", r"BER: (\S+)", 0.25),
        ("PER 0.5 BER 0.01", r"PER \S+", 0.5),
        ("nothing in codec2", None, None),
        ("FER 0.5", "BER (.*)", None),
    ],
)
def test_the_error_rate_is_read_as_people_print_it(text, pattern, rate):
    assert read_error_rate(text, pattern) == rate


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("echo 0.1; echo no lock >&2; exit 3", r"failed \(exit code 3\).*'no lock'"),
        ("no-such-receiver {}", "exit code 127.*not found"),
        ("kill -SEGV $$", "Segmentation fault"),
        ("echo 12 errors in 1,000", "'12 errors in 1,000', and 000 is not an error rate"),
        ("true", "no number; it printed nothing"),
        ("echo BER 0.1 in 1400 bits", "1400 is not an error rate.*--pattern"),
    ],
)
def test_a_failing_receiver_is_explained(tmp_path, command, expected):
    (tmp_path / "x").touch()
    with pytest.raises(InputError, match=expected):
        Receiver(command).error_rate(tmp_path / "x", str(tmp_path), 60)


def test_a_hung_receiver_is_ended_with_all_that_it_started(tmp_path):
    command = "sleep 280 & echo $! > pid; echo waiting; wait # {}"
    with pytest.raises(InputError, match=r"did not end within 0.5 s.*'waiting'"):
        Receiver(command).error_rate(tmp_path / "x", str(tmp_path), 0.5)
    pid = int((tmp_path / "pid").read_text())
    until(lambda: not psutil.pid_exists(pid) or has_ended(psutil.Process(pid)))


@pytest.mark.parametrize("command", ["cat {}", 'cat "{}"', "cat '{}'", "cat", "cat >&2"])
def test_a_file_name_stays_text(tmp_path, command):
    path = tmp_path / 'it\'s $(touch a) `touch b`; "c" {} *'
    path.write_text("\x1b[31m0.25\x1b[0m")
    assert Receiver(command).error_rate(path, str(tmp_path), 60) == 0.25
    assert list(tmp_path.iterdir()) == [path]


def test_a_receiver_runs_without_process_groups(tmp_path, monkeypatch):
    monkeypatch.setattr("gsstream.studies.margin.shell.HAS_PROCESS_GROUPS", False)
    (tmp_path / "x").write_text("0.25")
    assert Receiver("cat").error_rate(tmp_path / "x", None, 60) == 0.25


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.wav", "PCM_16"),
        ("a.WAV", "PCM_U8"),
        ("a.wav", "FLOAT"),
        ("a.flac", "PCM_24"),
        ("a.cs16", "ci16_le"),
        ("a.npy", "cf64_le"),
        ("a.sigmf-meta", "cu8"),
    ],
)
def test_the_receiver_gets_the_format_of_the_signal(tmp_path, name, kind):
    source, is_audio = tmp_path / name, kind.isupper()
    samples = np.arange(-32, 32) / 64 * (1 if is_audio else 1 + 1j)
    if is_audio:
        soundfile.write(source, samples, 8000, kind)
    else:
        with open_file_writer(source, WriteOptions(format=kind)) as writer:
            writer.write(Buffer(samples, rate=8000))
    with open_file_reader(source, ReadOptions()) as reader:
        signal = StoredSignal.of(reader, tmp_path / "stored")
    noisy = NoisyFormat.like(source, reader.format, None, signal)
    path, louder = tmp_path / noisy.name, 4 * next(signal.pieces())
    clipped = noisy.write(path, [louder], signal)
    with open_file_reader(path, ReadOptions()) as copy:
        assert (path.suffix, copy.format, copy.rate) == (source.suffix, reader.format, reader.rate)
        read = copy.read().samples
    assert clipped == np.count_nonzero(read != louder) == (32 if noisy.step else 0)
    assert np.all(read.real * louder.real >= 0)
    assert not is_audio or soundfile.info(path).subtype == kind


@pytest.mark.parametrize(("wanted", "suffix"), [("cu8", ".cu8"), ("ci16_le", ".cs16")])
def test_another_type_gets_its_own_extension(tmp_path, caplog, wanted, suffix):
    np.ones(64, "c8").tofile(source := tmp_path / "tx.cf32")
    with open_file_reader(source, ReadOptions()) as reader:
        signal = StoredSignal.of(reader, tmp_path / "stored")
    assert NoisyFormat.like(source, reader.format, wanted, signal).suffix == suffix
    assert not caplog.text
