"""A twin of several channels: one set of sources, heard through each channel's own responses.

Channels are usually coherent at low frequencies, where the wavelength spans the array, and not at
high ones. So each part covers one side of a crossover, and has that side's coherence.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gsstream.estimation.twin.correlations import Correlations, correlations, crossover, transfer
from gsstream.estimation.twin.parts import Part, as_twin, first_guess
from gsstream.estimation.twin.search import THOROUGH, Fitter
from gsstream.estimation.twin.spectra import Spectrum
from gsstream.estimation.twin.statistics import TwinStatistics
from gsstream.measure.tones import Tones
from gsstream.noise.base import NoiseModel
from gsstream.noise.generator import NoiseGenerator

# The tail of an array's bursts is left to their slow gain. With a heavier law, the one largest
# impulse of a run would decide the correlation between channels.
_ALPHA = 6.0
_CROSSOVER_WIDTH, _CROSSOVER_DEPTH_DB = 1.2, 50  # Each side falls so far within this ratio.
_SHARED = ("log_deviation", "ceiling_db", "log_alpha", "profile_db")
_OWN_STEPS = [(1 << 18, 0.8)] * 5  # adapt the responses to a channel
_LAST_STEPS = [(1 << 19, 2 / (3 + n)) for n in range(6)]
_JOINT_STEPS = 18  # Channels take these in turn, each moving the shared parameters a little.
_MATCHING_ROUNDS, _MATCHING_SAMPLES = 5, 1 << 21  # samples in a round, and four channels


def fit_array(
    channels: list[TwinStatistics],
    excerpt: np.ndarray,
    rate: float,
    seed: int,
    ceiling: float | None,
    report: Callable[[str, float], None],
) -> tuple[NoiseModel, dict[str, float]]:
    """The twin, and its largest miss of a correlation between two channels, by what is measured."""
    edge = crossover(excerpt)
    bands = {"": (0.0, 0.5)} if edge is None else {"-low": (0.0, edge), "-high": (edge, 0.5)}
    parts = _fit_channels(channels, excerpt, bands, seed, report)
    measured = {"": (0.0, 0.5)} | bands
    wanted = {side: correlations(excerpt, band, rate) for side, band in measured.items()}
    settings = {side: wanted[side]._replace(log_power=np.array(0.9)) for side in bands}
    for done in range(_MATCHING_ROUNDS):
        report("matching the channels", done / _MATCHING_ROUNDS)
        model = _assemble(parts, settings, channels[0], rate, ceiling)
        noise = NoiseGenerator(model, seed=seed + done, dtype=excerpt.dtype, channels=len(channels))
        made = noise.generate(_MATCHING_SAMPLES * 4 // max(len(channels), 4))
        got = {side: correlations(made, band, rate) for side, band in measured.items()}
        share = 1 / (1 + done / 2)
        settings = {s: _corrected(settings[s], wanted, got, s, share) for s in bands}
    misses = {
        name: max(float(np.abs(got[side][n] - wanted[side][n]).max()) for side in measured)
        for n, name in ((0, "waveform"), (2, "log_power"))
    }
    return model, misses


def _fit_channels(
    channels: list[TwinStatistics],
    excerpt: np.ndarray,
    bands: dict[str, tuple[float, float]],
    seed: int,
    report: Callable[[str, float], None],
) -> list[list[Part]]:
    """For each channel, parts that differ from the other channels' only in their responses."""
    fitters = [Fitter(statistics, seed + n) for n, statistics in enumerate(channels)]
    guesses = [_first_guess(statistics, bands) for statistics in channels]
    report("fitting", 0)
    explored = fitters[0].run(guesses[0], THOROUGH.explore, frozen=["log_alpha"])
    parts = [fitters[0].pruned(explored)]
    for number in range(1, len(channels)):
        report("fitting", (1 + number) / (3 * len(channels)))
        own = {part.name: part for part in guesses[number]}
        moved = [_carried(part, own[part.name], excerpt, number) for part in parts[0]]
        parts.append(fitters[number].run(moved, _OWN_STEPS, frozen=_SHARED).parts)
    latest = parts[0]
    for step in range(_JOINT_STEPS):
        number, steps = step % len(channels), [(1 << 19, 4 / (8 + step))]
        start = _sharing(parts[number], latest)
        latest = parts[number] = fitters[number].run(start, steps, frozen=["log_alpha"]).parts
    for number, fitter in enumerate(fitters):
        report("fitting", (2 + number / len(channels)) / 3)
        parts[number] = fitter.run(_sharing(parts[number], latest), _LAST_STEPS, _SHARED).parts
    return parts


