"""The parameters of a built-in study: its own settings, and the noise model beside them."""

import functools
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Generic, TypeVar

import msgspec

from gsstream.errors import InputError
from gsstream.formats.storage.overwriting import files_read
from gsstream.noise.base import NoiseModel, model_from_table, model_to_table
from gsstream.noise.generator import NoiseGenerator
from gsstream.noise.model_files import DEFAULT_PRESET, load_model_file
from gsstream.noise.resolver import files_of, resolve_model
from gsstream.studies.grid import whole_numbers_as_int
from gsstream.studies.study import Arguments, Study
from gsstream.validation import check_keys, from_table, positive_number

S = TypeVar("S", bound=msgspec.Struct)

# In standard deviations of the background.
Threshold = Annotated[float, msgspec.Meta(gt=0, le=1e12)]


class NoiseStudy(Study, Generic[S]):
    """A study of one noise model: its keys go to `resolve_model`, beside `rate` and settings."""

    settings_type: type[S]

    def __init__(self) -> None:
        self._load = functools.cache(load_model_file)  # A grid may have thousands of points.
        self._sources_of = functools.cache(sources_of)
        self.sources: dict[str, Path] = {}

    def check(self, model: NoiseModel, settings: S) -> None:
        """Raise InputError for settings that cannot work, together or with this model."""

    def prepare(self, parameters: Mapping[str, Any], folder: Path) -> Arguments:
        name = parameters.get("model")
        try:
            file = self._load(name if isinstance(name, str) else DEFAULT_PRESET, folder)
        except InputError as error:
            raise InputError(f"key 'model': {error}") from None
        keys = {**parameters, "model": file.model} if isinstance(name, str) else parameters
        own = self.settings_type.__struct_fields__
        model = resolve_model(keys, base=file.model, folder=folder, other_names=("rate", *own))
        given = {key: value for key, value in parameters.items() if key in own}
        settings = from_table(self.settings_type, whole_numbers_as_int(given))
        self.check(model, settings)
        arguments: Arguments = {"model": model_to_table(model)}
        # Arguments identify stored results, so a file's rate joins them only if it has an effect.
        if "rate" in parameters:
            arguments["rate"] = positive_number("rate", parameters["rate"])
        elif model.needs_rate:
            arguments["rate"] = file.rate
        if named := tuple(files_of(model)):
            files = self._sources_of(named)
            self.sources |= files
            arguments["files"] = sorted(files)
        model.check_rate(arguments.get("rate"))
        return arguments | {"settings": msgspec.to_builtins(settings)}

    def unpack(self, arguments: Arguments) -> tuple[NoiseModel, S]:
        settings = msgspec.convert(arguments["settings"], self.settings_type)
        return model_from_table(arguments["model"], folder=Path()), settings


def noise_of(arguments: Arguments, seed: int, model: NoiseModel | None = None) -> NoiseGenerator:
    """A generator of a trial's model, or of another one, at the trial's rate and sample type."""
    model = model or model_from_table(arguments["model"], folder=Path())
    dtype = arguments["settings"].get("dtype", "float64")
    return NoiseGenerator(model, seed=seed, dtype=dtype, rate=arguments.get("rate"))


def sources_of(recordings: Iterable[str]) -> dict[str, Path]:
    """The files of recordings, under names that change whenever their content does.

    The files of one recording, such as a SigMF pair, share a folder.
    """
    named: dict[str, Path] = {}
    for recording in map(Path, recordings):
        digest, files = hashlib.sha256(), sorted(set(filter(Path.is_file, files_read(recording))))
        for path in files:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)  # noqa: B023
        named |= {f"{digest.hexdigest()[:16]}/{path.name}": path for path in files}
    return named


def check_choices(key: str, chosen: Sequence[str], valid: Iterable[str]) -> None:
    check_keys(dict.fromkeys(chosen), valid, f"name in {key!r}:")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"key {key!r} must list one or more names, each once")
