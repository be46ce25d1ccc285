"""Reading and writing a whole recording from Python."""

import re
from pathlib import Path

import numpy as np
import pytest
import soundfile

from gsstream.errors import InputError
from gsstream.formats import whole
from gsstream.formats.whole import read_recording, write_recording
from gsstream.streams import Buffer
from tests.formats.helpers import COUNTS, IQ, write_buffers


@pytest.mark.parametrize("name", ["x.sigmf-meta", "x.wav", "x.npy", "x.mat"])
@pytest.mark.parametrize("samples", [IQ, IQ.real.reshape(-1, 4), IQ[:0]], ids=["iq", "4", "none"])
def test_round_trip(tmp_path, monkeypatch, name, samples):
    monkeypatch.setattr(whole, "_PIECE", 300)
    write_recording(str(tmp_path / name), samples, 8e3)
    back, rate = read_recording(tmp_path / name, channel="all")
    np.testing.assert_array_equal(back, samples, strict=True)
    assert (rate, back.flags.writeable) == (None if name == "x.npy" else 8e3, True)
    part, _ = read_recording(tmp_path / name, channel="all", start=4e2, samples=1e3)
    np.testing.assert_array_equal(part, samples[400:1400])


def test_integers_are_fractions_of_full_scale_but_for_pythons_own(tmp_path):
    write_recording(tmp_path / "x.wav", COUNTS, 8000, format="i16")
    np.testing.assert_array_equal(soundfile.read(tmp_path / "x.wav", dtype="int16")[0], COUNTS)
    np.testing.assert_array_equal(read_recording(tmp_path / "x.wav", channel=1)[0], IQ.imag)
    write_recording(tmp_path / "x.f32", [1, -1, 3])
    assert np.fromfile(tmp_path / "x.f32", "f4").tolist() == [1, -1, 3]


def test_clipping_and_gaps_are_reported(tmp_path, caplog):
    write_recording(tmp_path / "x.s16", [0.5, 2.0])
    write_buffers(tmp_path / "x.sigmf-meta", [Buffer(IQ[:5]), Buffer(IQ[5:9], 8, lost=3)])
    np.testing.assert_array_equal(read_recording(tmp_path / "x.sigmf-meta")[0], IQ[:9])
    assert ["clipped" in caplog.messages[0], "joined" in caplog.messages[1]] == [True, True]


@pytest.mark.parametrize(
    ("samples", "rate", "cause"),
    [(["a"], 1, "numbers"), (np.zeros((2, 100)), 1, "shape"), (1, 1, "shape"), ([1], 0, "rate")],
)
def test_refusals_leave_no_file(tmp_path, samples, rate, cause):
    with pytest.raises(InputError, match=cause):
        write_recording(tmp_path / "x.wav", samples, rate)
    assert not list(tmp_path.iterdir())


def test_the_example_of_the_files_page(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/files.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    np.testing.assert_array_equal(names["samples"], names["noise"][100:600])
    assert names["rate"] == 48e3
