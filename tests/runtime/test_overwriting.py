"""No output may be one of the inputs."""

import os

import pytest

from gsstream.errors import InputError
from gsstream.formats.storage.overwriting import check_outputs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [
        "a.wav",
        "r.sigmf-data",
        "r.sigmf-meta",
        "c.C16",
        "c.TXT",
        "g.dat",
        "g.dat.hdr",
        "p-00002.wav",
    ]:
        (tmp_path / name).write_text("{}")
    (tmp_path / "n.sigmf-meta").write_text('{"global": {"core:dataset": "a.wav"}}')
    (tmp_path / "soft.wav").symlink_to("a.wav")
    (tmp_path / "here").symlink_to(".")
    os.link("a.wav", "hard.wav")
    return tmp_path


@pytest.mark.parametrize(
    ("input", "output"),
    [
        *(("a.wav", name) for name in ("a.wav", "./a.wav", "here/a.wav", "soft.wav", "hard.wav")),
        ("soft.wav", "a.wav"),
        ("r.sigmf-meta", "r.sigmf-data"),
        ("r.sigmf-data", "r.sigmf"),
        ("r", "r.sigmf-meta"),
        ("n.sigmf-meta", "a.wav"),
        ("c.C16", "c.TXT"),
        ("g.dat", "g.dat.hdr"),
        ("p-00002.wav", "p.wav"),
    ],
)
def test_an_input_is_found_under_any_name(folder, input, output):
    with pytest.raises(InputError, match="destroy the input"):
        check_outputs([output], [input], rotating=[output])


def test_two_outputs_cannot_share_a_file_that_is_yet_to_be_made(folder):
    with pytest.raises(InputError, match="destroy the output"):
        check_outputs(["new.sigmf-meta", "here/new.sigmf-data"], [])


def test_other_files_devices_and_sockets_pass(folder):
    outputs = ["a.txt", "r.wav", "p.wav", None, os.devnull, os.devnull, "push+ipc://a.wav"]
    check_outputs(outputs, ["a.wav", "r.sigmf-meta", "p-00002.wav", None, os.devnull])
