"""What every noise model offers to generators, injectors and model files."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from gsstream.errors import InputError
from gsstream.validation import check_keys


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoiseModel(ABC):
    """A frozen set of parameters that validates itself. Scales are per rail."""

    kind: ClassVar[str]

    @property
    @abstractmethod
    def background_power(self) -> float:
        """Power per rail of the noise between bursts: the denominator of the SNR."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """The model of this noise multiplied by `factor`."""

    @property
    def gsnr_power(self) -> float:
        """The denominator of the GSNR, per rail."""
        raise InputError(f"GSNR is not defined for {self.kind} noise; use the SNR")

    @classmethod
    def parameter_names(cls) -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(cls) if field.init)

    @classmethod
    def from_dict(cls, parameters: Mapping[str, Any]) -> Self:
        check_keys(parameters, cls.parameter_names(), "parameter")
        for field in dataclasses.fields(cls):
            if field.init and field.default is dataclasses.MISSING and field.name not in parameters:
                raise InputError(f"missing parameter {field.name!r}")
        return cls(**parameters)

    def to_dict(self) -> dict[str, Any]:
        """The parameters by name, as plain numbers and lists."""
        values = {name: getattr(self, name) for name in self.parameter_names()}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some parameters changed."""
        return self.from_dict(self.to_dict() | changes)
