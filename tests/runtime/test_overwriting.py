"""No output may be one of the inputs."""

import os
import shutil

import numpy as np
import pytest

from gsstream.errors import InputError
from gsstream.formats.storage.overwriting import check_outputs
from gsstream.runtime.pipeline.config import load_config
from tests.peers.helpers import ROOT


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


@pytest.mark.parametrize(
    "line",
    [
        "fit a.wav --save soft.wav",
        "fit r.sigmf-meta --report r.sigmf-data",
        "compare a.wav --save hard.wav",
        "compare a.wav --plot picture.png",
        "twin a.wav --save here/a.wav",
        "twin a.wav --report a.wav",
        "monitor a.wav --save a.wav",
        "monitor a.wav --log hard.wav",
        "record r.sigmf-meta r.sigmf",
        "record p-00002.wav p.wav --rotate-bytes 1M",
        "inject a.wav x.wav --model model.toml --burst-log model.toml",
        "generate x.wav --model class-b --set parts.extra.model=model.toml --checkpoint model.toml",
        "generate noise.npy -n 9 --set kind=recording --set file=noise.npy",
        "sweep study.toml --out study.toml",
    ],
)
def test_no_command_replaces_its_input_even_by_force(folder, command, line):
    (folder / "picture.png").symlink_to("a.wav")
    (folder / "model.toml").write_text("kind = 'gaussian'\ngamma = 1")
    shutil.copy(ROOT / "configs/studies/ber.toml", "study.toml")
    np.save("noise.npy", np.random.default_rng(0).normal(size=50_000))
    before = {path: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    code, _, log = command(f"{line} --force")
    assert (code, "would destroy the input" in log) == (2, True), log
    assert {path: path.read_bytes() for path in folder.iterdir() if path.is_file()} == before
