"""No output may be one of the inputs."""

import os

import pytest

from gsstream.errors import InputError
from gsstream.formats.storage.overwriting import check_outputs
from gsstream.runtime.pipeline.config import load_config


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


@pytest.mark.parametrize(
    ("text", "victim"),
    [
        ("[blocks.source]\ncheckpoint = 'run.toml'", "run.toml"),
        ("[blocks.source]\nmodel = 'outer.toml'\nlog = 'inner.toml'", "inner.toml"),
        (
            "[blocks.source]\nschedule = [{at = 1, model = 'inner.toml'}]\nlog = 'inner.toml'",
            "inner",
        ),
        ("[blocks.source]\nkey = 'a.wav'\noutput = 'hard.wav'", "a.wav"),
        ("[blocks.source]\noutput = 'a.wav'\n[blocks.sink]\ninput = 'soft.wav'", "soft.wav"),
        (
            "[blocks.source]\noutput = 'x.f32'\n[blocks.sink]\nfrom='source'\noutput='x.f32'",
            "x.f32",
        ),
        ("[blocks.estimator]\ninput = 'r.sigmf-meta'\nsave = 'r.sigmf-data'", "r.sigmf-meta"),
    ],
)
def test_a_config_writes_nothing_that_it_reads(folder, text, victim):
    (folder / "inner.toml").write_text("kind = 'gaussian'\ngamma = 1")
    (folder / "outer.toml").write_text("model = 'inner.toml'")
    (folder / "run.toml").write_text(f"{text}\nforce = true")
    with pytest.raises(InputError, match=f"destroy the .*{victim}"):
        load_config("run.toml", folder)


def test_blocks_may_share_a_named_pipe(folder):
    os.mkfifo("fifo")
    (folder / "run.toml").write_text("[blocks.source]\noutput='fifo'\n[blocks.sink]\ninput='fifo'")
    assert len(load_config("run.toml", folder)) == 2
