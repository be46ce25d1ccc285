"""The indexes on the reference pages name what the code has, and nothing else."""

import re
from pathlib import Path

import msgspec
import typer

import gsstream
from gsstream.cli import app
from gsstream.runtime.block import BLOCKS
from gsstream.runtime.spec.keys import KEYS

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = typer.main.get_command(app).commands


def rows(page):
    """The first two cells of each row of a page's tables."""
    text = (DOCS / page).read_text(encoding="utf-8")
    return dict(re.findall(r"^\| (.*?) \| (.*?) \|", text, re.MULTILINE))


def names(*cells):
    return set(re.findall(r"`(\w+)", " ".join(cells)))


def test_every_command_is_listed():
    assert names(*rows("commands.md").values()) >= set(COMMANDS)


def test_the_options_of_each_command():
    table = rows("reference/options.md")

    def listed(row):
        cell = table.get(row, "")
        return set(re.findall(r"--[\w-]+", cell)).union(*map(listed, re.findall(r"\*\w+\*", cell)))

    for name, command in COMMANDS.items():
        options = {option.opts[0] for option in command.params if option.opts[0].startswith("--")}
        assert listed(f"`{name}`") == options, name


def test_the_keys_of_each_block():
    table = rows("reference/settings.md")
    assert names(*(keys for row, keys in table.items() if not names(row))) == KEYS
    for name in ("source", "injector", "suppressor", "estimator"):
        fields = {field.name for field in msgspec.structs.fields(BLOCKS.find(name).Settings)}
        listed = names(*(keys for row, keys in table.items() if name in names(row)))
        assert listed - {"extend"} == fields - KEYS  # The resolver of models takes `extend`.


def test_the_python_names():
    assert names(*rows("reference/python.md").values()) | {"InputError"} == set(gsstream.__all__)
