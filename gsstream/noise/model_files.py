"""Model files, and the presets that ship with gsstream."""

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from gsstream.errors import InputError
from gsstream.formats.catalogue import TABLE, by_content, by_suffix
from gsstream.formats.files import needs_format
from gsstream.formats.recording.source import head_of
from gsstream.formats.storage.atomic import write_atomically
from gsstream.formats.storage.text import read_toml
from gsstream.noise.base import Lookup, NoiseModel, model_from_table, model_to_table
from gsstream.noise.engine import Sampling
from gsstream.noise.tables import MAX_DEPTH, with_stored_level
from gsstream.noise.toml_text import model_text
from gsstream.validation import positive_number, unknown_name

log = logging.getLogger(__name__)

VERSION = 1
DEFAULT_PRESET = "paper"
MAX_FILE_BYTES = 64 << 20  # a scenario with a twin for each minute of a week
_FILE_KEYS = ("version", "rate", "notes")

Notes = str | Mapping[str, Any]


@dataclass(frozen=True)
class ModelFile:
    """A model, the sample rate in Hz that it was made for, and free notes such as credit."""

    model: NoiseModel
    rate: float | None = None
    notes: Notes | None = None


def preset_names() -> list[str]:
    """The names of the models that ship with gsstream, in alphabetical order."""
    return sorted(path.stem for path in _preset_folder().glob("*.toml"))


def load_model(path_or_preset: str | os.PathLike[str]) -> NoiseModel:
    """The model in a TOML file, the preset of that name, or the model that plays a recording.

    Parameters
    ----------
    path_or_preset : str or path
        A preset's bare name always means the preset; write "./paper" for a file of that name.

    Returns
    -------
    NoiseModel
        The model alone. `load_model_file` also gives the file's rate and notes.

    Raises
    ------
    InputError
        If there is no such file or preset, or it does not hold a valid model.

    Examples
    --------
    >>> load_model("paper")
    GSModel(alpha=1.2, gamma_g=2.0, gamma_s=2.0, rho=0.5, correlation=(1.0, 0.8, 0.6, 0.4, 0.2))
    """
    return load_model_file(path_or_preset).model


def load_model_file(
    path_or_preset: str | os.PathLike[str], folder: Path = Path(), _depth: int = 0
) -> ModelFile:
    """Like `load_model`, with the file's sample rate and notes. A path counts from `folder`."""
    path = _locate(path_or_preset, folder)
    if _depth > MAX_DEPTH:
        raise InputError(f"model files name each other in a circle, or over {MAX_DEPTH} deep")
    if _is_recording(path):
        return _parse({"kind": "recording", "file": path.name}, path.parent, None)
    table = read_toml(path, MAX_FILE_BYTES)
    try:
        return _parse(
            table, path.parent, lambda name: load_model_file(name, path.parent, _depth + 1).model
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _is_recording(path: Path) -> bool:
    if not os.path.isfile(path) or path.suffix.lower() in (".toml", ".txt") or needs_format(path):
        return False
    # A model file may have any name, and its lines of numbers can pass for a table of samples.
    return by_suffix(path) is TABLE or by_content(head_of(path)) is not TABLE


def save_model(
    model: NoiseModel,
    path: str | os.PathLike[str],
    *,
    force: bool = False,
    rate: float | None = None,
    notes: Notes | None = None,
) -> None:
    """Write a model file, whole or not at all. It reads back as exactly the same model.

    Parameters
    ----------
    model : NoiseModel
        A model of any kind.
    path : str or path
        The TOML file to write.
    force : bool
        Whether to replace a file that exists.
    rate : float, optional
        The sample rate, in Hz, that the model was made for.
    notes : str or mapping, optional
        Anything that TOML can hold, such as the site and the credit.

    Raises
    ------
    InputError
        If the file exists and `force` is false, or `rate` or `notes` cannot be stored.
    """
    table = {"version": VERSION, **model_to_table(model)}
    if rate is not None:
        table["rate"] = positive_number("rate", rate)
    if notes:
        table["notes"] = _checked_notes(notes)
    try:
        tables = {"notes": table.pop("notes")} if isinstance(notes, Mapping) and notes else {}
        text = model_text(table) + ("\n" + tomli_w.dumps(tables) if tables else "")
        content = text.encode(errors="replace")  # A note may quote a name that is not Unicode.
    except TypeError as error:
        raise InputError(f"notes cannot be stored as TOML: {error}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"the model is over {MAX_FILE_BYTES >> 20} MiB, the limit for its file")
    write_atomically(path, content, force=force)


def warn_of_other_rate(made_for: float, rate: float) -> None:
    """Log a warning if a model that was made for one rate, in Hz, is used as it is at another."""
    if not math.isclose(made_for, rate, rel_tol=1e-3):  # Clocks differ by less.
        log.warning(
            "the model was made for %s Hz and the stream has %s Hz, so its bursts last %.3g times "
            "as long as they should; --resample converts it",
            *(f"{made_for:,.10g}", f"{rate:,.10g}", made_for / rate),
        )


def _preset_folder() -> Path:
    return Path(str(resources.files("gsstream_configs"))) / "models"


def _locate(path_or_preset: str | os.PathLike[str], folder: Path) -> Path:
    """A preset's bare name means the preset, whatever the folder holds."""
    name, presets = os.fspath(path_or_preset), preset_names()
    path = folder / name
    if name in presets and (isinstance(path_or_preset, str) or not os.path.isfile(path)):
        return _preset_folder() / f"{name}.toml"
    if not name:
        raise InputError("model is empty; give the name of a preset or of a model file")
    if os.path.exists(path) or os.path.dirname(name) or name.lower().endswith(".toml"):
        return path
    raise unknown_name("model file or preset", name, presets)


def _parse(table: dict[str, Any], folder: Path, lookup: Lookup | None) -> ModelFile:
    version = table.get("version", 1)
    if type(version) is not int or version < 1:
        raise InputError(f"version must be a whole number from 1, not {version!r:.80}")
    if version > VERSION:
        raise InputError(f"version {version} needs a newer gsstream; this one reads {VERSION}")
    keys = with_stored_level(table) if "version" in table else table
    if not table.keys() - set(_FILE_KEYS):
        raise InputError('it is empty: a model file needs a line such as kind = "gs"')
    try:
        model = model_from_table(keys, lookup=lookup, other_names=_FILE_KEYS, folder=folder)
    except InputError as error:
        if table.keys() & {"kind", "model"}:
            raise
        raise InputError(f"it has no 'kind', and so is taken as \"gs\": {error}") from None
    source_rate = model.source_sampling(Sampling(0, np.dtype(float))).rate
    return ModelFile(
        model,
        positive_number("rate", table["rate"]) if "rate" in table else source_rate,
        _checked_notes(table["notes"]) if "notes" in table else None,
    )


def _checked_notes(notes: object) -> Notes:
    if not isinstance(notes, str | Mapping):
        raise InputError(f"notes must be text or a table, not {notes!r:.80}")
    return notes
