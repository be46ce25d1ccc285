"""Pipeline configs: a table of blocks, and the links between them."""

import contextlib
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec

from gsstream.errors import InputError
from gsstream.formats.storage.overwriting import check_outputs
from gsstream.formats.storage.text import read_toml
from gsstream.quantities import is_time
from gsstream.runtime.compatibility import find_block
from gsstream.runtime.schedule import Schedule
from gsstream.runtime.spec import BlockSpec, build_spec
from gsstream.runtime.spec.own_keys import with_settings_table
from gsstream.transport.address import is_file, is_url, parse_address
from gsstream.transport.zeromq.address import ZmqAddress, report_address
from gsstream.validation import check_keys, unknown_name

VERSION = 1
MAX_BLOCKS = 64
_ANY_RATE = 1e9  # Hz; fine enough to keep any two times of a schedule apart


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
        specs = _connect(blocks, folder, link_folder)
        _check_files(specs, path)
        return specs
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
    for name, block in blocks.items():
        with contextlib.suppress(InputError):  # It is reported when that block is checked.
            blocks[name] = with_settings_table(block, find_block(block.get("type", name)))
    return blocks


def _standalone(blocks: dict[str, dict[str, Any]], name: str) -> dict[str, Any]:
    if name not in blocks:
        raise unknown_name("block", name, blocks)
    if "from" in blocks[name] or any(block.get("from") == name for block in blocks.values()):
        raise InputError(
            f"[blocks.{name}] is linked by 'from', which needs one runner; "
            "for --only, give addresses as 'output' and 'input'"
        )
    if _mirrors_a_block(blocks[name]):
        raise InputError(
            f"[blocks.{name}] mirrors a block by its name, which needs one runner; "
            "for --only, give addresses as 'publish' and 'mirror'"
        )
    return blocks[name]


def _connect(blocks: dict[str, dict[str, Any]], folder: Path, link_folder: Path) -> list[BlockSpec]:
    specs: dict[str, BlockSpec] = {}
    feeds: dict[str, list[str]] = {name: [] for name in blocks}
    watched = {table["mirror"] for table in blocks.values() if _mirrors_a_block(table)}
    blocks = {
        name: {"publish": f"pub+ipc://{link_folder}/reports-{number}?curve=false", **table}
        if name in watched and _publishes(name, table)
        else table
        for number, (name, table) in enumerate(blocks.items())
    }
    for number, (name, table) in enumerate(blocks.items()):
        try:
            if _mirrors_a_block(table):
                table = {**table, "mirror": _address_of_reports(blocks, table["mirror"])}
            if "from" in table:
                location = f"ipc://{link_folder}/link-{number}?curve=false"
                feeds[_feeder(blocks, name)].append(f"push+{location}")
                table = {**table, "input": f"pull+{location}"}
                del table["from"]
            spec = specs[name] = build_spec(name, table, folder)
            _check_block(spec)
        except InputError as error:
            raise InputError(f"[blocks.{name}]: {error}") from None
    return [
        msgspec.structs.replace(spec, output=(*spec.output, *feeds[name]))
        for name, spec in specs.items()
    ]


def _check_block(spec: BlockSpec) -> None:
    """Find what would fail as the block starts, as far as that can be told without its input."""
    schedule = Schedule(spec.make_block())
    if spec.rate or not spec.input:
        spec.length_at(spec.rate)
        spec.buffer_at(spec.rate)
        spec.plan(schedule, spec.rate)
    elif len({is_time(change["at"]) for change in spec.schedule}) == 1:
        spec.plan(schedule, _ANY_RATE)  # The order of the changes is the same at every rate.


def _check_files(specs: list[BlockSpec], config: Path) -> None:
    """No block may write the config, or a file that another reads or writes. Pipes are shared."""

    def files(targets_of: Callable[[BlockSpec], Iterable[str | None]]) -> list[str]:
        return [name for spec in specs for name in targets_of(spec) if name and is_file(name)]

    check_outputs(
        files(lambda spec: spec.files_written),
        [config, *files(lambda spec: spec.files_read)],
        rotating=files(lambda spec: spec.files_rotated),
    )


def _mirrors_a_block(table: Mapping[str, Any]) -> bool:
    return isinstance(target := table.get("mirror"), str) and not is_url(target)


def _publishes(name: str, table: Mapping[str, Any]) -> bool:
    try:
        return bool(find_block(table.get("type", name)).publishes)
    except InputError:  # It is reported when that block's own turn comes.
        return True


def _address_of_reports(blocks: dict[str, dict[str, Any]], name: str) -> str:
    """Where a mirror on this machine hears what the named block publishes."""
    if name not in blocks:
        raise InputError(f"key 'mirror': {unknown_name('block', name, blocks)}")
    if not _publishes(name, blocks[name]):
        raise InputError(f"key 'mirror': block {name!r} publishes no reports")
    address = report_address("publish", str(blocks[name]["publish"]), sending=True)
    if address.pattern != "pub" or not address.bind or address.endpoint.endswith(":0"):
        raise InputError(
            f"key 'mirror': block {name!r} must publish on a bound pub socket with a fixed port, "
            "or have no 'publish'"
        )
    query = "?curve=false" if address.curve is False else ""
    return f"sub+{_on_loopback(address.endpoint)}{query}"


def _feeder(blocks: dict[str, dict[str, Any]], name: str) -> str:
    feeder = blocks[name]["from"]
    if "input" in blocks[name]:
        raise InputError("give 'from' or 'input', not both")
    if not isinstance(feeder, str) or feeder not in blocks:
        raise InputError(f"key 'from': {unknown_name('block', feeder, blocks)}")
    if isinstance(inputs := blocks[feeder].get("input"), list) and len(inputs) > 1:
        raise InputError(f"key 'from': block {feeder!r} has several antennas; name one's output")
    upstream = feeder
    for _ in blocks:
        if upstream == name:
            raise InputError("key 'from': the blocks feed each other in a circle")
        upstream = str(blocks.get(upstream, {}).get("from"))
    return feeder


def find_links(specs: list[BlockSpec]) -> list[Link]:
    """Which of these blocks send to which others."""
    inputs = [
        (spec.name, parse_address(target, sending=False))
        for spec in specs
        for target in filter(is_url, spec.inputs)
    ]
    return [
        Link(spec.name, receiver, isinstance(output, ZmqAddress) and output.pattern != "pub")
        for spec in specs
        for output in (parse_address(t, sending=True) for t in spec.output if is_url(t))
        for receiver, input in inputs
        if _on_loopback(output.endpoint) == _on_loopback(input.endpoint)
        and output.endpoint.startswith(("tcp://", "ipc://"))  # A device's two sides are no link.
    ]


def _on_loopback(endpoint: str) -> str:
    return re.sub(r"//(\*|0\.0\.0\.0|localhost):", "//127.0.0.1:", endpoint)
