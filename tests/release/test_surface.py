"""Every call and command line that release 0.1.0 accepted is still accepted."""

import json
import pkgutil

import pytest

from tests.release.make_fixtures import V1
from tests.release.surface import describe, describe_commands

RELEASED = json.loads((V1 / "surface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
BY_KEYWORD = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")


def broken_calls(released, present):
    """How a call that suited the released parameters could now fail, or mean something else."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    kinds = {kind for _, kind, _ in present}
    for place, (name, kind, default) in enumerate(released):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"*{name} is gone"
        elif kind in BY_KEYWORD and new_kind not in BY_KEYWORD:
            yield f"{name} is no longer a keyword"
        elif kind in POSITIONAL and (new_kind not in POSITIONAL or new_place != place):
            yield f"{name} has moved"
        elif default is not None and new_default != default:
            yield f"the default of {name} was {default}, and is {new_default}"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR_"):
            yield f"{name} is new, and has no default"


@pytest.mark.parametrize(
    "owner", [name for name in RELEASED["names"] if "." not in name.partition(":")[2]]
)
def test_a_name_keeps_its_members_and_parameters(owner):
    present, faults = describe(owner, pkgutil.resolve_name(owner)), []
    for name, released in RELEASED["names"].items():
        if name != owner and not name.startswith(f"{owner}."):
            continue
        if name not in present or (released is not None and present[name] is None):
            faults.append(f"{name} is gone")
        elif released is not None:
            faults += [f"{name}: {fault}" for fault in broken_calls(released, present[name])]
    assert not faults


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_keeps_its_arguments_and_options(name):
    released, present = RELEASED["commands"][name], describe_commands()[name]
    count = len(released["arguments"])
    for then, now in zip(released["arguments"], present["arguments"][:count], strict=True):
        assert now["required"] <= then["required"]
        assert now["many"] >= then["many"]
    for spelling, then in released["options"].items():
        assert present["options"][spelling]["flag"] == then["flag"], spelling
        assert present["options"][spelling]["many"] >= then["many"], spelling
    added = present["arguments"][count:]
    assert not [entry for entry in [*added, *present["options"].values()] if entry["required"]]
