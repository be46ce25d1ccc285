"""The levels that receivers hear in a twin, and their slopes against each of its parameters."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from gsstream.estimation.twin.parts import RULES, Part
from gsstream.estimation.twin.spectra import hats
from gsstream.estimation.twin.statistics import PHASE_WINDOWS, TwinStatistics, symbols_by_phase
from gsstream.estimation.twin.tracing import PICKS, RING, pick_packets, pick_symbols, trace
from gsstream.estimation.twin.trains.part import TrainPart
from gsstream.measure.blanking import WINDOW, Suppressed, signal_loss_db, suppressed
from gsstream.measure.receivers import (
    BINS,
    PACKETS,
    WINDOWS,
    band_filters,
    count_powers,
    exceeded,
    packet_powers,
    symbol_powers,
)
from gsstream.noise.composite.convolution import Convolver
from gsstream.noise.composite.filter_design import minimum_phase_taps
from gsstream.noise.composite.slow_gain import GaussianProcesses
from gsstream.noise.engine import Sampling
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.kinds.pulse_shape import LEAD
from gsstream.noise.kinds.pulse_train import PulseTrainEngine

_GRID = 2048  # frequencies, on which a band's filter meets a part's response
# A gain with fewer independent values than this is given exactly normal ones, in the order of its
# own. By chance alone, a short simulation would be too loud or too quiet throughout.
_FEW_VALUES = 2000
_PHASE_THINNING = 4  # Levels by phase are many, and each has a slope that fewer picks show.
_NEPERS_A_DB = np.log(10) / 10  # of power


class Simulator:
    """`rows` are those of the statistics's `tables`, one after another."""

    def __init__(self, statistics: TwinStatistics, seed: int) -> None:
        self._seeds = np.random.default_rng(seed)
        self._is_complex, self._by_phase = statistics.is_complex, statistics.by_phase
        self._dtype = np.dtype(np.complex64 if statistics.is_complex else np.float32)
        tables = statistics.tables
        self.rows = np.concatenate([levels.rows for levels in tables])
        table = np.repeat(range(len(tables)), [len(levels.rows) for levels in tables])
        self._is_phased = table == 2
        self._amplitudes = np.flatnonzero(statistics.levels.amplitude_rows())
        self._suppressor = np.where(table == 1, self.rows["packet"] // len(PACKETS), -1)
        self._thresholds, self._cycle = statistics.thresholds, statistics.cycle_step
        # What stays the same from step to step
        self._tones: dict[str, np.ndarray] = {}
        self._members: dict[tuple[int, int], list[np.ndarray]] = {}
        self._hats: dict[bytes, np.ndarray] = {}
        self._places = np.empty(0)

    def run(self, parts: list[Part], length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's level in dB, its lost packets and its slopes, from `length` fresh samples."""
        draws = [
            _TrainDraw(part, Sampling(self.seed(), self._dtype, 1.0), length, self._cycle)
            if isinstance(part, TrainPart)
            else _Draw(part, self._white(part, length), self)
            for part in parts
        ]
        inputs = np.stack([draw.input for draw in draws])
        outputs, rings = inputs.copy(), np.zeros((len(parts), RING), np.float32)
        for part, output, ring in zip(parts, outputs, rings, strict=True):
            if isinstance(part, TrainPart):  # Its pulses have their spectrum already.
                ring[0] = 1
                continue
            taps = minimum_phase_taps(np.transpose(part.response), 1.0, self._is_complex)
            convolver = Convolver([taps], self._dtype)
            convolver.apply(output[None], np.zeros((1, convolver.tail_size)))
            ring[: len(taps)] = np.abs(taps[:RING] / np.abs(taps).max()) ** 2
        total, count = outputs.sum(axis=0), len(self.rows)
        level_db, lost = np.empty(count), np.empty(count)
        shares = np.empty((len(parts), count, PICKS), np.float32)
        times = np.empty((len(parts), count, PICKS), np.int64)
        picked = np.empty((count, PICKS), np.int64)
        plain = Suppressed(total, np.ones(length, np.float32), length)
        receivers = [(plain, window, -1) for window in WINDOWS]
        # What a suppressor leaves has a light tail, which half of the samples show well enough.
        behind = suppressed(total[: length // 2], self._thresholds)
        receivers += [(heard, WINDOW, number) for number, heard in enumerate(behind)]
        for heard, window, suppressor in receivers:
            here = (self.rows["window"] == window) & (self._suppressor == suppressor)
            for rows, *found in self._measure(symbol_powers(heard.samples, window), window, here):
                level_db[rows], lost[rows], picked[rows] = found
            level_db[here] += signal_loss_db(heard.passed, len(heard.samples))
            shares[:, here], times[:, here] = trace(
                *(outputs, inputs, rings, heard.samples, heard.slopes),
                band_filters(window, self._is_complex),
                *(self.rows["band"][here], picked[here] * max(window // 2, 1)),
            )
        # Parts that nearly cancel in a symbol have huge shares, which would only add scatter.
        shares = np.clip(shares, -1, 2) / np.maximum((picked >= 0).sum(axis=1), 1)[:, None]
        slopes = []
        for part, draw, share, time in zip(parts, draws, shares, times, strict=True):
            blocks = draw.slopes(share, time)
            blocks["response_db"] = self._band_slopes(part) * share.sum(axis=1).clip(0)[:, None]
            slopes += [blocks[key][:, : len(part.values[key])] for key in RULES]
        joined = np.hstack(slopes)
        for number, heard in enumerate(behind):
            joined[self._suppressor == number] += self._loss_slopes(number, heard, level_db, joined)
        return np.where(lost >= 1, level_db, np.nan), lost, joined

    def _loss_slopes(
        self, suppressor: int, heard: Suppressed, level_db: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Of the dB that a signal loses, which follow the amplitude curve at the threshold."""
        rows, threshold_db = self._amplitudes, 10 * np.log10(self._thresholds[suppressor])
        # Equal levels, as of clipped samples, are moved apart so that the curve has a slope.
        curve_db = level_db[rows] + 0.01 * np.arange(len(rows))
        weights = hats(curve_db, np.array([threshold_db]))[0]
        steepness = -weights @ np.gradient(np.log(self.rows["loss"][rows]), curve_db)
        odds = len(heard.samples) / max(heard.passed, len(heard.samples) / 4) - 1
        return 2 / _NEPERS_A_DB * odds * min(steepness, 1) * (weights @ slopes[rows])

    def _measure(
        self, symbols: np.ndarray, window: int, here: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Groups of the rows `here`, with their levels, lost packets, and symbols at them."""
        packets = self.rows["packet"] % len(PACKETS)
        for number, powers in enumerate(packet_powers(symbols)):
            rows = np.flatnonzero(here & ~self._is_phased & (packets == number))
            level_db, lost, picks = _levels_and_picks(powers, self.rows[rows])
            bands = self.rows["band"][rows]
            yield rows, level_db, lost, pick_symbols(symbols, bands, picks, *PACKETS[number])
        if self._by_phase and window in PHASE_WINDOWS and self._is_phased.any():
            if (key := (window, symbols.shape[1])) not in self._members:
                phase = np.arange((symbols.shape[1] + 1) * window) * self._by_phase.cycle
                self._members[key] = symbols_by_phase(symbols, window, phase, self._by_phase.points)
            for number, members in enumerate(self._members[key]):
                rows = np.flatnonzero(here & self._is_phased & (self.rows["packet"] == number))
                level_db, lost, picks = _levels_and_picks(symbols.take(members, 1), self.rows[rows])
                picks[:, np.arange(PICKS) % _PHASE_THINNING > 0] = -1
                yield rows, level_db, lost, np.append(members, -1)[picks]

    def _white(self, part: Part, length: int) -> np.ndarray:
        if len(known := self._tones.get(part.name, ())) >= length:
            return np.asarray(known[:length])
        noise = NoiseGenerator(part.source(1.0), seed=self.seed(), dtype=self._dtype, rate=1.0)
        white = noise.generate(length)
        if part.tones:
            self._tones[part.name] = white
        return white

    def _band_slopes(self, part: Part) -> np.ndarray:
        """How the part's power in each row's band follows each point of its response."""
        frequencies = _frequencies(self._is_complex)
        if (key := part.points.tobytes()) not in self._hats:
            self._hats[key] = hats(part.points, frequencies).astype(np.float32)
        level_db = part.response.at(frequencies)
        power = np.exp(_NEPERS_A_DB * (level_db - level_db.max()), dtype=np.float32)
        slopes = np.empty((len(self.rows), len(part.points)))
        for window in WINDOWS:
            heard, here = (
                _band_gains(window, self._is_complex) * power,
                self.rows["window"] == window,
            )
            by_band = heard @ self._hats[key] / heard.sum(axis=1, keepdims=True)
            slopes[here] = by_band[self.rows["band"][here]]
        return slopes

    def seed(self) -> int:
        return int(self._seeds.integers(1 << 63))

    def places(self, length: int) -> np.ndarray:
        """Where in a profile each sample lies, counted in its points."""
        assert self._by_phase
        if len(self._places) < length:
            self._places = np.arange(length) * self._by_phase.cycle % 1 * self._by_phase.points
        return self._places[:length]


class _Draw:
    """What goes into one part's filter, as `modulated` makes it, with all that made it."""

    def __init__(self, part: Part, white: np.ndarray, simulator: Simulator) -> None:
        self._part, self._white, length = part, white, len(white)
        self._terms: list[tuple[np.ndarray, int]] = []  # in dB, each on a grid of 2^shift samples
        gain_db, self._shift = np.zeros(1, np.float32), length.bit_length() - 1
        for time_constant, deviation in sorted(
            zip(part.time_constants, part.deviation_db, strict=True), reverse=True
        ):
            process = GaussianProcesses(simulator.seed())
            process.set_time_constants([time_constant])
            term = np.zeros(length >> (shift := int(process.shifts[0])))
            process.add(term, np.array([deviation]), 0, shift)
            if length < _FEW_VALUES * time_constant:
                term[np.argsort(term)] = deviation * _normal_scores(len(term))
            self._terms.insert(0, (term, shift))
            gain_db = gain_db.repeat(1 << (self._shift - shift)) + term.astype(np.float32)
            self._shift = shift
        if len(profile := part.values["profile_db"]):
            self._places = simulator.places(length)
            ends = np.append(profile, profile[0])
            cyclic_db = np.interp(self._places, np.arange(len(ends)), ends).astype(np.float32)
            gain_db, self._shift = gain_db.repeat(1 << self._shift) + cyclic_db, 0
        has_gain = len(self._terms) or len(profile)
        self._inverse_ceiling = has_gain and 10 ** (-float(part.values["ceiling_db"][0]) / 10)
        inverse = np.exp(np.float32(-_NEPERS_A_DB) * gain_db) + np.float32(self._inverse_ceiling)
        self._amplitude = 1 / np.sqrt(inverse)
        self.input = white * self._amplitude.repeat(1 << self._shift)

    def slopes(self, shares: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """Of each row against the parameters of gain and source, from its shares at `times`."""
        values, count = self._part.values, len(shares)
        limited = self._amplitude[times >> self._shift] ** 2 * self._inverse_ceiling
        free = shares * (1 - limited)
        by_term = [(free * term[times >> shift]).sum(axis=1) for term, shift in self._terms]
        slopes = dict.fromkeys(RULES, np.empty((count, 0)))
        slopes["ceiling_db"] = (shares * limited).sum(axis=1)[:, None]
        slopes["log_deviation"] = np.reshape(by_term, (-1, count)).T
        if len(values["log_alpha"]):
            # A Student variable's square is α(e^(2E/α) - 1), for an exponential E that stays fixed.
            # That is exact for complex noise, and near enough for real.
            v = np.abs(self._white[times]).astype(float) ** 2 / np.exp(values["log_alpha"]) + 1e-9
            by_alpha = (1 - (1 + v) * np.log1p(v) / v) / _NEPERS_A_DB
            slopes["log_alpha"] = (shares * by_alpha).sum(axis=1)[:, None]
        if points := len(values["profile_db"]):
            below, beyond = np.divmod(self._places[times], 1)
            by_point, rows = np.zeros((count, points)), np.arange(count)[:, None]
            for n, weight in enumerate((1 - beyond, beyond)):
                np.add.at(by_point, (rows, (below.astype(int) + n) % points), free * weight)
            slopes["profile_db"] = by_point
        return slopes


class _TrainDraw:
    """The pulses of a train, with the level that each was given."""

    def __init__(
        self, part: TrainPart, sampling: Sampling, length: int, cycle: float | None
    ) -> None:
        self._model = part.model(1.0, cycle)
        engine, self.input = PulseTrainEngine(self._model, sampling), sampling.empty(length)
        engine.fill(self.input, 0)
        batches = engine.batches(0, length)
        self._starts = np.concatenate([batch.origin + batch.starts for batch in batches])
        self._spread_db = np.concatenate([batch.spread_db for batch in batches])

    def slopes(self, shares: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """As for `_Draw`. A sample is put down to the last pulse that was rising before it."""
        latest = np.searchsorted(self._starts + LEAD / 2 * self._model.width, times) - 1
        spread_db, ceiling_db = self._spread_db[latest], self._model.ceiling_db
        limited = 0 if ceiling_db is None else 1 / (1 + 10 ** ((ceiling_db - spread_db) / 10))
        slopes = dict.fromkeys(RULES, np.empty((len(shares), 0)))
        slopes["ceiling_db"] = (shares * limited).sum(axis=1)[:, None]
        slopes["log_deviation"] = (shares * (1 - limited) * spread_db).sum(axis=1)[:, None]
        return slopes


def _levels_and_picks(powers: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    counts, bands = np.zeros((len(powers), BINS)), np.ascontiguousarray(rows["band"])
    count_powers(powers, counts)
    level_db, lost = exceeded(counts, bands, rows["loss"])
    return level_db, lost, pick_packets(powers, counts, bands, lost)


@cache
def _normal_scores(count: int) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri((np.arange(count) + 0.5) / count)


def _frequencies(is_complex: bool) -> np.ndarray:
    return np.fft.fftfreq(_GRID) if is_complex else np.fft.rfftfreq(_GRID)


@cache
def _band_gains(window: int, is_complex: bool) -> np.ndarray:
    """The power gain of each band's filter at `_frequencies`."""
    gains = np.abs(np.fft.ifft(band_filters(window, is_complex), _GRID, norm="forward")) ** 2
    half = np.arange(_GRID // 2 + 1)
    return (gains if is_complex else gains[:, half] + gains[:, -half]).astype(np.float32)
