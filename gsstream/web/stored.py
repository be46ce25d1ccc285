"""What a monitor stored before this page was served, as points of the page's history."""

import itertools
import math
from typing import Any

import numpy as np

from gsstream.monitor.events import ALARM
from gsstream.monitor.history.reading import read_history
from gsstream.monitor.history.schema import MINUTE
from gsstream.web.history import MAX_ALARMS, SERIES, Point, Reading

_REACH = "31d"  # which is read in a second
_POINTS = 720  # The latest so many minutes are shown singly, and all before them in as many points.
_UNKNOWN = Reading(None, None, None, None)


def stored_history(path: str) -> tuple[list[Point], list[dict[str, Any]]]:
    """The first channel's points, with an empty one in each outage, and the alarms."""
    history = read_history(path, _REACH)
    rows = history.channel(0)
    calibration, rate = (
        np.array([history.setups[number][key] for number in rows["setup"].tolist()])
        for key in ("calibration", "rate")
    )
    columns = {
        "background_dbfs": rows["background"] - calibration,
        "total_dbfs": rows["total"] - calibration,
        "vd_db": rows["vd_db"],
        "burst_rate": rows["burst_rate"] / rate,
        "occupancy": rows["occupancy"],
    }
    count = len(rate)
    older = max(count - _POINTS, 0)
    edges = [*range(0, older, math.ceil(older / _POINTS) or 1), *range(older, count + 1)]
    points = [
        Point(
            float(rows["time"][end - 1] + MINUTE / 2),
            0,
            tuple(_reading(columns[n][start:end]) if n in columns else _UNKNOWN for n in SERIES),
        )
        for start, end in itertools.pairwise(edges)
    ]
    breaks = [start for start, _ in history.outages()][-_POINTS:]
    points += [Point(time, 0, (_UNKNOWN,) * len(SERIES)) for time in (*breaks, history.end)]
    alarms = [{"index": None, "time": e["time"]} for e in history.events if e["kind"] == ALARM]
    return sorted(points, key=lambda point: point.time), alarms[-MAX_ALARMS:]


def _reading(values: np.ndarray) -> Reading:
    if not (known := sorted(value for value in values.tolist() if value == value)):
        return _UNKNOWN
    return Reading(known[len(known) // 2], known[0], known[-1], None)
