"""The self-contained page that `gsstream twin --report` writes."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from gsstream.estimation.assessment import Assessment
from gsstream.estimation.twin.fit import one_channel
from gsstream.estimation.twin.result import Score, TwinFit
from gsstream.measure.background import burst_rate
from gsstream.measure.bursts import default_threshold
from gsstream.measure.preprocess.recording import PreprocessedRecording
from gsstream.measure.receivers import PACKETS, SCORED_WINDOWS, band_bins
from gsstream.measure.recording import ChunkSource, Recording
from gsstream.measure.samples import frequency_unit, time_unit
from gsstream.measure.spans import EXCERPT_PIECES, SPAN
from gsstream.noise.generator import NoiseGenerator
from gsstream.plots import panels
from gsstream.plots.curves import plot_cil, plot_icl
from gsstream.plots.page import Marked, figure, note, page, section, table
from gsstream.plots.signals import left_out_section
from gsstream.plots.twin_text import FAIR_DB, errors, is_poor, judge_twin, parts, summary

_SHOWN_WINDOW, _SHOWN_LOSSES = 128, (0.5, 0.1, 0.01)
_CLOSE_UP = 400  # samples: few enough to see each, and some milliseconds of audio
_PEAK_BLOCK = 4096  # samples; of natural noise, most such blocks hold a burst


def render_twin_report(recording: ChunkSource, twin: TwinFit, *, name: str) -> str:
    """One HTML page on a twin. `recording` gives the fitted samples afresh, with None at gaps."""
    score = twin.worst_channel
    clean = _preprocessed(recording, twin, channel := twin.scores.index(score))
    found = _assessment(clean, twin, channel)
    figures = [
        figure(f"{title}: {label}", draw, found, which, height=2.4)
        for title, draw in (("Waveform", panels.waveform), ("Spectrogram", panels.spectrogram))
        for which, label in enumerate(("recording", "twin"))
    ]
    periods = [twin.rate / hertz for hertz, _ in twin.periods]
    figures += [
        figure(f"Close-up: {label}", _close_up, found, which, max(periods, default=0), height=2.4)
        for which, label in enumerate(("recording", "twin"))
    ]
    figures += [
        figure("Levels in a narrow band", _band_levels, score, twin.rate),
        figure("Exceedance curve", panels.exceedance, found),
        figure("Burst lengths (ICL)", panels.lengths, found, plot_icl, "no bursts"),
        figure("Gaps between bursts (CIL)", panels.lengths, found, plot_cil, "under two bursts"),
    ]
    recorded, made = (f"{burst_rate(x) * twin.rate:,.4g}" for x, _ in panels.series(found))
    text = (
        f"The recording has {recorded} bursts a second and the twin {made}. The twin's noise is "
        f"fresh, so its bursts fall at other times. {panels.bursts_note(found)}"
    )
    if not found.recording.excerpt_is_whole:
        text += f" {EXCERPT_PIECES} stretches from all over the recording are drawn end to end."
    channels = [(str(number), errors(each)) for number, each in enumerate(twin.scores)]
    return page(
        f"Twin of {name}",
        summary(twin),
        judge_twin(twin),
        twin.notices,
        section("Side by side", f'<div class="plots">{"".join(figures)}</div>{note(text)}'),
        *left_out_section(clean, twin),
        section("Error by receiver", _errors_by_receiver(score)),
        section(
            "Channels", table(("Channel", "Error"), channels, "channels") * (len(channels) > 1)
        ),
        section("Parts", table(("Part", "Made of"), parts(twin), "parts")),
    )


def side_by_side(recording: ChunkSource, twin: TwinFit, channel: int = 0) -> Assessment:
    """Up to 2²⁰ samples of one channel, and as many from the twin."""
    return _assessment(_preprocessed(recording, twin, channel), twin, channel)


def _preprocessed(recording: ChunkSource, twin: TwinFit, channel: int) -> PreprocessedRecording:
    source = partial(one_channel, recording, channel)
    return PreprocessedRecording(source, rate=twin.rate, rules=twin.rules)


def _assessment(clean: PreprocessedRecording, twin: TwinFit, channel: int) -> Assessment:
    excerpt = Recording(clean, piece=SPAN, pieces=EXCERPT_PIECES, loudest=0)
    x = excerpt.excerpt.to_array() - clean.offset
    noise = NoiseGenerator(twin.model, seed=0, dtype=x.dtype.name, channels=channel + 1)
    pieces = (noise.generate(SPAN).reshape(SPAN, -1)[:, channel].copy() for _ in x[::SPAN])
    made = np.where(np.isnan(x), np.nan, np.concatenate(list(pieces))[: len(x)])
    return Assessment(x, made, None, default_threshold(x), [], excerpt, twin.rate)


def _close_up(ax: Axes, found: Assessment, which: int, period: float) -> None:
    """The samples around a typical peak, on the same scale for recording and twin."""
    series = panels.series(found)
    pieces = [_around_typical_peak(x, period) for x, _ in series]
    x, color = pieces[which], series[which][1]["color"]
    step, unit = time_unit(found.rate, _CLOSE_UP / 2)
    times = np.arange(len(x)) * step
    ax.plot(times, x.real, color=color, linewidth=0.9)
    if np.iscomplexobj(x):
        ax.fill_between(times, -np.abs(x), np.abs(x), color=color, alpha=0.25, linewidth=0)
    top = 1.05 * max(np.abs(piece).max() for piece in pieces) or 1
    label = "I, and the envelope" if np.iscomplexobj(x) else "amplitude"
    ax.set(xlabel=f"time ({unit})", ylabel=label, ylim=(-top, top))


def _around_typical_peak(x: np.ndarray, period: float) -> np.ndarray:
    """That is the median of the peaks of blocks, which are each at least a `period` long."""
    x = np.nan_to_num(x)
    block = int(min(max(period, _PEAK_BLOCK), len(x)))
    sizes = np.abs(x[: len(x) // block * block]).reshape(-1, block)
    heard = np.flatnonzero(sizes.any(axis=1)) if sizes.any() else np.zeros(1, int)
    typical = heard[np.argsort(sizes[heard].max(axis=1))[len(heard) // 2]]
    start = max(typical * block + sizes[typical].argmax() - _CLOSE_UP // 3, 0)
    return x[start : start + _CLOSE_UP]


def _band_levels(ax: Axes, score: Score, rate: float) -> None:
    rows, is_complex = score.recorded.rows, score.recorded.is_complex
    scale, unit = frequency_unit(rate)
    for loss in _SHOWN_LOSSES:
        here = (rows["window"] == _SHOWN_WINDOW) & (rows["packet"] == 0) & (rows["loss"] == loss)
        if not here.any():
            continue
        bins = band_bins(_SHOWN_WINDOW, is_complex)[rows["band"][here]]
        frequencies = np.fft.fftfreq(_SHOWN_WINDOW)[bins] * scale
        order = np.argsort(frequencies)
        for level_db, style in (
            (score.recorded.level_db, panels.RECORDED),
            (score.made_db, panels.SYNTHETIC),
        ):
            label = style["label"] if loss == _SHOWN_LOSSES[0] else None
            ax.plot(frequencies[order], level_db[here][order], color=style["color"], label=label)
    shares = ", ".join(f"{100 * loss:g}" for loss in _SHOWN_LOSSES)
    ax.set(xlabel=f"frequency ({unit})", ylabel=f"dB that {shares} % of symbols exceed")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderpad=0)


def _errors_by_receiver(score: Score) -> str:
    def cell(window: int, packet: int) -> str:
        rows = score.recorded.rows
        here = (rows["window"] == window) & (rows["packet"] == packet)
        made_db = np.where(here, score.made_db, np.nan)
        if not score.recorded.scored(made_db).any():
            return "-"
        error = score.recorded.error(made_db).mean
        return (Marked if is_poor(error, score) else str)(f"{error:.1f}")

    headings = [f"{size}, {'coded' if is_mean else 'uncoded'}" for size, is_mean in PACKETS]
    rows = [
        (str(window), *(cell(window, packet) for packet in range(len(PACKETS))))
        for window in SCORED_WINDOWS
    ]
    return table(("Samples a symbol", *headings), rows, "receivers") + note(
        "Mean error in dB of the signal level that a receiver would seem to need, by the symbols "
        "in its packets. A dash means that the recording holds too few such packets. "
        f"Marked errors are over {FAIR_DB:g} dB and over the twin's chance level."
    )
