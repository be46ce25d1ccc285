"""Pipeline configs: a table of blocks, and the links between them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec

from gsstream.errors import InputError
from gsstream.formats.storage.text import read_toml
from gsstream.runtime.schedule import Schedule
from gsstream.runtime.spec import BlockSpec, build_spec
from gsstream.transport.address import is_address, parse_address
from gsstream.validation import check_keys, unknown_name

VERSION = 1
MAX_BLOCKS = 64


@dataclass(frozen=True)
class Link:
    sender: str
    receiver: str
    blocking: bool  # whether the sender waits for this receiver


def load_config(
    path_or_name: str | os.PathLike[str], link_folder: Path, only: str | None = None
) -> list[BlockSpec]:
    """The checked blocks of a config. Each `from` becomes a socket in `link_folder`."""
    path, folder = _locate(path_or_name)
    table = read_toml(path)
    try:
        blocks = _block_tables(table)
        if only is not None:
            blocks = {only: _standalone(blocks, only)}
        return _connect(blocks, folder, link_folder)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _locate(path_or_name: str | os.PathLike[str]) -> tuple[Path, Path]:
    """The file, and the folder that its paths count from."""
    path = Path(path_or_name)
    if path.is_file() or path.suffix or len(path.parts) != 1:
        return path, path.parent
    shipped = {
        file.stem: file for file in Path(str(resources.files("gsstream_configs"))).glob("*.toml")
    }
    if path.name not in shipped:
        raise unknown_name("config", path.name, shipped)
    return shipped[path.name], Path()


def _block_tables(table: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    check_keys(table, ("version", "blocks"))
    if isinstance(version := table.get("version", 1), str):
        raise InputError(f"version is a number, and must not be quoted: write version = {VERSION}")
    if version != VERSION:
        raise InputError(f"version {version!r} is unknown; this gsstream reads {VERSION}")
    blocks = table.get("blocks")
    if not (isinstance(blocks, dict) and blocks and all(type(b) is dict for b in blocks.values())):
        raise InputError("a config needs one [blocks.NAME] table for each block")
    if len(blocks) > MAX_BLOCKS:
        raise InputError(f"{len(blocks)} blocks are past the limit of {MAX_BLOCKS}")
    return blocks


def _standalone(blocks: dict[str, dict[str, Any]], name: str) -> dict[str, Any]:
    if name not in blocks:
        raise unknown_name("block", name, blocks)
    if "from" in blocks[name] or any(block.get("from") == name for block in blocks.values()):
        raise InputError(
            f"[blocks.{name}] is linked by 'from', which needs one runner; "
            "for --only, give addresses as 'output' and 'input'"
        )
    return blocks[name]


def _connect(blocks: dict[str, dict[str, Any]], folder: Path, link_folder: Path) -> list[BlockSpec]:
    specs: dict[str, BlockSpec] = {}
    feeds: dict[str, list[str]] = {name: [] for name in blocks}
    for number, (name, table) in enumerate(blocks.items()):
        try:
            if "from" in table:
                location = f"ipc://{link_folder}/link-{number}?curve=false"
                feeds[_feeder(blocks, name)].append(f"push+{location}")
                table = {**table, "input": f"pull+{location}"}
                del table["from"]
            spec = specs[name] = build_spec(name, table, folder)
            spec.plan(Schedule(spec.make_block()))
        except InputError as error:
            raise InputError(f"[blocks.{name}]: {error}") from None
    return [
        msgspec.structs.replace(spec, output=(*spec.output, *feeds[name]))
        for name, spec in specs.items()
    ]


def _feeder(blocks: dict[str, dict[str, Any]], name: str) -> str:
    feeder = blocks[name]["from"]
    if "input" in blocks[name]:
        raise InputError("give 'from' or 'input', not both")
    if not isinstance(feeder, str) or feeder not in blocks:
        raise InputError(f"key 'from': {unknown_name('block', feeder, blocks)}")
    upstream = feeder
    for _ in blocks:
        if upstream == name:
            raise InputError("key 'from': the blocks feed each other in a circle")
        upstream = str(blocks.get(upstream, {}).get("from"))
    return feeder


def find_links(specs: list[BlockSpec]) -> list[Link]:
    """Which of these blocks send to which others."""
    inputs = [
        (spec.name, parse_address(spec.input, sending=False))
        for spec in specs
        if spec.input and is_address(spec.input)
    ]
    return [
        Link(spec.name, receiver, output.pattern != "pub")
        for spec in specs
        for output in (parse_address(t, sending=True) for t in spec.output if is_address(t))
        for receiver, input in inputs
        if _on_loopback(output.endpoint) == _on_loopback(input.endpoint)
    ]


def _on_loopback(endpoint: str) -> str:
    return re.sub(r"//(\*|0\.0\.0\.0|localhost):", "//127.0.0.1:", endpoint)
