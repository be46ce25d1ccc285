"""Noise that changes with time."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.base import BackgroundMeter, NoiseModel, Parts, check_nesting
from gsstream.noise.composite.scenario_engine import ScenarioEngine
from gsstream.noise.composite.scenario_steps import (
    MAX_STEPS,
    Setting,
    Timeline,
    checked_steps,
    seconds,
    settings_of,
)
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Engine, Sampling

_CHANGE_COST = 1e4  # as a `Cost`: the Python that a step runs
# Streams whose answers show the rate and the sample type at which a model is made.
_PROBES = (
    Sampling(0, np.dtype(float)),
    Sampling(0, np.dtype(complex)),
    Sampling(0, np.dtype(complex), center=0.0),
)


@dataclass(frozen=True, kw_only=True)
class ScenarioModel(NoiseModel):
    """Noise whose level, bursts or whole model change at stated times.

    Its background, against which an SNR is set, is that of its first step. Times are seconds, or
    text such as "4min".

    Parameters
    ----------
    parts : mapping or list of NoiseModel
        The models that it plays in turn, by name.
    steps : list of mappings
        Each has the time `at`, from 0, and sets any of `part`, `gain_db` and `burst_gain_db`. What
        it leaves out stays as it was. With the time `over`, gains ramp in dB and parts cross-fade.
    repeat : float, optional
        The time after which it begins again. Without it, the last step holds for ever.

    Examples
    --------
    >>> from gsstream import NoiseGenerator, load_model
    >>> steps = [{"at": 0}, {"at": "1s", "over": "2s", "gain_db": 20}]
    >>> model = ScenarioModel(parts=[load_model("gaussian")], steps=steps)
    >>> x = NoiseGenerator(model, seed=1, rate=8000).generate("4s")
    >>> round(x[-8000:].std() / x[:8000].std())
    10
    """

    kind: ClassVar[str] = "scenario"
    scale_parameters = ("parts",)
    makes_channels = plays_in_turn = True
    max_parts = MAX_STEPS

    parts: Parts
    steps: Sequence[Any]
    repeat: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", Parts(self.parts))
        if not self.parts:
            raise InputError("parts must hold at least one model")
        if self.repeat is not None:
            object.__setattr__(self, "repeat", seconds("repeat", self.repeat))
        object.__setattr__(self, "steps", checked_steps(self.steps, self.parts, self.repeat))
        check_nesting(self)
        # Refused now, and not hours into a run. Of several parts, some may have no bursts.
        gains = [setting.burst_gain_db for setting in self.settings]
        for extreme in {min(gains), max(gains)} - {0}:
            louder = [self.part_for(name, extreme) for name in self.parts]
            if all(map(operator.is_, louder, self.children)):
                raise InputError("burst_gain_db needs bursts, and no part of the scenario has any")

    @classmethod
    def from_sequence(
        cls, models: Iterable[tuple[float, NoiseModel]], *, over: Any = 0, repeat: Any = None
    ) -> Self:
        """The scenario that plays models one after another.

        Parameters
        ----------
        models : iterable of (float, NoiseModel)
            Each model with the second at which it begins, in order. The first time counts as 0.
        over : float or str
            How long each cross-fade lasts, or less if the next model comes sooner.
        repeat : float or str, optional
            The time after which it begins again.

        Examples
        --------
        >>> from gsstream import load_model
        >>> calm, rough = load_model("gaussian"), load_model("paper")
        >>> ScenarioModel.from_sequence([(60, calm), (120, rough)], over=1).to_dict()["steps"][1]
        {'at': 60.0, 'over': 1.0, 'part': '1'}
        """
        timed, fade = list(models), seconds("over", over)
        times = [at - timed[0][0] for at, _ in timed]
        ends = [*times[1:], np.inf if repeat is None else seconds("repeat", repeat)]
        names: dict[NoiseModel, str] = {}
        steps = [
            {"at": at, "over": min(fade, max(end - at, 0)), "part": name}
            for at, end, (_, model) in zip(times, ends, timed, strict=False)
            for name in [names.setdefault(model, str(len(names)))]
        ]
        parts = Parts({name: model for model, name in names.items()})
        return cls(parts=parts, steps=steps, repeat=repeat)

    @cached_property
    def settings(self) -> list[Setting]:
        """What holds once each step is complete."""
        return settings_of(self.steps, next(iter(self.parts)))

    def timeline(self, rate: float) -> Timeline:
        """The steps in a stream at `rate` Hz."""
        return Timeline(self.steps, self.settings, self.repeat, rate)

    def part_for(self, name: str, burst_gain_db: float) -> NoiseModel:
        """A part as it is played, before `gain_db`."""
        part = self.parts[name]
        return part.scaled_bursts(10 ** (burst_gain_db / 20)) if burst_gain_db else part

    def at_start(self) -> NoiseModel:
        first = self.settings[0]
        part = self.parts[first.part].at_start()
        return part.scaled(10 ** (first.gain_db / 20)) if first.gain_db else part

    @cached_property
    def _shares_source(self) -> bool:
        """Whether all parts describe one kind of recording, so that one resampler serves them."""
        sources = {tuple(map(part.source_sampling, _PROBES)) for part in self.children}
        return len(sources) == 1 and bool(sources.pop()[0].rate)

    def source_sampling(self, sampling: Sampling) -> Sampling:
        first = next(iter(self.parts.values()))
        return first.source_sampling(sampling) if self._shares_source else sampling

    @property
    def needs_rate(self) -> bool:
        return True

    def check_rate(self, rate: float | None) -> None:
        rate = self.source_sampling(Sampling(0, np.dtype(float), rate)).rate
        super().check_rate(rate)
        if rate and self.repeat and self.repeat * rate < 1:
            raise InputError(f"repeat is {self.repeat:g} s, less than one sample at {rate:g} Hz")

    @property
    def background_power(self) -> float:
        return self.at_start().background_power

    @property
    def background_meter(self) -> BackgroundMeter | None:
        return self.at_start().background_meter

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        return self.at_start().background_in_cells(edges, sampling)

    def during_burst(self) -> NoiseModel:
        return self.at_start().during_burst()

    @property
    def gsnr_power(self) -> float:
        return self.at_start().gsnr_power

    def gsnr_terms(self) -> list[tuple[float, float]]:
        return self.at_start().gsnr_terms()

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        dearest = Cost(*map(max, zip(*held, strict=True)))
        period = (self.repeat or np.inf) * (sampling.rate or 1.0)
        restarts = len(self.steps) * (dearest.at_start + _CHANGE_COST) / period
        return dearest.plus(1 + restarts)

    def make_engine(self, sampling: Sampling) -> Engine:
        return ScenarioEngine(self, sampling)
