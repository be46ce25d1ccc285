"""The study that a config's `trial` names."""

import pkgutil
from collections.abc import Sequence

from gsstream.errors import InputError
from gsstream.studies.study import Study, Trial
from gsstream.studies.trials.custom import CustomStudy
from gsstream.validation import unknown_name

# Import paths, so that a worker loads only the study that it runs.
BUILT_IN = {
    "ber": "gsstream.studies.trials.ber:BerStudy",
    "diversity": "gsstream.studies.trials.diversity:DiversityStudy",
    "estimators": "gsstream.studies.trials.accuracy:AccuracyStudy",
    "models": "gsstream.studies.trials.likeness:LikenessStudy",
    "waveform": "gsstream.studies.trials.waveform:WaveformStudy",
}
# The trial of `gsstream margin`. No config can name it, since it needs the command's signal.
RECEIVER_TRIAL = "<receiver>"


def find_study(name: str, folders: Sequence[str]) -> Study:
    """A built-in study, or a user's function by import path, looked for in `folders` first."""
    if name in BUILT_IN:
        return pkgutil.resolve_name(BUILT_IN[name])()
    if ":" not in name and "." not in name:
        error = unknown_name("trial", name, BUILT_IN)
        raise InputError(f"{error} (your own is written 'module:function')")
    return CustomStudy(name, folders)


def find_trial(name: str, folders: Sequence[str]) -> Trial:
    """What a worker runs: a study's trial, or a user's receiver."""
    if name == RECEIVER_TRIAL:
        return pkgutil.resolve_name("gsstream.studies.margin.trial:ReceiverTrial")()
    return find_study(name, folders)