def _first_guess(statistics: TwinStatistics, bands: dict[str, tuple[float, float]]) -> list[Part]:
    parts = []
    for part in first_guess(statistics, 1, alpha=_ALPHA):
        for side, (low, high) in ({"": (0, 0.5)} if part.tones else bands).items():
            corners = np.array([low / _CROSSOVER_WIDTH, low, high, high * _CROSSOVER_WIDTH])
            points = np.union1d(part.points, np.outer([-1, 1], corners))
            points = points[(points >= part.points[0]) & (points <= part.points[-1])]
            outside = np.interp(np.abs(points), corners, [low > 0, 0, 0, 1])
            level_db = part.response.at(points) - _CROSSOVER_DEPTH_DB * outside
            parts.append(replace(part.guessing(Spectrum(points, level_db)), name=part.name + side))
    return parts


def _carried(fitted: Part, own: Part, excerpt: np.ndarray, channel: int) -> Part:
    """A part that was fitted to the first channel, as a first guess for another."""
    if fitted.tones:
        frequencies, amplitudes = fitted.tones
        ratios = transfer(excerpt[:, 0], excerpt[:, channel], frequencies)
        return replace(fitted, tones=Tones(frequencies, amplitudes * ratios))
    learnt = Spectrum(fitted.points, fitted.values["response_db"] - fitted.guess["response_db"])
    part = fitted.guessing(own.response)
    response_db = own.response.level_db + learnt.at(own.points)
    return replace(part, values={**part.values, "response_db": response_db})


def _sharing(parts: list[Part], others: list[Part]) -> list[Part]:
    return [
        replace(part, values={**part.values, **{key: other.values[key] for key in _SHARED}})
        for part, other in zip(parts, others, strict=True)
    ]


def _corrected(
    setting: Correlations,
    wanted: dict[str, Correlations],
    got: dict[str, Correlations],
    side: str,
    share: float,
) -> Correlations:
    """Filters that differ, and parts that overlap, make less of a coherence than is stated."""
    pairs = ~np.eye(len(setting.waveform), dtype=bool)
    # One share serves every pair, so it is set to lie midway. The low side sets the whole band too.
    heard = [side, ""] if side == "-low" else [side]
    misses = np.array([(wanted[band].log_power - got[band].log_power)[pairs] for band in heard])
    return Correlations(
        _valid(setting.waveform + share * (wanted[side].waveform - got[side].waveform)),
        _valid(setting.background + share * (wanted[side].background - got[side].background)),
        np.clip(setting.log_power + share * (misses.max() + misses.min()), 0, 1),
    )


def _valid(matrix: np.ndarray) -> np.ndarray:
    """A correlation matrix near `matrix`, with room for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    matrix = vectors * np.maximum(values, 0.01) @ vectors.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def _assemble(
    parts: list[list[Part]],
    settings: dict[str, Correlations],
    statistics: TwinStatistics,
    rate: float,
    ceiling: float | None,
) -> NoiseModel:
    models = {}
    for first, *others in zip(*parts, strict=True):
        array = {}
        if not first.tones:
            setting = next(value for side, value in settings.items() if first.name.endswith(side))
            coherence = _valid(setting.waveform if first.is_bursts else setting.background)
            array["coherence"] = (np.round((coherence + coherence.T) / 2, 3) + 0).tolist()
            array["shared_gain"] = array["shared_bursts"] = round(float(setting.log_power), 2)
        models[first.name] = first.model(rate, statistics.cycle_step, ceiling, others, **array)
    return as_twin(models, statistics, rate)
