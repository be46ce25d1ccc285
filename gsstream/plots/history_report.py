"""The self-contained page that `gsstream history --report` writes."""

import math
from html import escape
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from gsstream.monitor.calibration import Calibration
from gsstream.monitor.events import ALARM, BURST, CRASH, HOUR
from gsstream.monitor.history import summary
from gsstream.monitor.history.reading import DAY, History, Row, Spectrogram
from gsstream.monitor.history.schema import MINUTE
from gsstream.monitor.history.summary import duration_text, grouped, to_the_minute
from gsstream.plots import panels
from gsstream.plots.page import figure, note, page, section, table
from gsstream.plots.ticks import label_plainly
from gsstream.plots.verdict import Verdict

_COLUMNS = 720  # of a plot against time, which is about one for each pixel
_WIDE = 9.8  # inches
_PERCENTILES = (10, 50, 90)
_MOST_ROWS = 50  # of outages, and of alerts
_MOST_WAVEFORMS = {ALARM: 24, BURST: 24}
_LEAST_SPAN_DB = 10  # On a narrower scale, steady noise would look rough.
_BLUE, _ORANGE = panels.RECORDED["color"], panels.SYNTHETIC["color"]
_MARKS = {ALARM: ("v", "#b3261e", 0.97), CRASH: ("X", "#1c2430", 0.88)}  # with their heights
_DATE_FORMATS = ["%Y", "%b", "%a %d", "%H:%M", "%H:%M", "%S"]  # from years to seconds


def render_history_report(history: History, channel: int, *, name: str) -> str:
    rows, unit = history.channel(channel), history.unit
    minutes = _minutes_a_column(history, rows["time"])
    spectra, density = history.spectra(channel, minutes), Calibration(0, unit).density_unit
    curves = [
        (
            "Background and total level",
            unit,
            {"background": rows["background"], "total": rows["total"]},
        ),
        ("Burst rate", "bursts a second", {"bursts": rows["burst_rate"]}),
        ("Occupancy", "% of the time", {"occupancy": 100 * rows["occupancy"]}),
    ]
    curves = [curve for curve in curves if not np.isnan([*curve[2].values()]).all()]
    over_time = [
        figure(
            f"Spectrum of the {part}",
            _spectrogram,
            history,
            spectra,
            part,
            density,
            height=2.6,
            width=_WIDE,
        )
        for part in ("background", "bursts")
        if np.isfinite(getattr(spectra, part)).any()
    ]
    over_time += [
        figure(
            title,
            _against_time,
            history,
            rows["time"],
            minutes,
            label,
            series,
            height=2.2,
            width=_WIDE,
        )
        for title, label, series in curves
    ]
    daily = [
        figure(
            title.replace(" and total", ""),
            _by_hour,
            rows["time"],
            next(iter(series.values())),
            label,
            height=2.4,
        )
        for title, label, series in curves
    ]
    if np.isfinite(spectra.background).any():
        daily.append(
            figure("Spectrum of the background", _percentiles, spectra, density, height=2.4)
        )
    (_, period), *found = summary.findings(history, channel)
    lost = sum(end - start for start, end in history.outages())
    verdict = Verdict(
        "partial" if lost or history.alerts else "good",
        period,
        tuple(f"{label.capitalize()}: {text}." for label, text in found),
    )
    columns = (
        f"Each column is {duration_text(minutes * MINUTE)}. A line is the median of its minutes, "
        "or for occupancy their mean, and its band reaches from their 10th to their 90th "
        "percentile. Outages are grey."
    )
    return page(
        f"History of {name}",
        _setup_text(history.setups[int(rows["setup"][-1])], channel),
        verdict,
        (),
        section("Over time", "".join(over_time) + note(columns)),
        section(
            "By hour of the day, and by frequency", f'<div class="plots">{"".join(daily)}</div>'
        ),
        section("In figures", table(*summary.overview(history, channel), "overview")),
        section("Outages", _outages(history)),
        section("Alerts", _alerts(history)),
        section("Alarms", _waveforms(history, ALARM)),
        section("Largest bursts", _waveforms(history, BURST)),
    )


def _minutes_a_column(history: History, time: np.ndarray) -> int:
    minutes = math.ceil((history.end - history.start) / MINUTE / _COLUMNS)
    resumptions = time[1:][np.diff(time) > MINUTE]
    if len(resumptions) > 2 * len(history.outages()) + 1:  # A duty cycle would leave columns empty.
        return max(minutes, math.ceil(np.median(np.diff(resumptions)) / MINUTE))
    return minutes


