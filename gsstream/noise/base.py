"""What every noise model offers, and the registry of kinds."""

import dataclasses
import functools
import math
import re
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.adapters.conversion import Conversion
from gsstream.noise.cost import Cost
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.parameters import BURST_GAIN_DB_RANGE, check_ranges, number_within
from gsstream.noise.tables import DEFAULT_KIND as DEFAULT_KIND
from gsstream.noise.tables import (
    MAX_DEPTH,
    MAX_MODELS,
    TableReader,
    by_name,
    plain,
    summarised,
    values_of,
)
from gsstream.plugins import Registry

KINDS: Registry[type["NoiseModel"]] = Registry(
    "kind",
    "gsstream.kinds",
    {
        "gs": "gsstream.noise.gs.model:GSModel",
        "gaussian": "gsstream.noise.kinds.gaussian:GaussianModel",
        "sas": "gsstream.noise.kinds.stable:StableModel",
        "asgn": "gsstream.noise.kinds.stable:SubGaussianModel",
        "class-a": "gsstream.noise.kinds.switching:ClassAModel",
        "markov-gaussian": "gsstream.noise.kinds.switching:MarkovGaussianModel",
        "markov-middleton": "gsstream.noise.kinds.switching:MarkovMiddletonModel",
        "poisson-cluster": "gsstream.noise.kinds.cluster:PoissonClusterModel",
        "markov": "gsstream.noise.kinds.markov:MarkovModel",
        "sum": "gsstream.noise.composite.sum:SumModel",
        "filtered": "gsstream.noise.composite.filtered:FilteredModel",
        "modulated": "gsstream.noise.composite.modulated:ModulatedModel",
        "array": "gsstream.noise.composite.array:ArrayModel",
        "scenario": "gsstream.noise.composite.scenario:ScenarioModel",
        "extended": "gsstream.noise.composite.extended:ExtendedModel",
        "tones": "gsstream.noise.kinds.tones:TonesModel",
        "pulses": "gsstream.noise.kinds.pulses:PulsesModel",
        "pulse-train": "gsstream.noise.kinds.pulse_train:PulseTrainModel",
        "katayama": "gsstream.noise.kinds.katayama:KatayamaModel",
        "recording": "gsstream.noise.kinds.recording.model:RecordingModel",
    },
)
Lookup = Callable[[str], "NoiseModel"]
M = TypeVar("M", bound="NoiseModel")
Band = tuple[float, float]
BackgroundMeter = Callable[["NoiseModel", Sampling, Band | None, float], float]


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoiseModel(ABC):
    """One kind of noise: frozen parameters that validate themselves, an engine, and a way to fit.

    A kind is a frozen, keyword-only dataclass. A field annotated `NoiseModel` holds another model,
    and one annotated `Parts` holds several by name. Scales are per rail: I and Q of complex noise
    each have the law of the real noise.

    Attributes
    ----------
    kind : str
        The name under which the class is registered.
    scale_parameters : tuple of str
        The parameters that grow in proportion when the noise is amplified.
    burst_parameters : tuple of str
        Those of them that grow when only the bursts are amplified; see `scaled_bursts`.
    file_parameters : tuple of str
        The parameters that name a file, which no message may set; see `model_from_table`.
    search_ranges : mapping or None
        For `fit --kind` and `compare`: the lowest and highest value of each argument of
        `from_search`, which is searched on a log scale. None if the kind cannot be fitted.
    makes_channels : bool
        Whether its engine fills all of `Sampling.channels` itself. If not, each channel gets an
        independent engine.
    shares_bursts : bool
        Whether those channels burst together. `Sampling.shared_bursts` is then met by mixing them
        in time with independent ones, which the engine need not know of.
    plays_in_turn : bool
        Whether it plays its parts one after another, and not all at once.
    max_parts : int
        How many parts it may hold.
    """

    kind: ClassVar[str]
    scale_parameters: ClassVar[tuple[str, ...]]
    burst_parameters: ClassVar[tuple[str, ...]] = ()
    file_parameters: ClassVar[tuple[str, ...]] = ()
    search_ranges: ClassVar[Mapping[str, tuple[float, float]] | None] = None
    makes_channels: ClassVar[bool] = False
    shares_bursts: ClassVar[bool] = False
    plays_in_turn: ClassVar[bool] = False
    max_parts: ClassVar[int] = MAX_MODELS

    @property
    @abstractmethod
    def background_power(self) -> float:
        """Power per rail of the noise between bursts: the denominator of the SNR."""

    def background_in_band(
        self,
        low: float | None,
        high: float | None,
        rate: float | None,
        is_complex: bool,
        *,
        center: float | None = None,
        channels: int = 1,
    ) -> float:
        """The power per rail of the background within a band of a stream.

        For a twin, a recording or a model that holds one, it is what the monitor would measure.

        Parameters
        ----------
        low, high : float or None
            The band in Hz; None is the edge of the stream's own band. That runs from 0 to half the
            rate for real samples, and from minus to plus half the rate for complex ones.
        rate : float or None
            The stream's sample rate in Hz. The whole band of a white model needs none.
        is_complex : bool
            Whether the stream is complex.
        center, channels
            As for `NoiseGenerator`. The result is the mean over the channels.

        Raises
        ------
        InputError
            If `low` is above `high`, or the model needs a rate and has none.

        Examples
        --------
        >>> from gsstream import load_model
        >>> load_model("paper").background_in_band(1000, 2000, 8000, False)
        2.0
        """
        if (start := self.at_start()) is not self:
            rate = rate or self.source_sampling(Sampling(0, np.dtype(float))).rate
            return start.background_in_band(
                low, high, rate, is_complex, center=center, channels=channels
            )
        if rate is None:
            self.check_rate(rate)
            if low is not None or high is not None:
                raise InputError("a band in Hz needs a sample rate; give rate, or --rate")
        dtype = np.dtype(complex if is_complex else float)
        sampling = Sampling(0, dtype, rate, channels=channels, center=center)
        sampling = dataclasses.replace(sampling, rate=rate or self.source_sampling(sampling).rate)
        lowest, highest = sampling.band
        if low is not None and high is not None and low > high:
            raise InputError(f"a band must run upwards, not from {low:g} to {high:g} Hz")
        edges = np.clip(
            [lowest if low is None else low, highest if high is None else high], lowest, highest
        )
        nominal = float(self.background_in_cells(edges, sampling).mean())
        if not (nominal and (meter := self.background_meter)):
            return nominal
        band = None if low is None and high is None else (float(edges[0]), float(edges[1]))
        return meter(self, sampling, band, nominal)

    @property
    def background_meter(self) -> BackgroundMeter | None:
        """The function that measures its background, or None if its parameters give that."""
        return next(filter(None, (child.background_meter for child in self.children)), None)

    def loop_length(self, sampling: Sampling) -> float:
        """The period of the longest recording that it plays, in samples of the stream, or 0."""
        own = self.source_sampling(sampling)
        longest = max((child.loop_length(own) for child in self.children), default=0)
        return longest * (sampling.rate / own.rate if sampling.rate and own.rate else 1)

    def background_in_cells(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        """`background_spectrum` in any stream: what a kind asks of the models that it holds."""
        if edges[0] == edges[-1]:
            return np.zeros(len(edges) - 1)
        own = self.source_sampling(sampling)
        if conversion := Conversion.between(own, sampling):
            return conversion.background(edges, self.background_in_cells)
        return self.background_spectrum(edges, own)

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        """The nominal background per rail between rising `edges`, in Hz within `sampling.band`.

        A kind whose background is not white overrides this. It may give a row for each channel.
        """
        lowest, highest = sampling.band
        return self.background_power * (np.diff(edges) / (highest - lowest))

    @abstractmethod
    def make_engine(self, sampling: Sampling) -> Engine:
        """A sampler of this model."""

    def cost(self, sampling: Sampling, held: list[Cost]) -> Cost:
        """The work of its engine in its own stream, given that of each of its `children` there.

        A kind overrides this if it is far slower than white noise, or does not run each child once
        for each sample. A change of rate is counted for it.
        """
        return Cost.total(held).plus(1 if held else 2)

    def silenced(self) -> "NoiseModel | None":
        """A silent model of this kind, if its engine can change to and from one without a click.

        A sum uses it when the part is removed from a running stream, or added to one.
        """
        return None

    def during_burst(self) -> "NoiseModel":
        """A model whose background is this noise while a burst is on.

        It sets the level of noise that has no background. Only a kind that can be silent between
        its bursts overrides it.
        """
        return with_children(self, lambda child: child.during_burst())

    def at_start(self) -> "NoiseModel":
        """The stationary model that it begins as, which sets its level: itself, or a scenario's."""
        return with_children(self, lambda child: child.at_start())

    @classmethod
    def from_search(cls, **values: Any) -> Self:
        """The model at one point of `search_ranges`, at any scale; the search sets that itself.

        A kind with a `correlation` parameter is given a value for it too.
        """
        return cls(**dict.fromkeys(cls.scale_parameters, 1.0) | values)

    @property
    def needs_rate(self) -> bool:
        """Whether it states times or frequencies, so that its samples depend on the sample rate."""
        return any(child.needs_rate for child in self.children)

    @property
    def channels(self) -> int | None:
        """How many channels it describes one by one, or None if it serves any number."""
        return min(filter(None, (child.channels for child in self.children)), default=None)

    def check_rate(self, rate: float | None) -> None:
        """Raise InputError if this model cannot be generated at `rate` Hz."""
        for child in self.children:
            child.check_rate(rate)
        if rate is None and self.needs_rate:
            raise InputError(f"this {self.kind} model needs a sample rate; give rate, or --rate")

    def check_sampling(self, sampling: Sampling) -> None:  # noqa: B027
        """Raise InputError if this model, apart from those it holds, does not suit the stream."""

    def source_sampling(self, sampling: Sampling) -> Sampling:
        """The stream that its engine makes when `sampling` is asked for.

        A kind that describes a recording gives that recording's rate and type, and no centre. Its
        samples are then resampled and shifted for it.
        """
        return sampling

    def held_sampling(self, sampling: Sampling) -> Sampling:
        """The stream that it asks of the models that it holds, if its own is `sampling`."""
        return sampling

    @property
    def states_source_rate(self) -> bool:
        """Whether it, or a model inside it, is converted to the rate of any stream."""
        own = self.source_sampling(Sampling(0, np.dtype(complex)))
        return bool(own.rate) or any(child.states_source_rate for child in self.children)

    def check_ranges(self, **ranges: tuple[float, float]) -> None:
        """For `__post_init__`: refuse a parameter outside its (low, high), and make it a float."""
        check_ranges(self, **ranges)

    def scaled(self, factor: float) -> Self:
        """The model of this noise multiplied by `factor`.

        Parameters
        ----------
        factor : float
            A positive gain on the amplitude: 10 makes the noise 20 dB louder.
        """
        changes = {name: _scaled(getattr(self, name), factor) for name in self.scale_parameters}
        return dataclasses.replace(self, **changes)

    def scaled_bursts(self, factor: float) -> Self:
        """Like `scaled`, for the bursts alone. A model without bursts returns itself.

        A kind overrides it if `burst_parameters` cannot say which parameters to scale.
        """
        changes = {name: _scaled(getattr(self, name), factor) for name in self.burst_parameters}
        model = with_children(self, lambda child: child.scaled_bursts(factor))
        return dataclasses.replace(model, **changes) if changes else model

    def with_burst_gain(self, gain_db: float) -> Self:
        """The model with louder bursts on the same steady noise.

        Parameters
        ----------
        gain_db : float
            The gain of the bursts, within ±120 dB.

        Raises
        ------
        InputError
            If the model has no bursts that can be told from the rest.

        Examples
        --------
        >>> from gsstream import load_model
        >>> load_model("paper").with_burst_gain(20).summary()
        'alpha=1.2 gamma_g=2 gamma_s=20 rho=0.5 order=5'
        """
        if not (gain_db := number_within("burst_gain_db", gain_db, BURST_GAIN_DB_RANGE)):
            return self
        if (louder := self.scaled_bursts(10 ** (gain_db / 20))) is self:
            raise InputError(
                f"burst_gain_db needs bursts, and this {self.kind} model has none; "
                "tones and Gaussian noise count as steady, also under a gain that varies"
            )
        return louder

    @property
    def gsnr_power(self) -> float:
        """The denominator of the GSNR, per rail."""
        raise InputError(f"GSNR is not defined for {self.kind} noise; use the SNR")

    def gsnr_terms(self) -> list[tuple[float, float]]:
        """`gsnr_power` after a gain g is a sum of terms c·gᵉ. These are their pairs (log c, e)."""
        power = self.gsnr_power
        return [(math.log(power), math.log2(self.scaled(2).gsnr_power / power))]

    @property
    def children(self) -> list["NoiseModel"]:
        """The models that this one holds directly."""
        found: list[NoiseModel] = []
        for name in self.nested_fields():
            held = getattr(self, name)
            found += held.values() if type(held) is Parts else [held]
        return found

    @classmethod
    def parameter_names(cls) -> tuple[str, ...]:
        """The names of this kind's parameters, in the order of its fields."""
        return tuple(field.name for field in dataclasses.fields(cls) if field.init)

    @classmethod
    @functools.cache
    def nested_fields(cls) -> dict[str, type]:
        """The parameters that hold models, each with `NoiseModel` or `Parts`."""
        hints = typing.get_type_hints(cls)
        return {name: hint for name, hint in hints.items() if hint in (NoiseModel, Parts)}

    @classmethod
    def from_dict(cls, parameters: Mapping[str, Any]) -> Self:
        """The model of this kind that `to_dict` describes. A bad parameter raises InputError."""
        return TableReader(KINDS, folder=Path()).changed(cls, {}, parameters)

    def to_dict(self) -> dict[str, Any]:
        """The parameters that are set, as plain numbers, lists and tables."""
        return {name: plain(value) for name, value in values_of(self).items() if value is not None}

    def summary(self) -> str:
        """The parameters on one line, rounded. Lists and nested models are only named."""
        return " ".join(
            summarised(name, value) for name, value in values_of(self).items() if value is not None
        )

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some parameters changed. Dotted keys reach into nested models.

        Parameters
        ----------
        **changes
            The new values, as in `alpha=1.5` or `**{"parts.bursts.alpha": 1.5}`.

        Raises
        ------
        InputError
            If a name is unknown, or a value is out of range.
        """
        return TableReader(KINDS, folder=Path()).changed(type(self), values_of(self), changes)


class Parts(Mapping[str, NoiseModel]):
    """Models by name, frozen. Those of a list are named "0", "1" and so on."""

    def __init__(self, models: Mapping[str, NoiseModel] | Iterable[NoiseModel]) -> None:
        self._models = dict(by_name(models))
        for name, model in self._models.items():
            if not isinstance(name, str) or not re.fullmatch(r"[\w-]{1,64}", name):
                raise InputError(f"a part's name is letters, digits, _ and -, not {name!r:.80}")
            if not isinstance(model, NoiseModel):
                raise InputError(f"part {name!r} must be a noise model, not {model!r:.80}")

    def __getitem__(self, name: str) -> NoiseModel:
        return self._models[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __hash__(self) -> int:
        return hash(frozenset(self._models.items()))

    def __repr__(self) -> str:
        return repr(self._models)


def with_children(model: M, change: Callable[[NoiseModel], NoiseModel]) -> M:
    """A copy with each model that it holds changed, or itself if all stay the same objects."""
    held: dict[str, Any] = {}
    for name in model.nested_fields():
        if isinstance(value := getattr(model, name), Parts):
            parts = {key: change(part) for key, part in value.items()}
            if any(parts[key] is not part for key, part in value.items()):
                held[name] = Parts(parts)
        elif (changed := change(value)) is not value:
            held[name] = changed
    return dataclasses.replace(model, **held) if held else model


def check_nesting(model: NoiseModel) -> None:
    """For the `__post_init__` of a kind that holds other models."""
    if not all(isinstance(held, NoiseModel) for held in model.children):
        raise InputError(f"a {model.kind} model can hold only noise models")
    if model.plays_in_turn and len(model.children) > model.max_parts:
        raise InputError(f"a {model.kind} model may hold at most {model.max_parts:,} parts")
    count, depth = _extent(model)
    if count > MAX_MODELS:
        raise InputError(f"a model may consist of at most {MAX_MODELS} models")
    if depth > MAX_DEPTH:
        raise InputError(f"models may be nested at most {MAX_DEPTH} deep")


def _extent(model: NoiseModel) -> tuple[int, int]:
    """How many models play at once, and how deep they are nested."""
    if not (children := model.children):
        return 1, 1
    counts, depths = zip(*map(_extent, children), strict=True)
    return 1 + (max(counts) if model.plays_in_turn else sum(counts)), 1 + max(depths)


def model_to_table(model: NoiseModel) -> dict[str, Any]:
    """The kind and the parameters as plain values, from which `model_from_table` builds it."""
    # That of a long scenario takes tens of megabytes, and every checkpoint needs it. So its inner
    # values are shared, and must not be changed.
    if len(model.children) > MAX_MODELS:
        if "_table" not in vars(model):
            vars(model)["_table"] = plain(model)
        return dict(vars(model)["_table"])
    return plain(model)


def model_from_table(
    table: Mapping[str, Any],
    base: NoiseModel | None = None,
    lookup: Lookup | None = None,
    other_names: Iterable[str] = (),
    folder: Path | None = None,
) -> NoiseModel:
    """The model that a table describes, or that it makes of `base`.

    At every level of nesting, a `model` key gives the model to start from, another `kind` starts
    afresh, and the other keys set parameters. `lookup` finds the models that are given by name.
    Keys in `other_names` are left to the caller.

    The files that parameters name count from `folder`. Without a folder the table can name no
    file, at any depth, though `base` keeps its own. Give one only for a table that this machine's
    user wrote or this process made: never for one that arrived on a socket.

    Parameters
    ----------
    table : mapping
        The keys, as a model file has them.
    base : NoiseModel, optional
        The model to change. Without it the table must give every parameter that has no default.
    lookup, other_names, folder : optional
        As described above.

    Raises
    ------
    InputError
        If a key is unknown, or a parameter is missing or out of range.

    Examples
    --------
    >>> model_from_table({"kind": "sas", "alpha": 1.5, "gamma": 2})
    StableModel(alpha=1.5, gamma=2.0)
    """
    if not isinstance(table, Mapping):
        raise InputError(f"a model must be a table of parameters, not {type(table).__name__}")
    return TableReader(KINDS, lookup, folder).build(table, base, tuple(other_names))


def _scaled(value: Any, factor: float) -> Any:
    if value is None:
        return None
    if isinstance(value, NoiseModel):
        return value.scaled(factor)
    if isinstance(value, Parts):
        return Parts({name: part.scaled(factor) for name, part in value.items()})
    return tuple(item * factor for item in value) if isinstance(value, tuple) else value * factor
