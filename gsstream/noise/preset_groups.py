"""The presets by purpose, as the command, the dashboard and Companion list them."""

from fnmatch import fnmatchcase

from gsstream.noise.model_files import preset_names

# A preset belongs to the first group that has a pattern for its name.
_GROUPS = {
    "Fitted to real sites": ("*-twin", "*-twin-*", "shrimp-*", "storm"),
    "Test patterns": ("dvbt-*", "rein-*", "pein", "shine", "electric-fence", "pulse*"),
    "The GS paper's examples": ("paper*",),
    "Textbook models": ("*",),
}


def preset_groups() -> dict[str, list[str]]:
    """The names of the presets under each heading."""
    groups: dict[str, list[str]] = {heading: [] for heading in _GROUPS}
    for name in preset_names():
        fitting = (h for h, patterns in _GROUPS.items() for p in patterns if fnmatchcase(name, p))
        groups[next(fitting)].append(name)
    return groups
