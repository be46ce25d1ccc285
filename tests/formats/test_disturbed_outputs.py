"""Outputs that another program touches, and metadata that is read while it grows."""

import json
import os

import numpy as np
import pytest

from gsstream.formats.codecs.sigmf import metadata
from gsstream.formats.files import open_file_writer
from gsstream.streams import Buffer, WriteOptions
from tests.formats.helpers import noise, read


@pytest.mark.parametrize("name", ["x.f32", "x.wav", "x.npy", "x.mat", "x.sigmf-data"])
@pytest.mark.parametrize("harm", ["emptied", "removed"])
def test_an_output_that_is_emptied_or_removed_stops_the_run(tmp_path, name, harm):
    path = tmp_path / name
    with open_file_writer(path, WriteOptions()) as writer:
        writer.write(Buffer(noise(1000), 0, 8000))
        os.truncate(path, 0) if harm == "emptied" else path.unlink()
        with pytest.raises(OSError, match=f"another program has {harm}.*; 0 samples were kept"):
            writer.write(Buffer(noise(1000), 1000, 8000))
    assert not path.exists() or not path.read_bytes()


def test_emptied_metadata_is_written_again(tmp_path):
    path = tmp_path / "x.sigmf-meta"
    with open_file_writer(path, WriteOptions()) as writer:
        writer.write(Buffer(noise(10), 0, 8000))
        os.truncate(path, 0)
        writer.write(Buffer(noise(10), 20, 8000, lost=10))
        assert len(json.loads(path.read_text())["captures"]) == 2


@pytest.mark.parametrize("has_links", [True, False])
def test_large_changes_are_written_once_or_twice_and_never_torn(tmp_path, monkeypatch, has_links):
    path, written = tmp_path / "x.sigmf-meta", []

    def whole(path, content, original=metadata.write_atomically, **options):
        written.append(len(content))
        original(path, content, **options)

    def in_place(file, text, original=metadata.write_fully):
        written.append(len(text))
        assert len(text) <= 4096 or not os.path.samefile(file.name, path)
        original(file, text)

    monkeypatch.setattr(metadata, "write_atomically", whole)
    monkeypatch.setattr(metadata, "write_fully", in_place)
    if not has_links:
        monkeypatch.setattr(os, "link", lambda *names: open(tmp_path))  # noqa: SIM115
    changes = [{"at": n, "params": {"model": str(n) * (5000 if n % 3 else 5)}} for n in range(90)]
    with open_file_writer(path, WriteOptions()) as writer:
        for n, change in enumerate(changes):
            writer.write(Buffer(np.zeros(1), n, changes=(change,)))
            stored = json.loads(path.read_text())["annotations"]
            assert [entry["gsstream:change"] for entry in stored] == changes[: n + 1]
    assert sum(written) < 8 * path.stat().st_size or not has_links
    assert sorted(os.listdir(tmp_path)) == ["x.sigmf-data", "x.sigmf-meta"]
    assert len(read(path)[0]) == 90
