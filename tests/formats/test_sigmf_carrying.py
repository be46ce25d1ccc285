"""What a SigMF input says about its samples reaches a SigMF output."""

import json

import numpy as np
import pytest
import sigmf

from gsstream.formats.files import open_file_reader, open_file_writer
from gsstream.runtime.runner import run_block
from gsstream.streams import Buffer, ReadOptions, WriteOptions
from tests.formats.helpers import COUNTS, breaks, contents, noise, read_buffers, write_buffers

ANTENNA = {"name": "antenna", "version": "1.0.0", "optional": True}
CAPTURES = [
    {"sample_start": 0, "frequency": 1e8, "datetime": "2024-01-01T00:00:00.000000100Z"},
    {"sample_start": 1000, "frequency": 2e8, "datetime": "2024-01-01T00:05:00Z"},
]
ANNOTATIONS = [
    {
        "sample_start": 100,
        "sample_count": 50,
        "label": "packet",
        "freq_lower_edge": 99e6,
        "freq_upper_edge": 101e6,
    },
    {"sample_start": 400, "sample_count": 1100, "label": "long"},
    {"sample_start": 1200, "label": "to the end"},
]


def core(table):
    return {f"core:{key}": value for key, value in table.items()}


def entries(path, name):
    """A list of a valid recording's metadata, without the prefix of its keys."""
    sigmf.fromfile(path).validate()
    listed = json.loads(path.read_text())[name]
    return [
        {key.removeprefix("core:"): value for key, value in entry.items() if "global" not in key}
        for entry in listed
    ]


@pytest.fixture
def labelled(tmp_path):
    COUNTS.tofile(tmp_path / "in.sigmf-data")
    description = {"datatype": "ci16_le", "sample_rate": 1e6, "version": "1.0.0", "hw": "a radio"}
    description |= {"sha512": "0" * 128, "extensions": [ANTENNA]}
    metadata = {
        "global": core(description) | {"antenna:model": "loop"},
        "captures": list(map(core, CAPTURES)),
        "annotations": list(map(core, ANNOTATIONS)),
    }
    (tmp_path / "in.sigmf-meta").write_text(json.dumps(metadata))
    return tmp_path / "in.sigmf-meta"


def test_a_whole_recording(labelled, caplog):
    output = labelled.with_stem("out")
    run_block("sink", input=str(labelled), output=[str(output)], buffer=300)
    assert (entries(output, "captures"), entries(output, "annotations")) == (CAPTURES, ANNOTATIONS)
    description = json.loads(output.read_text())["global"]
    assert (description["core:hw"], description["antenna:model"]) == ("a radio", "loop")
    assert ANTENNA in description["core:extensions"]
    assert "retuned from 100000000 Hz to 200000000 Hz at sample 1000" in caplog.text


@pytest.mark.parametrize(
    ("start", "count", "captures", "annotations"),
    [
        (0, 120, [(0, "00:00.000000100")], [(100, 20)]),
        (130, 1000, [(0, "00:00.0001301"), (870, "05:00")], [(0, 20), (270, 730)]),
        (1600, 100, [(0, "05:00.0006")], [(0, None)]),
    ],
)
def test_a_part(labelled, caplog, start, count, captures, annotations):
    output = labelled.with_stem("out")
    run_block("sink", input=str(labelled), output=[str(output)], start=start, samples=count)
    found = [(c["sample_start"], c["datetime"][14:-1]) for c in entries(output, "captures")]
    assert found == captures
    found = [(a["sample_start"], a.get("sample_count")) for a in entries(output, "annotations")]
    assert found == annotations
    assert ("retuned" in caplog.text) == (len(captures) > 1)


def test_rotated_parts(labelled):
    write_buffers(labelled.with_stem("out"), read_buffers(labelled, 333)[0], rotate_seconds=7e-4)
    second = labelled.with_stem("out-00001")
    assert [(c["sample_start"], c["frequency"]) for c in entries(second, "captures")] == [
        (0, 1e8),
        (300, 2e8),
    ]
    assert entries(second, "annotations") == [
        {"sample_start": 0, "sample_count": 700, "label": "long"},
        {"sample_start": 500, "label": "to the end"},
    ]


@pytest.mark.parametrize("cut", [1, 2, 4])
def test_a_run_that_stopped_within_an_annotation_resumes(labelled, tmp_path, cut):
    buffers = [*read_buffers(labelled, 300)[0], Buffer(noise(0, "complex64"), 2007, lost=7)]
    for folder in "ab":
        (tmp_path / folder).mkdir()
    write_buffers(tmp_path / "a/x.sigmf-meta", buffers)
    state = None
    for part in (buffers[:cut], buffers[cut:], []):
        with open_file_writer(tmp_path / "b/x.sigmf-meta", WriteOptions(), state) as writer:
            for buffer in part:
                writer.write(buffer)
            state = json.loads(json.dumps(writer.checkpoint()))
    assert contents(tmp_path / "b") == contents(tmp_path / "a")


@pytest.mark.parametrize("shape", [(5,), (5, 2)])
def test_a_gap_at_the_very_end(tmp_path, shape):
    path, samples = tmp_path / "x.sigmf-meta", np.ones(shape, "f4")
    write_buffers(
        path, [Buffer(samples), Buffer(samples[:0], 8, lost=3), Buffer(samples[:0], 12, lost=4)]
    )
    assert entries(path, "captures")[-1] == {"sample_start": 5, "gsstream:lost": 7}
    buffers, _ = read_buffers(path, channel="all")
    assert breaks(buffers) == [(0, 5, 0, False), (12, 0, 7, False)]
    with open_file_reader(path, ReadOptions()) as reader:
        list(reader)
        state = reader.checkpoint()
    with open_file_reader(path, ReadOptions(), state) as reader:
        assert reader.read() is None


@pytest.mark.parametrize("optional", [True, False])
def test_an_unknown_extension_that_is_required_is_reported(labelled, caplog, optional):
    labelled.write_text(labelled.read_text().replace("true", json.dumps(optional)))
    read_buffers(labelled)
    assert ("extension 'antenna'" in caplog.text) != optional
