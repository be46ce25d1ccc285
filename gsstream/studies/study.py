"""What a kind of study does for a sweep, and the kinds that are built in."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from gsstream.errors import InputError
from gsstream.studies.cells import Row, column_names
from gsstream.studies.grid import Point
from gsstream.validation import unknown_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BUILT_IN = {
    "ber": "gsstream.studies.trials.ber:BerStudy",
    "estimators": "gsstream.studies.trials.accuracy:AccuracyStudy",
    "models": "gsstream.studies.trials.likeness:LikenessStudy",
    "waveform": "gsstream.studies.trials.waveform:WaveformStudy",
}

Arguments = dict[str, Any]


class PlotOptions(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    title: str = ""
    x: str | None = None
    y: str | None = None
    log_x: bool = False
    log_y: bool | None = None


@dataclass(frozen=True)
class PointResults:
    """A grid point, what its trials were given, and the rows that each round returned."""

    point: Point
    arguments: Arguments
    rounds: list[list[Row]]

    def rows(self) -> Iterable[Row]:
        return (row for rows in self.rounds for row in rows)


class Study(ABC):
    # The source by relative path of the user's modules, which a cluster does not have.
    sources: Mapping[str, bytes] = {}
    # What `plot.y` may name; None where only the results can tell.
    plotted: tuple[str, ...] | None = ()

    @abstractmethod
    def prepare(self, parameters: Mapping[str, Any], folder: Path) -> Arguments:
        """Check one point's parameters, and turn them into JSON that names no file."""

    @abstractmethod
    def run(self, arguments: Arguments, seed: int) -> Any:
        """One trial: a row of results, or a list of rows."""

    @abstractmethod
    def summarise(self, results: Sequence[PointResults]) -> list[Row]:
        """Rows that start with the grid point and combine its rounds."""

    @abstractmethod
    def draw(
        self, results: Sequence[PointResults], summary: list[Row], options: PlotOptions
    ) -> "Figure":
        """The study's figure."""


def find_study(name: str, folders: Sequence[str]) -> Study:
    """A built-in study, or a user's function by import path, looked for in `folders` first."""
    if name in BUILT_IN:
        return pkgutil.resolve_name(BUILT_IN[name])()
    if ":" not in name and "." not in name:
        error = unknown_name("trial", name, BUILT_IN)
        raise InputError(f"{error} (your own is written 'module:function')")
    from gsstream.studies.trials.custom import CustomStudy

    return CustomStudy(name, folders)


def group_by(rows: Iterable[Row], names: Sequence[str]) -> list[tuple[Row, list[Row]]]:
    """The rows that share their values under `names`, with those values, as first met."""
    groups: dict[str, tuple[Row, list[Row]]] = {}
    for row in rows:
        shared = {name: row.get(name) for name in names}
        groups.setdefault(repr(shared), (shared, []))[1].append(row)
    return list(groups.values())


def point_names(results: Sequence[PointResults]) -> list[str]:
    return column_names(result.point for result in results)
