"""The parameters of a built-in study: its own settings, and the noise model beside them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

import msgspec
import numpy as np

from gsstream.errors import InputError
from gsstream.noise.base import KINDS, NoiseModel, model_from_table, model_to_table
from gsstream.noise.model_files import DEFAULT_PRESET, load_model, preset_names
from gsstream.studies.study import Arguments, Study
from gsstream.validation import check_keys, from_table

S = TypeVar("S", bound=msgspec.Struct)

# In standard deviations of the background.
Threshold = Annotated[float, msgspec.Meta(gt=0, le=1e12)]


class NoiseStudy(Study, Generic[S]):
    """A study of one noise model: `model` names a preset or file, and parameters override it."""

    settings_type: type[S]

    def __init__(self) -> None:
        self._tables: dict[tuple[str, Path], dict[str, Any]] = {}

    def check(self, model: NoiseModel, settings: S) -> None:
        """Raise InputError for settings that cannot work, together or with this model."""

    def prepare(self, parameters: Mapping[str, Any], folder: Path) -> Arguments:
        table = self._base_table(parameters, folder)
        own = self.settings_type.__struct_fields__
        of_model = ("kind", *KINDS.find(parameters.get("kind", table["kind"])).parameter_names())
        check_keys(parameters, ("model", *own, *of_model), "parameter")
        model = model_from_table(table | {k: v for k, v in parameters.items() if k in of_model})
        given = {key: _whole(value) for key, value in parameters.items() if key in own}
        settings = from_table(self.settings_type, given)
        self.check(model, settings)
        return {"model": model_to_table(model), "settings": msgspec.to_builtins(settings)}

    def unpack(self, arguments: Arguments) -> tuple[NoiseModel, S]:
        settings = msgspec.convert(arguments["settings"], self.settings_type)
        return model_from_table(arguments["model"]), settings

    def _base_table(self, parameters: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        if "model" not in parameters and parameters.get("kind", "gs") != "gs":
            return {"kind": parameters["kind"]}
        name = parameters.get("model", DEFAULT_PRESET)
        if not isinstance(name, str):
            raise InputError("key 'model' must be the name of a preset or of a model file")
        if (name, folder) not in self._tables:
            is_file = name not in preset_names() and (folder / name).is_file()
            try:
                model = load_model(folder / name if is_file else name)
            except InputError as error:
                raise InputError(f"key 'model': {error}") from None
            self._tables[name, folder] = model_to_table(model)
        return self._tables[name, folder]


def simulate(model: NoiseModel, count: int, seed: int, dtype: str = "float64") -> np.ndarray:
    from gsstream.noise.generator import NoiseGenerator

    return NoiseGenerator(model, seed=seed, dtype=dtype).generate(count)


def _whole(value: Any) -> Any:
    """TOML reads 1e6 as a float, but people write counts that way."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def check_choices(key: str, chosen: Sequence[str], valid: Iterable[str]) -> None:
    check_keys(dict.fromkeys(chosen), valid, f"name in {key!r}:")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"key {key!r} must list one or more names, each once")
