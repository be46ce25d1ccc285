"""The part of a twin's report that shows which signals were left out."""

import numpy as np
from matplotlib.axes import Axes

from gsstream.estimation.twin.result import TwinFit
from gsstream.measure.preprocess.recording import PreprocessedRecording
from gsstream.measure.recording import read_chunks
from gsstream.measure.samples import frequency_unit
from gsstream.measure.signals.occupancy import band_text
from gsstream.plots.curves import plot_spectrogram
from gsstream.plots.page import figure, note, section

_SHOWN_SAMPLES = 2**20


def left_out_section(clean: PreprocessedRecording, twin: TwinFit) -> list[str]:
    """One section, or none if nothing was left out."""
    if not clean.signals.changes_samples:
        return []
    occupancy = clean.signals.occupancy
    bands = [f"{b.share:.0%} at {band_text(b.low, b.high, 1)}" for b in occupancy.bands(twin.rate)]
    text = f"Signals are on the air {occupancy.share:.0%} of the time"
    text += f": {', '.join(bands)}." if bands else "."
    text += " Red marks what was found, and hatching any band that was excluded."
    plot = figure("Spectrogram with the signals", _spectrogram, clean, twin, height=3)
    return [section("Left out", f'<div class="plots">{plot}</div>{note(text)}')]


def _spectrogram(ax: Axes, clean: PreprocessedRecording, twin: TwinFit) -> None:
    pieces, count = [], 0
    for piece in read_chunks(clean.source):
        if piece is not None and count < _SHOWN_SAMPLES:
            pieces.append(piece)
            count += len(piece)
    x = np.concatenate(pieces)[:_SHOWN_SAMPLES] - clean.offset
    plot_spectrogram(ax, x, rate=twin.rate)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    time, frequency = limits["xlim"][1] / len(x), frequency_unit(twin.rate)[0]
    for start, stop, low, high in clean.signals.on_air.tolist():
        if start < len(x):
            box, band = (
                (start * time, (stop - start) * time),
                (low * frequency, (high - low) * frequency),
            )
            ax.broken_barh([box], band, color="red", alpha=0.45, linewidth=0)
    for edges in twin.rules.exclude:
        low, high = np.multiply(edges, frequency / twin.rate)
        ax.axhspan(low, high, fill=False, hatch="//", color="red")
    ax.set(**limits)