def _setup_text(setup: Row, channel: int) -> str:
    text = f"Channel {channel} at {setup['rate']:,.10g} samples a second"
    if setup["band_low"] is not None:
        text += f", measured from {setup['band_low']:,.10g} to {setup['band_high']:,.10g} Hz"
    if setup["unit"] != "dBFS":
        text += f". 0 dBFS is {Calibration(setup['calibration'], setup['unit'])}"
    return f"{text}. All times are UTC."


def _plain(text: str) -> str:
    """A user's unit, in which matplotlib must not look for mathematics."""
    return text.replace("$", r"\$")


def _days(time: float | np.ndarray) -> np.ndarray:
    """Matplotlib counts days from the Unix epoch."""
    return np.asarray(time) / DAY


def _time_axis(ax: Axes, history: History) -> None:
    """All plots against time have the same edges, so that they can be read together."""
    ax.figure.set_layout_engine("none")  # type: ignore[union-attr]
    ax.set_position((0.075, 0.19, 0.835, 0.71))
    locator = dates.AutoDateLocator(maxticks=13)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, formats=_DATE_FORMATS))
    ax.set_xlim(*_days(np.array([history.start, history.end])))
    if outages := history.outages():
        spans = [(start / DAY, (end - start) / DAY) for start, end in outages]
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), color="0.8", zorder=0.5)


def _frequencies(spectra: Spectrogram) -> tuple[np.ndarray, str]:
    highest = abs(spectra.frequency).max()
    size, prefix = (1e6, "M") if highest >= 2e6 else (1e3, "k") if highest >= 2e3 else (1, "")
    return spectra.frequency / size, f"frequency ({prefix}Hz)"


def _spectrogram(ax: Axes, history: History, spectra: Spectrogram, part: str, unit: str) -> None:
    levels, (frequencies, label) = getattr(spectra, part), _frequencies(spectra)
    low, high = np.nanpercentile(levels, [1, 99.8])
    step = spectra.time[1] - spectra.time[0] if len(spectra.time) > 1 else MINUTE
    left, right = _days(np.array([spectra.time[0], spectra.time[-1] + step]))
    _time_axis(ax, history)
    image = ax.imshow(
        levels.T,
        origin="lower",
        aspect="auto",
        interpolation="none",
        extent=(left, right, frequencies[0], frequencies[-1]),
        vmin=low,
        vmax=max(high, low + _LEAST_SPAN_DB),
    )
    ax.set(ylabel=label, xlim=_days(np.array([history.start, history.end])))
    ax.grid(False)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.012, 0, 0.015, 1)), label=_plain(unit))


def _bands(keys: np.ndarray, values: np.ndarray, count: int, label: str) -> np.ndarray:
    """The percentiles of the values of each key from 0 to `count`, as three rows."""
    bands = np.full((count, len(_PERCENTILES)), np.nan)
    for key, each in grouped(keys, values):
        places = np.multiply(_PERCENTILES, (len(each) - 1) / 100)
        bands[key] = np.interp(places, np.arange(len(each)), np.sort(each))
        if label.startswith("%"):  # Most minutes may be free in an hour that is busy.
            bands[key, 1] = each.mean()
    return bands.T


def _draw_bands(ax: Axes, edges: np.ndarray, bands: np.ndarray, colour: str, label: str) -> None:
    low, median, high = (np.append(row, np.nan).repeat(2)[:-2] for row in bands)
    x = edges.repeat(2)[1:-1]
    ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, median, color=colour, linewidth=1, label=label)


def _scale(ax: Axes, label: str, values: np.ndarray) -> None:
    ax.set_ylabel(_plain(label))
    if label.startswith("dB"):
        low, high = ax.get_ylim()
        slack = max(_LEAST_SPAN_DB - (high - low), 0) / 2
        ax.set_ylim(low - slack, high + slack)
    elif label.startswith("%"):
        ax.set_ylim(-2, 102)
    elif np.nanpercentile(values, 10) > 0:
        ax.set_yscale("log", nonpositive="mask")
        label_plainly(ax.yaxis)
    else:
        ax.set_ylim(bottom=0)


def _against_time(
    ax: Axes, history: History, time: np.ndarray, minutes: int, label: str, series: summary.Columns
) -> None:
    step = minutes * MINUTE
    edges = np.arange(history.start, history.end + step, step)
    _time_axis(ax, history)
    for (name, values), colour in zip(series.items(), (_BLUE, _ORANGE), strict=False):
        bands = _bands((time - history.start) // step, values, len(edges) - 1, label)
        _draw_bands(ax, _days(edges), bands, colour, name)
    _scale(ax, label, values)
    if len(series) == 1:
        return
    for kind, (marker, colour, height) in _MARKS.items():
        if times := {
            e["time"] // step * step + step / 2 for e in history.events if e["kind"] == kind
        }:
            x, top = _days(np.array(sorted(times))), np.full(len(times), height)
            style: dict[str, Any] = {"color": colour, "markersize": 5, "label": kind}
            ax.plot(x, top, marker, transform=ax.get_xaxis_transform(), **style)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderpad=0, borderaxespad=0.2)


