"""The public classes. Each is a monitor of one channel with a single analyser."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gsstream.errors import InputError
from gsstream.estimation.result import Estimate
from gsstream.measure.recording import ChunkSource
from gsstream.measure.samples import as_stream_samples
from gsstream.measure.signals.rules import SignalRules
from gsstream.monitor import migrations
from gsstream.monitor import state as saved
from gsstream.monitor.alarm.detector import ChangeDetector
from gsstream.monitor.core import Monitor, warm_up
from gsstream.monitor.frames import FrontEnd
from gsstream.monitor.gs.analyser import GsAnalyser
from gsstream.monitor.measurements import Measurements
from gsstream.monitor.meter import Meter
from gsstream.monitor.twin import Twin, TwinAnalyser
from gsstream.noise.base import NoiseModel, model_from_table
from gsstream.quantities import Duration, as_band, as_count
from gsstream.validation import positive_number


class _Face:
    _monitor: Monitor

    @property
    def rate(self) -> float | None:
        """Samples a second."""
        return self._monitor.rate

    @rate.setter
    def rate(self, value: float | None) -> None:
        self._monitor.set_rate(_optional("rate", value))

    @property
    def half_life(self) -> float | None:
        """In samples. It can be set at any time; one under 1,024 acts as 1,024."""
        return self._monitor.front.half_life

    @half_life.setter
    def half_life(self, value: float | None) -> None:
        self._monitor.set_half_life(_optional("half_life", value))

    def update(self, samples: ArrayLike) -> None:
        """Take the next samples: one row, and either real throughout the stream or complex.

        NaN, infinity and digital silence are counted and left out.
        """
        self._monitor.update(as_stream_samples(samples))

    def gap(self, lost: int = 0) -> None:
        """Mark a break that nothing is measured across. `lost` is 0 if it is not known."""
        self._monitor.gap(as_count("lost", lost))

    def get_state(self) -> dict[str, Any]:
        """Everything that `set_state` needs to continue from here, as plain values and arrays."""
        return saved.encode(monitor=self._monitor)

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from a result of `get_state`, of this release or an earlier one.

        Its half-life is taken over. If it is damaged or has other settings, InputError is raised
        and nothing has changed.
        """
        restored = saved.decode(state, self._migrate)["monitor"]
        restored.check_matches(self._monitor)
        restored.rate, restored.live = self.rate, self._monitor.live
        restored.set_rules(self._monitor.signals.rules)
        self._monitor = restored

    def _migrate(self, state: dict[str, Any]) -> dict[str, Any]:
        raise NotImplementedError


class NoiseMeter(_Face):
    """Measures one channel of a stream, in constant memory and with no model of the noise.

    The results depend neither on how the stream is cut into buffers nor on when they are read.

    Parameters
    ----------
    rate : float, optional
        Samples a second. Without it there is no band and no mains cycle, times are in samples,
        and frequencies in cycles a sample.
    band : str or pair of float, optional
        Measure within these edges in Hz, such as "300:3.4k". They may be negative for complex
        samples.
    half_life : float, optional
        The number of samples after which a sample counts half as much. None never forgets.
    exclude, longest_burst, keep_signals
        What counts as a signal, as in `measure_noise`.

    Raises
    ------
    InputError
        If a setting is not valid. Whether a band suits the stream is checked when samples come.

    Examples
    --------
    >>> meter = NoiseMeter(rate=48_000, band="2k:4.4k")
    >>> for buffer in np.random.default_rng(1).normal(0, 0.1, (100, 4800)):
    ...     meter.update(buffer)
    >>> round(meter.measurements().total_dbfs)  # a tenth of the noise's −20 dBFS
    -30
    """

    def __init__(
        self,
        *,
        rate: float | None = None,
        band: Any = None,
        half_life: float | None = None,
        exclude: Any = None,
        longest_burst: Duration | None = None,
        keep_signals: bool = False,
    ) -> None:
        rate = _optional("rate", rate)
        meter = Meter(rate, None if band is None else list(as_band("band", band)))
        self._monitor = Monitor(FrontEnd(_optional("half_life", half_life)), rate, meters=[meter])
        self._monitor.set_rules(SignalRules.checked(exclude, longest_burst, keep_signals))

    def measurements(self) -> Measurements:
        """The figures from all the samples so far. Asking changes nothing."""
        return self._monitor.snapshot().measurements()[0]

    def snapshot(self) -> Self:
        """A copy that another thread may read while this meter goes on."""
        return copy.deepcopy(self)

    def _migrate(self, state: dict[str, Any]) -> dict[str, Any]:
        return migrations.noise_meter(state)


