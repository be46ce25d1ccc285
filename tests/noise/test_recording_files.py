"""A recording that plays as noise while its file changes, or on many channels."""

import os
import shutil

import numpy as np
import pytest

from gsstream import InputError, NoiseGenerator, load_model, write_recording
from gsstream.formats.codecs.table import reader
from gsstream.noise.kinds.recording.model import RecordingModel

LENGTH = 600_000  # more than a loop holds at once


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, (name, level) in enumerate([("quiet.wav", 0.01), ("loud.wav", 0.3)]):
        write_recording(name, np.random.default_rng(seed).normal(0, level, LENGTH), 8000)


def test_a_file_that_is_moved_over_it_does_not_play(caplog):
    generator = NoiseGenerator(RecordingModel(file="quiet.wav"), seed=1)
    generator.generate(100)
    os.replace("loud.wav", "quiet.wav")
    assert generator.generate(2 * LENGTH).std() == pytest.approx(0.01, rel=0.01)
    assert "has changed" in caplog.text


def test_a_file_that_is_overwritten_stops_the_noise():
    generator = NoiseGenerator(RecordingModel(file="quiet.wav"), seed=1)
    generator.generate(100)
    shutil.copyfile("loud.wav", "quiet.wav")
    with pytest.raises(InputError, match="overwritten while it was playing"):
        generator.generate(LENGTH)


def test_a_model_never_plays_another_file_than_it_measured():
    model = RecordingModel(file="quiet.wav")
    assert model.statistics.burst_power < 1e-3
    os.utime("quiet.wav", (0, 0))
    assert NoiseGenerator(model, seed=1).generate(1000).std() < 0.02
    os.replace("loud.wav", "quiet.wav")
    with pytest.raises(InputError, match="since it was measured"):
        NoiseGenerator(model, seed=1).generate(1000)


def test_a_table_is_not_parsed_for_each_channel(monkeypatch):
    np.savetxt("noise.csv", np.random.default_rng(0).normal(size=5000))
    parsed, parse = [], reader.parse_rows
    monkeypatch.setattr(reader, "parse_rows", lambda *given: parsed.append(1) or parse(*given))
    noise = NoiseGenerator(load_model("noise.csv"), seed=1, channels=64).generate(10_000)
    assert len(np.unique(noise[0])) == 64
    assert len(parsed) <= 2
