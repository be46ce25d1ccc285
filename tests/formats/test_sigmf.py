import json

import numpy as np
import pytest
import sigmf

from gsstream.errors import InputError
from gsstream.formats.codecs.sigmf import metadata as sigmf_metadata
from gsstream.formats.datatypes import Datatype
from gsstream.streams import Buffer
from tests.formats.helpers import DATATYPES, breaks, noise, read, read_buffers, write, write_buffers

pytestmark = pytest.mark.filterwarnings("error")

ORIGIN = {"model": {"kind": "gs", "alpha": 1.2, "correlation": [1.0, 0.7]}, "seed": 2**64 - 1}


def foreign(folder, content, captures=(), **description):
    description = {"datatype": "ri8", "version": "1.0.0"} | description
    metadata = {
        "global": {f"core:{key}": value for key, value in description.items()},
        "captures": [{f"core:{key}": value for key, value in one.items()} for one in captures],
    }
    (folder / "x.sigmf-meta").write_text(json.dumps(metadata))
    (folder / description.get("dataset", "x.sigmf-data")).write_bytes(content)
    return folder / "x.sigmf-meta"


@pytest.mark.parametrize("name", DATATYPES)
def test_every_datatype_agrees_with_the_sigmf_package(tmp_path, name):
    samples = noise(300, Datatype.parse(name).dtype)
    write(tmp_path / "x.sigmf-meta", samples, format=name)
    recording = sigmf.fromfile(tmp_path / "x")
    recording.validate()
    ours, reader = read(tmp_path / "x")
    assert reader.format == name
    np.testing.assert_allclose(ours, recording.read_samples(), rtol=0, atol=3e-7)
    np.testing.assert_allclose(ours, samples, rtol=0, atol=2**-7.5 if "8" in name else 2**-15.5)


def test_gaps_restarts_changes_and_origin_come_back(tmp_path):
    far, other = 2**33, {"seed": 5}
    changes = ({"at": far + 13, "params": {"alpha": 1.5}}, {"at": far + 20, "params": {"rho": 0}})
    written = [
        Buffer(noise(10), far, 1e6, lost=4, origin=ORIGIN),
        Buffer(noise(10), far + 13, lost=3, changes=changes, origin=ORIGIN),
        Buffer(noise(10), 0, restart=True, origin=other),
        Buffer(noise(10), 50, restart=True, lost=50, origin=other),
    ]
    write_buffers(tmp_path / "x.sigmf-data", written)
    buffers, _ = read_buffers(tmp_path / "x.sigmf-meta")
    assert breaks(buffers) == breaks(written)
    assert [(b.changes, b.origin) for b in buffers] == [(b.changes, b.origin) for b in written]
    recording = sigmf.fromfile(tmp_path / "x")
    recording.validate()
    assert recording.get_captures()[1]["core:global_index"] == far + 13
    assert [note["core:sample_start"] for note in recording.get_annotations()] == [10, 17]


def test_an_empty_buffer_passes_on_its_loss(tmp_path):
    written = [Buffer(noise(0)), Buffer(noise(0), 5, lost=5), Buffer(noise(3), 5, origin=ORIGIN)]
    write_buffers(tmp_path / "x.sigmf-meta", written)
    buffers, _ = read_buffers(tmp_path / "x")
    assert (breaks(buffers), buffers[0].origin) == ([(5, 3, 5, False)], ORIGIN)


def test_thousands_of_changes_cost_few_rewrites(tmp_path, monkeypatch):
    sizes, original = [], sigmf_metadata.write_atomically

    def measured(path, content, **options):
        sizes.append(len(content))
        original(path, content, **options)

    monkeypatch.setattr(sigmf_metadata, "write_atomically", measured)
    changes = [{"at": at, "params": {"rho": at / 3000}} for at in range(3000)]
    write_buffers(
        tmp_path / "x.sigmf-meta",
        (Buffer(np.zeros(1), change["at"], changes=(change,)) for change in changes),
    )
    assert sum(sizes) < 10 * sizes[-1]
    assert [c for buffer in read_buffers(tmp_path / "x")[0] for c in buffer.changes] == changes


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_archives_of_the_sigmf_package(tmp_path, suffix):
    samples = noise(2500, "complex64")
    write(tmp_path / "x.sigmf-meta", samples)
    sigmf.fromfile(tmp_path / "x").tofile(tmp_path / f"packed{suffix}")
    back, reader = read(tmp_path / f"packed{suffix}")
    np.testing.assert_array_equal(back, samples)
    assert reader.rate == 8000


def test_writing_under_the_archive_name_replaces_an_old_archive(tmp_path):
    (tmp_path / "x.sigmf").write_bytes(b"old")
    write(tmp_path / "x.sigmf", noise(9), force=True)
    assert read(tmp_path / "x.sigmf")[1].length == sigmf.fromfile(tmp_path / "x.sigmf").sample_count


@pytest.mark.parametrize("shift", [0, 1000])
def test_foreign_captures_in_a_later_part(tmp_path, shift):
    captures = [
        {"sample_start": shift},
        {"sample_start": shift + 2, "frequency": 1e6},
        {"sample_start": shift + 4, "global_index": 1010},
    ]
    buffers, _ = read_buffers(foreign(tmp_path, bytes(9), captures, offset=1000))
    assert breaks(buffers) == [(1000, 2, 0, False), (1002, 2, 0, False), (1010, 5, 6, False)]


def test_headers_trailers_and_channels_of_another_file(tmp_path):
    captures = [{"sample_start": 0, "header_bytes": 3}, {"sample_start": 2, "header_bytes": 1}]
    content = b"HHH\1\2\3\4H\5\6TT"
    path = foreign(tmp_path, content, captures, dataset="d.dat", trailing_bytes=2, num_channels=2)
    assert (read(path, channel="1")[0] * 128).tolist() == [2, 4, 6]


@pytest.mark.parametrize(
    ("description", "cause"),
    [
        ({"datatype": None}, "--format"),
        ({"sample_rate": "fast"}, "core:sample_rate"),
        ({"sample_rate": 10**400}, "core:sample_rate"),
        ({"num_channels": 0}, "0 channels"),
        ({"offset": -1}, "core:offset"),
        ({"dataset": "./x.sigmf-data"}, "beside the metadata"),
        ({"extensions": [{"name": "gsstream", "version": "2.0.0"}]}, "upgrade"),
    ],
)
def test_faulty_metadata(tmp_path, description, cause):
    with pytest.raises(InputError, match=cause):
        read(foreign(tmp_path, bytes(4), **description))


def test_data_without_metadata(tmp_path):
    (tmp_path / "x.sigmf-data").write_bytes(bytes(8))
    with pytest.raises(InputError, match=r"no \.sigmf-meta.*--format"):
        read(tmp_path / "x.sigmf-data")
    assert read(tmp_path / "x.sigmf-data", format="cu8")[1].length == 4
