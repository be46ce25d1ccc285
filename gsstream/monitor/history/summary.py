"""A history in words and tables, for the terminal and the report, and as CSV."""

import csv
import io
from collections.abc import Iterator, Sequence

import numpy as np

from gsstream.monitor.events import ALARM, BURST, CRASH, HOUR
from gsstream.monitor.history.reading import DAY, History
from gsstream.monitor.history.schema import FIGURE_COLUMNS, MINUTE
from gsstream.utc import utc_text

Columns = dict[str, np.ndarray]

_LISTED = 5  # of each kind in the summary
_MOST_HOURS, _MOST_DAYS = 48, 62  # rows of the table, beyond which each stands for more time


def to_the_minute(time: float) -> str:
    return utc_text(int(time))[: len("2026-03-01T14:30")].replace("T", " ")


def duration_text(seconds: float) -> str:
    """
    >>> duration_text(120), duration_text(9000), duration_text(7 * 86400)
    ('2 min', '2.5 h', '7 days')
    """
    for unit, size, fewest in (("days", DAY, 3), ("h", HOUR, 2), ("min", MINUTE, 1)):
        if seconds >= fewest * size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds:.3g} s"


def span_text(start: float, end: float) -> str:
    return f"{to_the_minute(start)} for {duration_text(end - start)}"


