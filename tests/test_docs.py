"""The pages' examples run as they are printed."""

import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from gsstream import run_pipeline
from gsstream.runtime.pipeline.config import load_config
from tests.processes import ANY_PORT

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(page):
    return [line for block in examples(page, "sh") for line in block.splitlines()]


def start_server(launch, command):
    """Run a command on free ports. Gives it, and a function that points other text at them."""
    server = launch(*shlex.split(re.sub(r"tcp://127.0.0.1:\d+", ANY_PORT, command))[1:])
    ports = {"5555": server.sends_on(), "5556": server.control_endpoint()}
    return server, lambda text: re.sub(r"tcp://127.0.0.1:(\d+)", lambda m: ports[m[1]], text)


def run(launch, command):
    return launch(*shlex.split(command, comments=True)[1:]).finish()


def test_the_clients_of_the_wire_page(launch):
    source, aimed = start_server(launch, *commands("docs/wire.md"))
    plain, ours = examples("docs/wire.md", "python")
    assert "gsstream" not in plain
    reply, changes = (
        launch("-c", aimed(plain), program=sys.executable).finish().decode().splitlines()
    )
    at = re.search(r"'at': (\d+)", reply)[1]
    assert changes.startswith(f"[{{'at': {at}, 'params': {{'alpha': 1.5}}}}]")
    for command in commands("docs/commands.md"):
        if " ctl " in command:
            assert json.loads(run(launch, aimed(command)))["ok"]
    assert b"'rho': 0.8" in launch("-c", aimed(ours), program=sys.executable).finish()
    source.finish()


def test_the_security_page(launch, tmp_path):
    *keygens, serving, asking, recording = commands("docs/security.md")
    for command in keygens:
        run(launch, command)
    source, aimed = start_server(launch, serving)
    assert json.loads(run(launch, aimed(asking)))["ok"]
    run(launch, aimed(recording))
    source.finish()
    assert len(np.load(tmp_path / "noise.npy")) == 1_000_000


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("commands", "noise.sigmf-data"),
        ("kinds", "class-b.npy"),
        ("injection", "bursts.csv"),
        ("suppression", "variance.wav"),
        ("patterns", "both.wav"),
        ("monitoring", "site.wav"),
        ("operations", "long.f32"),
    ],
)
def test_shell_examples(command, tmp_path, page, made):
    for line in commands(f"docs/{page}.md"):
        if " ctl " not in line:
            code, _, log = command(line.removeprefix("gsstream "))
            assert code == 0, log
    assert (tmp_path / made).stat().st_size > 1000


def test_the_fitting_page_fits_replays_and_draws(launch, tmp_path):
    run(launch, "gsstream generate recording.wav --model shrimp-twin -n 200k --rate 48k --seed 1")
    for command in examples("docs/fitting.md", "sh")[0].splitlines():
        run(launch, command.replace(" generate ", " generate --seed 1 "))
    assert "<h1>" in (tmp_path / "site.html").read_text(encoding="utf-8")
    launch("-c", *examples("docs/fitting.md", "python"), program=sys.executable).finish()
    assert (tmp_path / "replay.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("page", "name"),
    [
        ("docs/configuration.md", "Blanker"),
        ("docs/estimation.md", "estimator"),
        ("docs/generation.md", "second"),
        ("docs/injection.md", "rest"),
        ("docs/model.md", "louder"),
        ("docs/monitoring.md", "found"),
        ("docs/operations.md", "noise"),
        ("docs/suppression.md", "late"),
    ],
)
def test_python_examples(tmp_path, monkeypatch, page, name):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    for example in examples(page, "python"):
        exec(example, names)
    assert name in names


def test_the_readmes_python_example_prints_no_notice(caplog, recwarn):
    exec(*examples("README.md", "python"), {})
    assert not [message for message in caplog.messages if "compiling" not in message]
    assert not recwarn


def test_config_examples(tmp_path):
    config = tmp_path / "example.toml"
    config.write_text(*examples("docs/configuration.md", "toml"))
    assert run_pipeline(config)["store"]["samples"] == len(np.load(tmp_path / "noise.npy")) == 10**6
    config.write_text(*examples("docs/operations.md", "toml"))
    assert [spec.name for spec in load_config(config, tmp_path)] == ["source", "estimator"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