def _by_hour(ax: Axes, time: np.ndarray, values: np.ndarray, label: str) -> None:
    _draw_bands(ax, np.arange(25), _bands(time % DAY // HOUR, values, 24, label), _BLUE, "")
    ax.set(xlabel="hour (UTC)", xlim=(0, 24), xticks=range(0, 25, 3))
    _scale(ax, label, values)


def _percentiles(ax: Axes, spectra: Spectrogram, unit: str) -> None:
    (frequencies, label), known = _frequencies(spectra), np.isfinite(spectra.background).any(axis=0)
    low, median, high = np.nanpercentile(spectra.background[:, known], _PERCENTILES, axis=0)
    ax.fill_between(frequencies[known], low, high, color=_BLUE, alpha=0.25, linewidth=0)
    ax.plot(frequencies[known], median, color=_BLUE, linewidth=1)
    ax.set_xlabel(label)
    _scale(ax, unit, median)


def _longest(headings: tuple[str, ...], rows: list[tuple], name: str) -> str:
    """A table of spans in order of time. Each row is a start, an end and further cells."""
    kept = sorted(sorted(rows, key=lambda row: row[0] - row[1])[:_MOST_ROWS])
    cells = [
        (to_the_minute(start), to_the_minute(end), duration_text(end - start), *more)
        for start, end, *more in kept
    ]
    more = note(f"These are the longest of {len(rows):,}.") if len(rows) > len(kept) else ""
    return table(("From", "To", "Length", *headings), cells, name) + more if rows else ""


def _outages(history: History) -> str:
    crashes = [to_the_minute(event["time"]) for event in history.events if event["kind"] == CRASH]
    text = f"The monitor was killed, or failed, at {'; '.join(crashes[-_MOST_ROWS:])}."
    return _longest((), history.outages(), "outages") + (note(text) if crashes else "")


def _alerts(history: History) -> str:
    rows = [
        (alert["time"], alert["until"], alert["code"], alert["text"]) for alert in history.alerts
    ]
    return _longest(("Code", "Latest text"), rows, "alerts")


def _waveforms(history: History, kind: str) -> str:
    events = [event for event in history.events if event["kind"] == kind]
    ranked = sorted(events, key=lambda event: -(event["peak"] if kind == BURST else event["time"]))
    shown = sorted(ranked[: _MOST_WAVEFORMS[kind]], key=lambda event: event["time"])
    text = "Each waveform has a scale of its own, and a red line at the event."
    if len(shown) < len(events):
        text += f" These are the {'largest' if kind == BURST else 'latest'} of {len(events):,}."
    figures = "".join(_waveform(event, history.unit) for event in shown)
    return f'<div class="events" id="{kind}s">{figures}</div>{note(text)}' if shown else ""


def _waveform(event: Row, unit: str) -> str:
    """Drawn without matplotlib, which would take a tenth of a second for each."""
    facts, drawing = [], ""
    if event["kind"] == BURST:
        facts.append(f"{event['peak']:.1f} {unit}, {1000 * event['duration']:.3g} ms")
    if (extremes := event["waveform"]) is not None:
        low, high = np.nan_to_num(extremes.astype(float), posinf=0, neginf=0).T
        middle, half = (low.min() + high.max()) / 2, (high.max() - low.min()) / 2 or 1
        x = np.linspace(0, 200, len(low))
        corners = zip(
            np.append(x, x[::-1]), (np.append(low, high[::-1]) - middle) / half, strict=True
        )
        points = " ".join(f"{x:.1f},{30 - 28 * y:.1f}" for x, y in corners)
        mark = -200 * event["waveform_start"] / event["waveform_seconds"]
        drawing = (
            f'<svg viewBox="0 0 200 60" role="img" aria-label="waveform">'
            f'<path d="M{mark:.1f} 0v60"/><polygon points="{points}"/></svg>'
        )
        facts.append(f"{duration_text(event['waveform_seconds'])} shown")
    facts += filter(None, [event["capture"]])
    caption = escape(event["utc"][:-5].replace("T", " "))
    return f"<figure><figcaption>{caption}</figcaption>{drawing}{note('; '.join(facts))}</figure>"
