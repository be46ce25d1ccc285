"""What a study does for a sweep, and helpers for the rows that its trials return."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from gsstream.studies.cells import Row, column_names
from gsstream.studies.grid import Point
from gsstream.studies.trials.intervals import BatchCounts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


Results = Sequence[PointResults]


class Trial(ABC):
    """The part of an experiment that runs on a worker."""

    # The files that it needs and a cluster does not have, by their path in a worker's folder.
    # On a cluster, an argument that is the whole path of one becomes that of the worker's copy.
    sources: Mapping[str, Path] = {}

    @abstractmethod
    def run(self, arguments: Arguments, seed: int) -> Any:
        """One trial: a row of results, or a list of rows."""


class Study(Trial):
    """One type of Monte Carlo experiment: its trial, and how results are combined and drawn."""

    # What `plot.y` may name; None where only the results can tell.
    plotted: tuple[str, ...] | None = ()

    @abstractmethod
    def prepare(self, parameters: Mapping[str, Any], folder: Path) -> Arguments:
        """Check one point's parameters, and turn them into JSON. It names only `sources`."""

    @abstractmethod
    def summarise(self, results: Results) -> list[Row]:
        """Rows that start with the grid point and combine its rounds."""

    def error_counts(self, result: PointResults) -> list[BatchCounts]:
        """Each error rate that a point measures, for a sweep that stops by them."""
        return []

    @abstractmethod
    def draw(self, results: Results, summary: list[Row], options: PlotOptions) -> "Figure":
        """The study's figure."""


def group_by(rows: Iterable[Row], names: Sequence[str]) -> list[tuple[Row, list[Row]]]:
    """The rows that share their values under `names`, with those values, as first met."""
    groups: dict[str, tuple[Row, list[Row]]] = {}
    for row in rows:
        shared = {name: row.get(name) for name in names}
        groups.setdefault(repr(shared), (shared, []))[1].append(row)
    return list(groups.values())


def mean_of(values: Iterable[float | None]) -> float | None:
    """The mean of the values that are not None, or None if there are none."""
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


def point_names(results: Results) -> list[str]:
    return column_names(result.point for result in results)
