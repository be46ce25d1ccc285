"""What every noise model offers, the registry of kinds, and models as plain tables."""

import dataclasses
import functools
import math
import os
import re
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from gsstream.errors import InputError
from gsstream.noise.adapters.conversion import Conversion
from gsstream.noise.engine import Engine, Sampling
from gsstream.noise.parameters import check_ranges
from gsstream.plugins import Registry
from gsstream.validation import check_keys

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
        "tones": "gsstream.noise.kinds.tones:TonesModel",
        "pulses": "gsstream.noise.kinds.pulses:PulsesModel",
        "katayama": "gsstream.noise.kinds.katayama:KatayamaModel",
        "recording": "gsstream.noise.kinds.recording.model:RecordingModel",
    },
)
DEFAULT_KIND = "gs"
# A model travels in message headers, whose nesting and size are limited.
MAX_DEPTH, MAX_MODELS = 6, 64

Lookup = Callable[[str], "NoiseModel"]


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
    """

    kind: ClassVar[str]
    scale_parameters: ClassVar[tuple[str, ...]]
    file_parameters: ClassVar[tuple[str, ...]] = ()
    search_ranges: ClassVar[Mapping[str, tuple[float, float]] | None] = None
    makes_channels: ClassVar[bool] = False
    shares_bursts: ClassVar[bool] = False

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
        return float(self.background_in_cells(edges, sampling).mean())

    def background_in_cells(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        """`background_spectrum` in any stream: what a kind asks of the models that it holds.

        Parameters
        ----------
        edges : ndarray
            Rising frequencies in Hz.
        sampling : Sampling
            The stream.
        """
        if edges[0] == edges[-1]:
            return np.zeros(len(edges) - 1)
        own = self.source_sampling(sampling)
        if conversion := Conversion.between(own, sampling):
            return conversion.background(edges, self.background_in_cells)
        return self.background_spectrum(edges, own)

    def background_spectrum(self, edges: np.ndarray, sampling: Sampling) -> np.ndarray:
        """The background power per rail between rising `edges`, in Hz within `sampling.band`.

        A kind whose background is not white overrides this. It may give a row for each channel.

        Parameters
        ----------
        edges : ndarray
            Rising frequencies in Hz.
        sampling : Sampling
            The stream.
        """
        lowest, highest = sampling.band
        return self.background_power * (np.diff(edges) / (highest - lowest))

    @abstractmethod
    def make_engine(self, sampling: Sampling) -> Engine:
        """A sampler of this model.

        Parameters
        ----------
        sampling : Sampling
            The stream's seed, sample type, rate and channels.
        """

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
        held: dict[str, Any] = {}
        for name in _nested_fields(type(self)):
            if isinstance(value := getattr(self, name), Parts):
                held[name] = Parts({key: part.during_burst() for key, part in value.items()})
            else:
                held[name] = value.during_burst()
        return dataclasses.replace(self, **held)

    @classmethod
    def from_search(cls, **values: Any) -> Self:
        """The model at one point of `search_ranges`, at any scale; the search sets that itself.

        A kind with a `correlation` parameter is given a value for it too.

        Parameters
        ----------
        **values
            One for each key of `search_ranges`.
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
        """Raise InputError if this model cannot be generated at `rate` Hz.

        Parameters
        ----------
        rate : float or None
            The sample rate in Hz, or None if it is not known.
        """
        for child in self.children:
            child.check_rate(rate)
        if rate is None and self.needs_rate:
            raise InputError(f"this {self.kind} model needs a sample rate; give rate, or --rate")

    def check_sampling(self, sampling: Sampling) -> None:  # noqa: B027
        """Raise InputError if this model, apart from those it holds, does not suit the stream.

        Parameters
        ----------
        sampling : Sampling
            The stream's seed, sample type, rate and channels.
        """

    def source_sampling(self, sampling: Sampling) -> Sampling:
        """The stream that its engine makes when `sampling` is asked for.

        A kind that describes a recording gives that recording's rate and type, and no centre. Its
        samples are then resampled and shifted for it.

        Parameters
        ----------
        sampling : Sampling
            The stream's seed, sample type, rate and channels.
        """
        return sampling

    @property
    def states_source_rate(self) -> bool:
        """Whether it, or a model inside it, is converted to the rate of any stream."""
        own = self.source_sampling(Sampling(0, np.dtype(complex)))
        return bool(own.rate) or any(child.states_source_rate for child in self.children)

    def check_ranges(self, **ranges: tuple[float, float]) -> None:
        """For `__post_init__`: refuse a parameter outside its closed range, and make it a float.

        Parameters
        ----------
        **ranges : (float, float)
            The lowest and highest value of each parameter, by its name.
        """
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
        held = (getattr(self, name) for name in _nested_fields(type(self)))
        return [model for v in held for model in (v.values() if isinstance(v, Parts) else [v])]

    @classmethod
    def parameter_names(cls) -> tuple[str, ...]:
        """The names of this kind's parameters, in the order of its fields."""
        return tuple(field.name for field in dataclasses.fields(cls) if field.init)

    @classmethod
    def from_dict(cls, parameters: Mapping[str, Any]) -> Self:
        """The model of this kind that `to_dict` describes. A bad parameter raises InputError.

        Parameters
        ----------
        parameters : mapping
            Plain values by name.
        """
        return _Builder(folder=Path()).construct(cls, {}, _split_dotted(parameters))

    def to_dict(self) -> dict[str, Any]:
        """The parameters that are set, as plain numbers, lists and tables."""
        return {name: _plain(value) for name, value in _values(self).items() if value is not None}

    def summary(self) -> str:
        """The parameters on one line, rounded. Lists and nested models are only named."""
        return " ".join(
            _summary(name, value) for name, value in _values(self).items() if value is not None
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
        return _Builder(folder=Path()).construct(type(self), _values(self), _split_dotted(changes))


class Parts(Mapping[str, NoiseModel]):
    """Models by name, frozen. Those of a list are named "0", "1" and so on."""

    def __init__(self, models: Mapping[str, NoiseModel] | Iterable[NoiseModel]) -> None:
        self._models = dict(_by_name(models))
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


def check_nesting(model: NoiseModel) -> None:
    """For the `__post_init__` of a kind that holds other models."""
    level, count = [model], 0
    for _ in range(MAX_DEPTH):
        if not all(isinstance(held, NoiseModel) for held in level):
            raise InputError(f"a {model.kind} model can hold only noise models")
        if (count := count + len(level)) > MAX_MODELS:
            raise InputError(f"a model may consist of at most {MAX_MODELS} models")
        level = [child for held in level for child in held.children]
    if level:
        raise InputError(f"models may be nested at most {MAX_DEPTH} deep")


def model_to_table(model: NoiseModel) -> dict[str, Any]:
    """The kind and the parameters as plain values, from which `model_from_table` builds it."""
    return {"kind": model.kind, **model.to_dict()}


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
    return _Builder(lookup, folder).build(table, base, tuple(other_names))


@dataclasses.dataclass(frozen=True)
class _Builder:
    lookup: Lookup | None = None
    folder: Path | None = None
    depth: int = 0

    def build(
        self, given: Any, base: NoiseModel | None, others: tuple[str, ...] = ()
    ) -> NoiseModel:
        if isinstance(given, NoiseModel):
            return given
        if isinstance(given, str) and self.lookup:
            return self.lookup(given)
        if not isinstance(given, Mapping):
            raise InputError("model must be a table of parameters or a preset's name")
        if self.depth > 2 * MAX_DEPTH:  # Each level may also take a `model` key.
            raise InputError(f"models may be nested at most {MAX_DEPTH} deep")
        inner = dataclasses.replace(self, depth=self.depth + 1)
        keys = _split_dotted({key: given[key] for key in given if key not in others})
        if "model" in keys:
            base = inner.build(keys.pop("model"), None)
        elif base and keys.get("kind", base.kind) != base.kind:
            base = None
        cls = KINDS.find(keys.pop("kind", base.kind if base else DEFAULT_KIND))
        return inner.construct(cls, _values(base) if base else {}, keys, ("kind", "model", *others))

    def construct(
        self, cls: Any, values: dict[str, Any], keys: dict[str, Any], others: tuple[str, ...] = ()
    ) -> Any:
        check_keys(values | keys, (*cls.parameter_names(), *others), "parameter")
        for name, given in keys.items():
            if (holds := _nested_fields(cls).get(name)) is Parts:
                values[name] = self._parts(name, given, values.get(name, {}))
            elif holds:
                values[name] = self._inside(name, given, values.get(name))
            elif name in cls.file_parameters and given != values.get(name):
                if self.folder is None:
                    raise InputError(f"{name}: a message or a scheduled change cannot name a file")
                is_text = given and isinstance(given, str)
                values[name] = self.folder / os.path.expanduser(given) if is_text else given
            else:
                values[name] = _with_items(name, values.get(name), given)
        for field in dataclasses.fields(cls):
            required = field.default is field.default_factory is dataclasses.MISSING
            if field.init and required and field.name not in values:
                raise InputError(f"missing parameter {field.name!r}")
        return cls(**values)

    def _parts(self, key: str, given: Any, old: Mapping[str, NoiseModel]) -> Parts:
        """A table changes the parts that it names, and None removes one. A list replaces all."""
        parts = dict(old) if isinstance(given, Mapping) else {}
        for name, part in _split_dotted(_by_name(given)).items():
            if part is None:
                check_keys({name: part}, parts, "part")
                del parts[name]
            elif name in parts or _stands_alone(part) or not old:
                parts[name] = self._inside(f"{key}.{name}", part, parts.get(name))
            else:
                check_keys({name: part}, parts, "part")
            if len(parts) > MAX_MODELS:
                raise InputError(f"a model may consist of at most {MAX_MODELS} models")
        return Parts(parts)

    def _inside(self, key: str, given: Any, base: NoiseModel | None) -> NoiseModel:
        try:
            return self.build(given, base)
        except InputError as error:
            raise InputError(f"{key:.80}: {error}") from None


def _stands_alone(given: Any) -> bool:
    """Whether it describes a new model. Bare parameters for a part that is absent are a slip."""
    return not isinstance(given, Mapping) or "kind" in given or "model" in given


def _split_dotted(keys: Mapping[Any, Any]) -> dict[str, Any]:
    """{"a.b.c": 1} as {"a": {"b.c": 1}}, merged with what else is said of `a`."""
    split = {key: value for key, value in keys.items() if "." not in str(key)}
    for key in (key for key in keys if key not in split):
        head, _, rest = str(key).partition(".")
        whole = split.get(head, {})
        if isinstance(whole, list | tuple):
            raise InputError(f"give {head!r:.80} or {key!r:.80}, not both")
        split[head] = {
            **(whole if isinstance(whole, Mapping) else {"model": whole}),
            rest: keys[key],
        }
    return split


def _with_items(name: str, old: Any, given: Any) -> Any:
    """A table sets single items of a list, by their positions from 0."""
    if not isinstance(given, Mapping) or not isinstance(old, tuple):
        return given
    items, changes = _by_name(old), _split_dotted(given)
    check_keys(changes, items, f"position in {name}:")
    return [_with_items(name, v, changes[k]) if k in changes else v for k, v in items.items()]


def _by_name(items: Any) -> Mapping[str, Any]:
    if isinstance(items, list | tuple):
        return {str(position): item for position, item in enumerate(items)}
    if not isinstance(items, Mapping):
        raise InputError(f"parts must be a table or a list of models, not {items!r:.80}")
    return items


@functools.cache
def _nested_fields(cls: type) -> dict[str, type]:
    hints = typing.get_type_hints(cls)
    return {name: hint for name, hint in hints.items() if hint in (NoiseModel, Parts)}


def _values(model: NoiseModel) -> dict[str, Any]:
    return {name: getattr(model, name) for name in model.parameter_names()}


def _plain(value: Any) -> Any:
    if isinstance(value, NoiseModel):
        return model_to_table(value)
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _summary(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return f"order={len(value)}" if name == "correlation" else f"{name}[{len(value)}]"
    if isinstance(value, Parts):
        return f"{name}={'+'.join(value)}"
    return (
        f"{name}={value:.3g}"
        if isinstance(value, float)
        else f"{name}={getattr(value, 'kind', value)}"
    )


def _scaled(value: Any, factor: float) -> Any:
    if value is None:
        return None
    if isinstance(value, NoiseModel):
        return value.scaled(factor)
    if isinstance(value, Parts):
        return Parts({name: part.scaled(factor) for name, part in value.items()})
    return tuple(item * factor for item in value) if isinstance(value, tuple) else value * factor