class OnlineEstimator(_Face):
    """Estimates the GS model of a stream in one pass and constant memory.

    The results depend neither on how the stream is cut into buffers nor on when `estimate` is
    called, unless `live` is set.

    Parameters
    ----------
    order : int, optional
        The length p of the correlation row, from 1 to 32. None has it chosen.
    method : {"ecf", "auto", "ml", "apd"}
        "auto" is the one for real channels: "ecf" while the noise is GS, and otherwise "apd", at
        an order of at most 3 and with hardly any refits. On GS noise "ecf" is the fastest and
        "ml" the most accurate. "apd" always fits the amplitudes, and is true to the tail.
    half_life : float, optional
        The number of samples after which a sample counts half as much. None never forgets.
    rate : float, optional
        Samples a second. With it, warnings give frequencies in hertz. It may be set at any time.
    live : bool
        Whether the input cannot wait. Fits then run in another thread, on at most half a core, and
        `update` returns at once. If over four million samples wait for them, the oldest count only
        towards amplitudes, bursts and alarms. It may be set at any time.
    exclude, longest_burst, keep_signals
        What counts as a signal, as in `measure_noise`.

    Raises
    ------
    InputError
        If a setting is not valid.

    Examples
    --------
    >>> estimator = OnlineEstimator(method="auto")
    >>> estimator.update(np.sqrt(2) * np.random.default_rng(1).standard_t(1.5, 20_000))
    >>> estimate = estimator.estimate()
    >>> print(f"{estimate.method} {estimate.model.alpha:.1f} {estimate.model.gamma_s:.1f}")
    ecf 1.5 1.0
    """

    def __init__(
        self,
        order: int | None = None,
        method: str = "ecf",
        half_life: float | None = None,
        *,
        rate: float | None = None,
        live: bool = False,
        exclude: Any = None,
        longest_burst: Duration | None = None,
        keep_signals: bool = False,
    ) -> None:
        front, gs = FrontEnd(_optional("half_life", half_life)), GsAnalyser.start(method, order)
        self._order, self._method = gs.order, method
        self._monitor = Monitor(front, _optional("rate", rate), ChangeDetector(), gs=gs, live=live)
        self._monitor.set_rules(SignalRules.checked(exclude, longest_burst, keep_signals))

    def reset(self) -> None:
        """Forget every sample, and keep the settings."""
        settings, rules = (self._order, self._method, self.half_life), self._monitor.signals.rules
        self._monitor = OnlineEstimator(*settings, rate=self.rate, live=self.live)._monitor
        self._monitor.set_rules(rules)

    def warm_up(self, dtype: DTypeLike = float) -> None:
        """Load the compiled code for this type of sample, which would hold up a live stream."""
        warm_up(np.dtype(dtype), gs=True)

    @property
    def order(self) -> int | None:
        """The order that was given, or None if it is chosen."""
        return self._order

    @property
    def method(self) -> str:
        """The method that was given. An estimate names the one that "auto" chose."""
        return self._method

    @property
    def live(self) -> bool:
        """Whether the input cannot wait."""
        return self._monitor.live

    @live.setter
    def live(self, value: bool) -> None:
        self._monitor.live = value

    @property
    def alarms(self) -> list[int]:
        """The sample indices of the most recent change alarms."""
        return list(self._monitor.alarms)

    @property
    def alarm_count(self) -> int:
        """The number of change alarms so far."""
        return self._monitor.alarm_count

    def update(self, x: ArrayLike) -> None:
        """Take the next samples: one row, real or complex. NaN and infinite ones are skipped."""
        samples, is_complex = as_stream_samples(x), self._monitor.front.is_complex
        if len(samples) and is_complex not in (None, np.iscomplexobj(samples)):
            kinds = ("real", "complex") if is_complex else ("complex", "real")
            raise InputError("{} samples cannot follow {} ones; call reset() first".format(*kinds))
        self._monitor.update(samples)

    def estimate(self) -> Estimate:
        """The estimate from all the samples so far. Asking changes nothing.

        Its `model` is None while the input is silent, constant or too short. It takes some tenths
        of a second, so for a live input, ask a `snapshot` in another thread.
        """
        return self._monitor.snapshot().estimate()

    def snapshot(self) -> Self:
        """A copy as of now, made in a few milliseconds, which another thread may use."""
        return copy.deepcopy(self)

    def exceedance(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising distances from the DC offset, and the share of the samples that exceed each."""
        return self._monitor.snapshot().exceedance()

    def _migrate(self, state: dict[str, Any]) -> dict[str, Any]:
        return migrations.online_estimator(state)


class OnlineTwin(_Face):
    """Keeps a twin of a stream up to date, from counts that fade, in constant memory.

    The twin is fitted again, beside the stream, whenever the levels have moved. After a change of
    the noise the past is dropped at once, if there is a half-life.

    Parameters
    ----------
    rate : float
        The sample rate in Hz.
    half_life : float, optional
        Samples after which the past counts half. Without it nothing is forgotten.
    live : bool
        Whether to go on while a fit runs. Otherwise `update` waits for it at a fixed sample, so
        that the same stream always gives the same twins.
    exclude, longest_burst, keep_signals
        What counts as a signal, as in `measure_noise`.
    """

    def __init__(
        self,
        rate: float,
        half_life: float | None = None,
        *,
        live: bool = False,
        exclude: Any = None,
        longest_burst: Duration | None = None,
        keep_signals: bool = False,
    ) -> None:
        front, rate = FrontEnd(_optional("half_life", half_life)), positive_number("rate", rate)
        self._monitor = Monitor(front, rate, ChangeDetector(), twin=TwinAnalyser(rate), live=live)
        self._monitor.set_rules(SignalRules.checked(exclude, longest_burst, keep_signals))
        self._built: tuple[Twin | None, NoiseModel | None] = None, None

    @property
    def model(self) -> NoiseModel | None:
        """The latest twin; None until there is one."""
        if (twin := self._monitor.latest_twin) is not self._built[0]:
            self._built = twin, model_from_table(twin.table) if twin else None
        return self._built[1]

    @property
    def index(self) -> int:
        """How many samples had been taken when the fit of `model` began."""
        return twin.index if (twin := self._monitor.latest_twin) else 0

    @staticmethod
    def warm_up(dtype: np.dtype) -> None:
        """Load the compiled code for this type of sample, which would hold up a live stream."""
        warm_up(np.dtype(dtype), twin=True)

    def finish(self) -> None:
        """At the end of the stream: wait until `model` is up to date with all of it."""
        self._monitor.finish_twin()

    def _migrate(self, state: dict[str, Any]) -> dict[str, Any]:
        assert self.rate
        parts = migrations.online_twin(state, self.rate, self.half_life)
        parts["monitor"].alarm = ChangeDetector()
        return parts


def measure_noise(
    samples: ArrayLike | ChunkSource,
    *,
    rate: float | None = None,
    band: Any = None,
    exclude: Any = None,
    longest_burst: Duration | None = None,
    keep_signals: bool = False,
) -> Measurements:
    """Measure the levels, spectra, bursts, APD, Vd and any mains cycle of one channel.

    Parameters
    ----------
    samples : array_like or callable
        Real or complex, with full scale ±1; NaN and infinite ones count as missing. For a
        recording larger than memory, a function that returns an iterable of arrays, in which
        None marks a gap.
    rate : float, optional
        Samples a second. Without it, times are in samples and frequencies in cycles a sample.
    band : str or pair of float, optional
        Measure within these edges in Hz, such as "300:3.4k", as a receiver would.
    exclude : str or pair of float, or a list of them, optional
        Bands in Hz that hold stations which are always on. They are bridged from their neighbours.
    longest_burst : int or str, optional
        An event that lasts longer than these samples, or a time such as "10ms", is a packet.
    keep_signals : bool
        Count as noise the transmissions that come and go in a part of the band.

    Returns
    -------
    Measurements
        The same as `gsstream monitor` reports at the end of these samples.

    Raises
    ------
    InputError
        If the samples are not numbers of one channel, or the band does not suit the rate.

    Examples
    --------
    >>> x = np.random.default_rng(1).normal(0, 0.01, 480_000)
    >>> x[::4800] = 0.5
    >>> found = measure_noise(x, rate=48_000)
    >>> round(found.background_dbfs), round(found.bursts.rate)
    (-40, 10)
    """
    meter = NoiseMeter(
        rate=rate,
        band=band,
        exclude=exclude,
        longest_burst=longest_burst,
        keep_signals=keep_signals,
    )
    for chunk in samples() if callable(samples) else [samples]:
        if chunk is None:
            meter.gap()
        else:
            meter.update(chunk)
    return meter.measurements()


def _optional(name: str, value: float | None) -> float | None:
    return None if value is None else positive_number(name, value)
