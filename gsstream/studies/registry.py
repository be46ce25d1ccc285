"""The study that a config's `trial` names."""

import pkgutil
from collections.abc import Sequence

from gsstream.errors import InputError
from gsstream.studies.study import Study
from gsstream.studies.trials.custom import CustomStudy
from gsstream.validation import unknown_name

# Import paths, so that a worker loads only the study that it runs.
BUILT_IN = {
    "ber": "gsstream.studies.trials.ber:BerStudy",
    "estimators": "gsstream.studies.trials.accuracy:AccuracyStudy",
    "models": "gsstream.studies.trials.likeness:LikenessStudy",
    "waveform": "gsstream.studies.trials.waveform:WaveformStudy",
}


def find_study(name: str, folders: Sequence[str]) -> Study:
    """A built-in study, or a user's function by import path, looked for in `folders` first."""
    if name in BUILT_IN:
        return pkgutil.resolve_name(BUILT_IN[name])()
    if ":" not in name and "." not in name:
        error = unknown_name("trial", name, BUILT_IN)
        raise InputError(f"{error} (your own is written 'module:function')")
    return CustomStudy(name, folders)
