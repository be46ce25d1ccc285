import math

import msgspec
import numpy as np
import pytest

from gsstream.monitor.report import Report
from gsstream.web import history as module
from gsstream.web.history import History
from tests.web.stand_ins import MODEL, estimate


def at(time, index=None, **changes):
    index = int(100 * time) if index is None else index
    return msgspec.convert(estimate(time, index, **changes), Report)


def history_of(*estimates):
    history = History()
    for one in estimates:
        history.extend([one])
    return history


def test_a_reading_has_its_interval_and_true_value():
    series = history_of(at(1, truth=MODEL | {"alpha": 1.1})).view(60)["series"]
    assert series["alpha"] == [pytest.approx((1, 0.804, 1.196, 1.1))]
    assert series["gamma_g"] == [(None, None, None, 1)]


def test_each_estimate_is_taken_once():
    history = History()
    for times in ([1, 2], [1, 2, 3], [3], [2, 3, 4, 5]):
        history.extend([at(time) for time in times])
    assert history.view(math.inf)["time"] == [1, 2, 3, 4, 5]
    assert history.view(2)["time"] == [3, 4, 5]


def test_old_points_thin_out_but_keep_an_excursion(monkeypatch):
    monkeypatch.setattr(module, "TIER_POINTS", 8)
    odd = {"model": MODEL | {"alpha": 9.0}}
    view = history_of(*(at(t, **(odd if t == 100 else {})) for t in range(5000))).view(math.inf)
    steps = np.diff(view["time"])
    assert len(view["time"]) < 8 * 10
    assert view["time"][0] < 5000 / 8
    assert (steps[-6:] == 1).all()
    assert (np.diff(steps) <= 0).all()
    assert max(reading.high for reading in view["series"]["alpha"]) == pytest.approx(9.196)


def test_the_size_is_bounded_for_ever(monkeypatch):
    for name, value in {"TIER_POINTS": 4, "TIERS": 3, "MAX_ALARMS": 5}.items():
        monkeypatch.setattr(module, name, value)
    view = history_of(*(at(t, alarms=[t]) for t in range(500))).view(math.inf)
    assert len(view["time"]) <= 12
    assert [alarm["index"] for alarm in view["alarms"]] == list(range(495, 500))


def test_an_alarm_stands_at_the_time_of_its_sample():
    history = history_of(
        at(10, alarms=[7]), at(11, alarms=[7]), at(12, alarms=[7, 1025]), at(13, alarms=[7, 1025])
    )
    assert history.view(60)["alarms"] == [
        {"index": 7, "time": None},
        {"index": 1025, "time": 10.25},
    ]


def test_an_alarm_is_not_placed_in_an_earlier_stream():
    history = history_of(at(1, 0), at(2, 9000), at(3, 500), at(4, 900, alarms=[100, 700]))
    assert [alarm["time"] for alarm in history.view(60)["alarms"]] == [None, 3.5]


def test_history_goes_on_after_the_clock_is_set_back():
    history = history_of(at(1), at(50), at(51))
    history.extend([at(50), at(51), at(20)])
    history.extend([at(50), at(51), at(20), at(21)])
    assert history.view(math.inf)["time"] == [1, 20, 21]


def test_alarms_from_before_a_restart_keep_their_own_times():
    stated = {"alarms": [50, 9000, 9500], "alarms_utc": ["2026-03-01T00:00:10Z", None, None]}
    history = History()
    history.begin_with([], [{"index": None, "time": 1772323210.0}])
    stated["alarms_utc"][2] = "2026-03-01T00:00:20Z"
    history.extend([at(2e9, 100, **stated)])  # The sender counts from 0 again.
    assert [(alarm["index"], alarm["time"]) for alarm in history.view(60)["alarms"]] == [
        (50, 1772323210),
        (9000, None),
        (9500, 1772323220),
    ]


def test_a_figure_that_means_nothing_is_not_plotted():
    vague = {"model": MODEL | {"alpha": 999.0}, "stderr": {"alpha": 8000.0}}
    assert history_of(at(1, **vague)).view(60)["series"]["alpha"] == [(None,) * 4]
