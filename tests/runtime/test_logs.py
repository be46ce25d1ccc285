"""Logs that are added to, or that logrotate takes away."""

import json
import os

import pytest

from gsstream import InputError, run_block
from gsstream.formats.storage.logs import LineLog
from gsstream.streams import WriteOptions
from tests.formats.helpers import contents
from tests.runtime.running import running

APPEND = WriteOptions(append=True)


def move(path):
    path.rename(path.with_name("old"))


def move_and_create(path):
    move(path)
    path.touch()


def copy_and_truncate(path):
    path.with_name("old").write_bytes(path.read_bytes())
    os.truncate(path, 0)


@pytest.mark.parametrize("rotate", [move, move_and_create, copy_and_truncate])
@pytest.mark.parametrize("stopped", [False, True])
def test_a_log_goes_on_after_logrotate(tmp_path, rotate, stopped):
    path = tmp_path / "log"
    log = LineLog(path, WriteOptions(), header="h")
    log.write("1\n2")
    state = log.checkpoint()
    rotate(path)
    if stopped:
        log.close()
        log = LineLog(path, WriteOptions(), state, header="h")
    with log:
        log.checkpoint()
        log.write("3")
    assert contents(tmp_path) == {"old": b"h\n1\n2\n", "log": b"h\n3\n"}


def test_a_resumed_log_cuts_no_file_but_its_own(tmp_path):
    with LineLog(tmp_path / "log", WriteOptions()) as log:
        log.write("{1}")
        state = log.checkpoint()
    (tmp_path / "log").write_text("{7}\n{8}\n")
    with LineLog(tmp_path / "log", WriteOptions(), state) as log:
        log.write("{2}")
    assert contents(tmp_path) == {"log": b"{7}\n{8}\n{2}\n"}


def test_an_appended_log_keeps_one_header_and_resumes(tmp_path):
    (tmp_path / "log").write_bytes(b"h\n1\ncut sho")
    with LineLog(tmp_path / "log", APPEND, header="h") as log:
        state = log.checkpoint()
        log.write("lost in a crash")
    with LineLog(tmp_path / "log", APPEND, state, header="h") as log:
        log.write("2")
    assert contents(tmp_path) == {"log": b"h\n1\ncut sho\n2\n"}


def test_appending_goes_on_in_the_last_part(tmp_path):
    for line in ("{1}\n{2}\n{3}", "{4}\n{5}"):
        with LineLog(tmp_path / "x.log", WriteOptions(append=True, rotate_bytes=8)) as log:
            log.write(line)
    parts = [content for _, content in sorted(contents(tmp_path).items())]
    assert parts == [b"{1}\n{2}\n", b"{3}\n{4}\n", b"{5}\n"]


@pytest.mark.parametrize("header", [None, "start,length"])
def test_nothing_is_added_to_a_file_of_another_kind(tmp_path, header):
    (tmp_path / "log").write_bytes(b"RIFF\n")
    with pytest.raises(InputError, match="cannot add to"):
        LineLog(tmp_path / "log", APPEND, header=header)
    assert contents(tmp_path) == {"log": b"RIFF\n"}


def test_a_monitor_resumes_with_its_log_moved_and_another_half_life(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_block("source", output="x.wav", rate="10k", samples="10s", seed=1)
    keys = {"input": "x.wav", "checkpoint": "c", "log": "log", "every": "5s"}
    keys |= {"method": "ecf", "order": 2}
    with running("estimator", **keys, half_life="1s", realtime=True) as block:
        block.status_when(lambda status: status["samples"] > 0)
    stopped_at = block.finish()["samples"]
    move(tmp_path / "log")
    with running("estimator", **keys, half_life=5e4) as block:
        assert block.ask("get")["params"]["half_life"] == 5e4
        assert block.finish()["samples"] == 100_000
    old, new = (
        [json.loads(line)["index"] for line in (tmp_path / name).read_text().splitlines()]
        for name in ("old", "log")
    )
    assert old[-1] == stopped_at < new[0]
    assert set(old + new) >= {50_000, 100_000}