def grouped(keys: np.ndarray, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each key in order, with those of its values that are known."""
    known = np.flatnonzero(~np.isnan(values))
    order = known[np.argsort(keys[known], kind="stable")]
    names, starts = np.unique(keys[order], return_index=True)
    return zip(names.tolist(), np.split(values[order], starts[1:]), strict=False)


def findings(history: History, channel: int) -> list[tuple[str, str]]:
    """A label and a sentence for each thing that an operator would ask about."""
    rows, length = history.channel(channel), history.end - history.start
    share = min(rows["seconds"].sum() / length, 1)
    period = f"{to_the_minute(history.start)} to {to_the_minute(history.end)} UTC"
    outages = sorted(history.outages(), key=lambda span: span[0] - span[1])
    alerts = sorted(history.alerts, key=lambda alert: alert["time"] - alert["until"])
    kinds = {
        kind: [e for e in history.events if e["kind"] == kind] for kind in (ALARM, BURST, CRASH)
    }
    found = [
        ("period", f"{period}, with data for {100 * share:.4g} % of it"),
        *_level_findings(rows, history.unit),
        ("outages", _listed([span_text(*span) for span in outages], "longest")),
        (
            "alerts",
            _listed([f"{a['code']} {span_text(a['time'], a['until'])}" for a in alerts], "longest"),
        ),
    ]
    for kind in (ALARM, CRASH):
        times = [to_the_minute(event["time"]) for event in kinds[kind]]
        if times or kind == ALARM:
            found.append(("alarms" if kind == ALARM else "crashes", _listed(times[::-1], "latest")))
    if largest := max(kinds[BURST], key=lambda event: event["peak"], default=None):
        when = to_the_minute(largest["time"])
        found.append(("largest burst", f"{largest['peak']:.1f} {history.unit} at {when}"))
    return found


def _level_findings(rows: Columns, unit: str) -> Iterator[tuple[str, str]]:
    time = rows["time"]
    for label, values, text_of, in_unit in (
        ("background", rows["background"], "{:.1f}".format, unit),
        ("burst rate", rows["burst_rate"], _count, "a second"),
        ("occupancy", 100 * rows["occupancy"], "{:.0f}".format, "%"),
    ):
        if np.isnan(values).all():
            continue
        low, median, high = np.nanpercentile(values, [10, 50, 90])
        text = f"median {text_of(median)} {in_unit}; "
        text += f"80 % of minutes from {text_of(low)} to {text_of(high)}"
        if label == "occupancy":
            text = f"{np.nanmean(values):.1f} % of the time"
        top, hour = max((each.mean(), hour) for hour, each in grouped(time // HOUR, values))
        if top > low and np.ptp(time // HOUR):
            text += f"; highest hour {to_the_minute(hour * HOUR)}, at {text_of(top)}"
        yield label, text
    if np.ptp(time) >= 2 * DAY - HOUR and not np.isnan(rows["background"]).all():
        by_hour = [(np.median(v), h) for h, v in grouped(time % DAY // HOUR, rows["background"])]
        (low, quiet), (high, loud) = min(by_hour), max(by_hour)
        yield (
            "daily cycle",
            f"{high - low:.1f} dB, lowest at {quiet:02}:00 and highest at {loud:02}:00",
        )


def _count(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _listed(texts: Sequence[str], order: str) -> str:
    if len(texts) <= _LISTED:
        return "; ".join(sorted(texts)) or "none"
    return f"{len(texts):,}, of which the {order}: {'; '.join(sorted(texts[:_LISTED]))}"


def overview(history: History, channel: int) -> tuple[list[str], list[list[str]]]:
    """The headings and rows of a table with a row for each hour, day or week."""
    length = history.end - history.start
    step, name = HOUR, "hour"
    if length > _MOST_HOURS * HOUR:
        step, name = (DAY, "day") if length <= _MOST_DAYS * DAY else (7 * DAY, "7 days from")
    rows = history.channel(channel)
    columns = {
        "data": ("seconds", lambda v: duration_text(v.sum())),
        "background": ("background", lambda v: f"{np.median(v):.1f}"),
        "highest": ("background", lambda v: f"{v.max():.1f}"),
        "bursts/s": ("burst_rate", lambda v: _count(v.mean())),
        "most": ("burst_rate", lambda v: _count(v.max())),
        "Vd": ("vd_db", lambda v: f"{np.median(v):.1f}"),
        "occupied, %": ("occupancy", lambda v: f"{100 * v.mean():.0f}"),
    }
    cells = [
        {key: text(values) for key, values in grouped(rows["time"] // step, rows[source])}
        for source, text in columns.values()
    ]
    alarms = np.array([e["time"] // step for e in history.events if e["kind"] == ALARM])
    return [f"{name}, UTC", *columns, "alarms"], [
        [
            to_the_minute(key * step) if step == HOUR else _day(key * step),
            *(column.get(key, "-") for column in cells),
            str(np.count_nonzero(alarms == key)),
        ]
        for key in range(history.start // step, (history.end - 1) // step + 1)
    ]


def _day(time: int) -> str:
    return np.datetime64(time, "s").item().strftime("%a %Y-%m-%d")


def describe(history: History, channels: Sequence[int]) -> str:
    parts = []
    for channel in channels:
        if len(channels) > 1:
            parts.append(f"channel {channel}")
        parts.append("\n".join(f"{label:<15}{text}" for label, text in findings(history, channel)))
        headings, rows = overview(history, channel)
        line = "  ".join(["{:<16}", *(f"{{:>{max(len(title), 8)}}}" for title in headings[1:])])
        parts.append("\n".join(line.format(*row) for row in (headings, *rows)))
    return "\n\n".join(parts)


def csv_text(history: History, channels: Sequence[int]) -> str:
    """A row for each minute and channel. What is not known is empty."""
    kept = np.isin(history.minutes["channel"], channels)
    minutes = {name: column[kept] for name, column in history.minutes.items()}
    times = np.datetime_as_string(minutes["utc"], timezone="UTC").tolist()
    figures = np.transpose([minutes[name] for name in FIGURE_COLUMNS])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["utc", "channel", *FIGURE_COLUMNS, "unit"])
    for time, channel, row in zip(times, minutes["channel"].tolist(), figures, strict=True):
        cells = [f"{value:.6g}" if value == value else "" for value in row.tolist()]
        writer.writerow([time, channel, *cells, history.unit])
    return text.getvalue()
