"""A sweep's config: found, read and checked before any trial runs."""

import datetime
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import msgspec

from gsstream.errors import InputError
from gsstream.formats.storage.inputs import noting_inputs
from gsstream.formats.storage.text import read_toml
from gsstream.noise.tables import without_stored_level
from gsstream.studies.grid import Point, describe, dotted_keys, expand, fingerprint, trial_seed
from gsstream.studies.registry import BUILT_IN, find_study
from gsstream.studies.study import Arguments, PlotOptions, Study
from gsstream.studies.sweep.stopping import StopRule
from gsstream.validation import check_keys, from_table, unknown_name

CONFIG_VERSION = 1
RESERVED_NAMES = ("round", "seed", "check")

_SHIPPED_FOLDERS = ("studies", "paper")


class _ConfigFile(msgspec.Struct):
    trial: str
    version: int = CONFIG_VERSION
    rounds: Annotated[int, msgspec.Meta(ge=1)] = 1
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0
    parameters: dict[str, Any] = {}
    grid: dict[str, Any] = {}
    cases: list[dict[str, Any]] = []
    plot: PlotOptions = PlotOptions()
    stop: dict[str, Any] | None = None


@dataclass(frozen=True)
class GridPoint:
    values: Point
    arguments: Arguments


@dataclass(frozen=True)
class Plan:
    """The trials that may run. `points` is keyed by a digest of all that decides their results.

    `path` is the file that they derive from, and `folders` and `sources` hold the trial's files.
    """

    path: Path
    trial: str
    folders: list[str]
    sources: Mapping[str, Path]
    points: dict[str, GridPoint]
    rounds: int
    seed: int

    def seed_of(self, key: str, round_number: int) -> int:
        return trial_seed(self.seed, self.points[key].values, round_number)


@dataclass(frozen=True)
class Sweep(Plan):
    """A checked config: a plan whose trials all run, and the study that combines them."""

    study: Study
    plot: PlotOptions
    inputs: list[Path]  # every file that it reads
    stop: StopRule | None = None  # With it, `rounds` is the most that a point gets.


def shipped_configs() -> dict[str, Path]:
    """The installed configs and their folders by name, such as 'paper' and 'studies/ber'."""
    root = Path(str(files("gsstream_configs")))
    shipped = {}
    for folder in _SHIPPED_FOLDERS:
        shipped[folder] = root / folder
        for path in sorted((root / folder).glob("*.toml")):
            shipped[f"{folder}/{path.stem}"] = path
    return shipped


def find_configs(name: str | os.PathLike[str]) -> list[Path]:
    """The configs that a file, a folder or a shipped name stands for."""
    path = Path(name)
    if path.is_file():
        return [path]
    # A folder without configs may be the results of the shipped folder of that name.
    if own := sorted(path.glob("*.toml")):
        return own
    shipped = shipped_configs()
    shipped |= {name.partition("/")[2]: path for name, path in shipped.items() if "/" in name}
    if found := shipped.get(path.as_posix().removesuffix(".toml").removeprefix("configs/")):
        return sorted(found.glob("*.toml")) if found.is_dir() else [found]
    if path.is_dir():
        raise InputError(f"{path}: the folder holds no .toml file")
    beside = map(str, path.parent.glob("*.toml"))
    raise unknown_name("config file or name", path, [*shipped_configs(), *beside])


def load_sweep(path: Path) -> Sweep:
    with noting_inputs() as inputs:
        table = read_toml(path)
        try:
            return _build(path, _parse(table), inputs)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _parse(table: dict[str, Any]) -> _ConfigFile:
    if (version := table.get("version", CONFIG_VERSION)) != CONFIG_VERSION:
        raise InputError(f"key 'version' is {version!r:.40}; this release reads {CONFIG_VERSION}")
    if isinstance(table.get("plot"), dict):
        check_keys(table["plot"], PlotOptions.__struct_fields__, "[plot] key")
    config = from_table(_ConfigFile, table)
    if config.stop is not None and "rounds" not in table:
        raise InputError("[stop] needs 'rounds', the most that a point without errors may take")
    config.grid = dotted_keys(config.grid)
    if config.trial in BUILT_IN:  # A user's function is given its tables as they are.
        config.parameters = dotted_keys(config.parameters)
        config.cases = [dotted_keys(case) for case in config.cases]
    home: dict[str, str] = {}
    sections = [("parameters", config.parameters), ("grid", config.grid)]
    for section, entries in [*sections, *(("cases", case) for case in config.cases)]:
        for name, value in entries.items():
            key = f"{section}.{name}"
            if name in (*RESERVED_NAMES, "rounds", "trial"):
                advice = "'trial', 'rounds' and 'seed' go above the first table"
                raise InputError(f"key {key!r} is reserved; {advice}")
            if home.setdefault(name, section) != section:
                raise InputError(f"key {key!r} is also set under [{home[name]}]")
            _check_value(key, value)
    return config


def _check_value(key: str, value: Any) -> None:
    if isinstance(value, datetime.date | datetime.time):
        raise InputError(f"key {key!r}: write a date or time in quotes")
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"key {key!r} is not a number (nan)")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_value(key, item)


def _build(path: Path, config: _ConfigFile, read: list[str]) -> Sweep:
    grid = expand(config.grid, config.cases, config.rounds)
    folders = list(dict.fromkeys([str(path.parent.resolve()), os.getcwd()]))
    try:
        study = find_study(config.trial, folders)
    except InputError as error:
        raise InputError(f"key 'trial': {error}") from None
    if config.plot.x is not None:
        check_keys({config.plot.x: 0}, {name for point in grid for name in point}, "'plot.x'")
    if config.plot.y is not None and study.plotted is not None:
        check_keys({config.plot.y: 0}, study.plotted, "'plot.y'")
    points = {}
    for values in grid:
        try:
            arguments = study.prepare(config.parameters | values, path.parent)
        except InputError as error:
            raise InputError(f"at {describe(values)}: {error}" if values else str(error)) from None
        key = fingerprint(config.trial, config.seed, values, without_stored_level(arguments))
        points[key] = GridPoint(values, arguments)
    plan = path, config.trial, folders, study.sources, points, config.rounds, config.seed
    try:
        stop = None if config.stop is None else from_table(StopRule, config.stop)
    except InputError as error:
        raise InputError(f"[stop]: {error}") from None
    if stop == StopRule():
        raise InputError("[stop] needs 'errors' or 'precision'")
    return Sweep(
        *plan, study, config.plot, [*map(Path, dict.fromkeys(read)), *study.sources.values()], stop
    )
