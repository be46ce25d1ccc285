"""Help, and other words that lead a new user."""

import re
import shlex
import sys

import numpy as np
import pytest
import typer

from gsstream.cli import app
from gsstream.cli.help import COMMANDS
from gsstream.noise.model_files import preset_names
from gsstream.runtime.spec import build_spec


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_has_a_valid_example_and_every_option_once(command, name):
    code, text, _ = command(f"{name} --help")
    assert code == 0
    parsed = typer.main.get_command(app).commands[name]
    example = re.search(rf"Example:\n  gsstream {name}(.*)", text)[1]
    parsed.make_context(name, shlex.split(example))
    flags = [max(p.opts, key=len) for p in parsed.params if p.param_type_name == "option"]
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)
    assert sorted(listed) == sorted([*flags, "--help"])
    if "Most used" in text:
        first = [f"--{flag}" for flag in COMMANDS[name][1].split()]
        assert listed[: len(first)] == first


def test_presets_stand_under_headings_except_for_a_script(command, monkeypatch):
    assert sorted(line.split()[0] for line in command("presets")[1].splitlines()) == preset_names()
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    sites, patterns, *_ = command("presets")[1].split("\n\n")
    assert sites.startswith("Fitted to real sites:")
    assert "\nshrimp-twin " in sites
    assert "\ndvbt-1 " in patterns


@pytest.mark.parametrize("model", ["", "--model paper", "--set kind=gaussian --set gamma=1"])
def test_inject_says_when_it_falls_back_on_the_papers_noise(command, tmp_path, model):
    np.save(tmp_path / "x.npy", np.ones(100, "f4"))
    code, _, log = command(f"inject x.npy y.npy {model}")
    assert code == 0, log
    assert log.count("no real site's") == (not model)


def test_margin_says_so_too(command, tmp_path):
    np.save(tmp_path / "x.npy", np.ones(100, "f4"))
    assert command("margin x.npy --receiver 'exit 1' --target 0.01")[2].count("no real site's") == 1


def test_an_unknown_key_gets_the_nearest_few(command):
    code, _, log = command("generate x.npy -n 1 --set impulsiveness=3")
    assert code == 2
    assert len(log.partition("the nearest are")[2].split(",")) == 3


@pytest.mark.parametrize(("name", "keys"), [("monitor", {}), ("site", {"type": "monitor"})])
def test_an_estimator_may_be_called_a_monitor(name, keys):
    assert build_spec(name, {"input": "-", **keys}).type == "estimator"
