"""The figures of sweeps: panels of lines with error bars. Drawing needs matplotlib."""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gsstream.errors import InputError
from gsstream.studies.cells import Row, is_number, to_cell
from gsstream.studies.study import PlotOptions, Results, group_by, point_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More than these cannot be told apart in one figure; 40 is ten colours times four dashes.
MAX_PANELS = 24
MAX_LINES = 40

_STYLE: Any = {"font.size": 9, "axes.titlesize": 10, "axes.grid": True, "grid.alpha": 0.3}
_SYMBOLS = {"alpha": "α", "rho": "ρ", "gamma_g": "γg", "gamma_s": "γs"}
_AXIS_LABELS = {
    "alpha": "tail index α",
    "rho": "Gaussian weight ρ",
    "gsnr_db": "GSNR (dB)",
    "snr_db": "signal to background (dB)",
}
_MARKERS = "osD^vP"
_DASHES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)))


def render(draw: Callable[[], Figure], title: str) -> bytes:
    """The PNG of the figure that `draw` makes."""
    import matplotlib

    with matplotlib.rc_context(_STYLE):
        figure = draw()
        if title:
            figure.suptitle(title, parse_math=False, wrap=True)
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def panel_grid(
    count: int, height: float = 3.2, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    from matplotlib.figure import Figure

    if not 0 < count <= MAX_PANELS:
        raise InputError(f"it would have {count} panels; a figure holds 1 to {MAX_PANELS}")
    columns = columns or {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}.get(count, 4)
    rows = math.ceil(count / columns)
    size = (max(3.5 * columns, 7), height * rows + 0.8)
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def caption(values: Mapping[str, Any]) -> str:
    """Numbers with their names, text by itself: 'linear, α = 1.2'."""
    parts = []
    for name, value in values.items():
        if name == "correlation" and isinstance(value, list):
            parts.append(f"p = {len(value)} (r1 = {value[1]})" if value[1:] else "p = 1")
        elif isinstance(value, str):
            parts.append(_SYMBOLS.get(value, value))
        elif value is not None:
            parts.append(f"{_SYMBOLS.get(name, name)} = {to_cell(value)}")
    return _as_text(", ".join(parts))


def _as_text(text: str) -> str:
    """Short lines in which matplotlib finds no formula, nor the mark of a hidden label."""
    lines = textwrap.wrap(text, 38, max_lines=3, placeholder="…")
    return "\n".join(lines).replace("$", r"\$").replace("_", " _", text.startswith("_"))


def choose_x(results: Results, options: PlotOptions, usual: Sequence[str] = ()) -> str:
    """The config's choice, else a usual one that varies, else the number with the most values."""

    def merit(name: str) -> tuple[bool, bool, bool, int]:
        values = [result.point.get(name) for result in results]
        count = len(set(map(repr, values)))
        return count > 1, name in usual, all(map(is_number, values)), count

    return options.x or max(point_names(results), key=merit, default="")


@dataclass(frozen=True)
class LineChart:
    """Column `y` against column `x`, split into panels and lines by other columns.

    A row may also hold a `bar`, (low, high), and a `reference` value for a black dotted line.
    """

    x: str
    y: str
    panels: Sequence[str]
    series: Sequence[str]
    y_label: str
    reference_label: str = ""

    def draw(self, rows: list[Row], options: PlotOptions, *, log_y: bool) -> Figure:
        log_y = log_y if options.log_y is None else options.log_y
        groups = group_by(rows, self.panels)
        figure, panels = panel_grid(len(groups))
        styles = self._styles(rows)
        for axes, (shared, group) in zip(panels, groups, strict=True):
            self._draw_panel(axes, group, styles, log_y)
            if options.log_x and all(is_number(row.get(self.x)) for row in group):
                axes.set_xscale("log")
            x_label = _as_text(_AXIS_LABELS.get(self.x, self.x))
            axes.set(title=caption(shared), xlabel=x_label, ylabel=self.y_label)
        add_legend(figure)
        return figure

    def _styles(self, rows: list[Row]) -> dict[str, dict[str, Any]]:
        """The first series column picks the colour; the others pick the dashes and the marker."""
        lines = [shared for shared, _ in group_by(rows, self.series)]
        if len(lines) > MAX_LINES:
            raise InputError(f"it would have {len(lines)} lines; a figure holds {MAX_LINES}")
        firsts = [shared for shared, _ in group_by(lines, self.series[:1])]
        others = [shared for shared, _ in group_by(lines, self.series[1:])]
        styles = {}
        for line in lines:
            first = firsts.index({name: line[name] for name in self.series[:1]})
            other = others.index({name: line[name] for name in self.series[1:]})
            variant = other + first // 10
            styles[repr(line)] = {
                "color": f"C{first % 10}",
                "linestyle": _DASHES[variant % len(_DASHES)],
                "marker": _MARKERS[(variant if others[1:] else first) % len(_MARKERS)],
                "markerfacecolor": "none",
                # Earlier lines show from under later ones that coincide with them.
                "markersize": max(7 - first, 3.5),
                "linewidth": 1.1,
                "label": caption(line),
            }
        return styles

    def _draw_panel(
        self, axes: Axes, rows: list[Row], styles: Mapping[str, dict[str, Any]], log_y: bool
    ) -> None:
        numeric = all(is_number(row.get(self.x)) for row in rows)
        references = []
        for shared, line in group_by(rows, self.series):
            line = sorted(line, key=lambda row: row[self.x]) if numeric else line
            x: list[Any] = [row[self.x] if numeric else self._category(row) for row in line]
            y = _drawable([row.get(self.y) for row in line], log_y)
            style = styles[repr(shared)]
            axes.plot(x, y, **style)
            bars = np.array([row.get("bar", (None, None)) for row in line], dtype=float)
            shown = np.isfinite(y) & np.isfinite(bars).all(axis=1)
            axes.vlines(np.array(x)[shown], *bars[shown].T, color=style["color"], linewidth=1)
            reference = (x, [row.get("reference") for row in line])
            if self.reference_label and reference not in references:
                references.append(reference)
        measured = _drawable([row.get(self.y) for row in rows], log_y)
        if log_y and np.isfinite(measured).any():
            axes.set_yscale("log")
        for x, values in references:
            y = _drawable(values, log_y)
            axes.plot(x, y, ":k", marker="_", linewidth=1.2, label=self.reference_label)
        # A theoretical curve may fall far below anything that was measured.
        if axes.get_yscale() == "log" and axes.get_ylim()[0] < np.nanmin(measured) / 1000:
            axes.set_ylim(np.nanmin(measured) / 10, np.nanmax(measured) * 2)

    def _category(self, row: Row) -> str:
        return caption({self.x: row.get(self.x)}).replace(", ", ",\n")


def _drawable(values: Sequence[float | None], log_y: bool) -> np.ndarray:
    y = np.array(values, dtype=float)
    return np.where(np.isfinite(y) & ((y > 0) | (not log_y)), y, np.nan)


def add_legend(figure: Figure) -> None:
    """One legend under all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        # A character is about 0.07 inch wide, a handle 0.7, and a row is 0.2 inch high.
        widest = max(len(line) for label in entries for line in label.splitlines())
        columns = max(int(figure.get_figwidth() / (0.07 * widest + 0.7)), 1)
        rows = math.ceil(len(entries) / columns)
        figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
        place: Any = "outside lower center"
        handles, columns = list(entries.values()), math.ceil(len(entries) / rows)
        figure.legend(handles, list(entries), loc=place, ncols=columns, frameon=False)
