"""Every call and command line that an earlier release accepted is still accepted."""

import json
import pkgutil

import pytest

from gsstream import InputError, run_block
from tests.release.make_fixtures import V1
from tests.release.make_fixtures_v2 import V2
from tests.release.surface import describe, describe_commands

RELEASES = {root.name: json.loads((root / "surface.json").read_text()) for root in (V1, V2)}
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
    ("release", "owner"),
    [(r, name) for r in RELEASES for name in RELEASES[r]["names"] if "." not in name.split(":")[1]],
)
def test_a_name_keeps_its_members_and_parameters(release, owner):
    present, faults = describe(owner, pkgutil.resolve_name(owner)), []
    for name, released in RELEASES[release]["names"].items():
        if name != owner and not name.startswith(f"{owner}."):
            continue
        if name not in present or (released is not None and present[name] is None):
            faults.append(f"{name} is gone")
        elif released is not None:
            faults += [f"{name}: {fault}" for fault in broken_calls(released, present[name])]
    assert not faults


@pytest.mark.parametrize("block", ["source", "injector", "estimator", "sink"])
def test_a_block_keeps_its_config_keys(block, tmp_path, monkeypatch):
    def is_unknown(key):
        """No key takes this value, so the block is refused either way and never runs."""
        ends = {} if block == "source" else {"input": "x.npy"}
        with pytest.raises(InputError) as refusal:
            run_block(block, **{**ends, key: [[[]]]})
        return "unknown" in str(refusal.value) and repr(key) in str(refusal.value)

    monkeypatch.chdir(tmp_path)
    keys = RELEASES["v2"]["keys"]
    # Every block but the estimator has always refused `save`.
    left_out = ("type",) if block == "estimator" else ("type", "save")
    released = [key for key in keys["every block"] + keys[block] if key not in left_out]
    assert list(filter(is_unknown, [*released, "made_up"])) == ["made_up"]


@pytest.fixture(scope="module")
def commands():
    return describe_commands()


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES for name in RELEASES[r]["commands"]]
)
def test_a_command_keeps_its_arguments_and_options(release, name, commands):
    released, present = RELEASES[release]["commands"][name], commands[name]
    count = len(released["arguments"])
    for then, now in zip(released["arguments"], present["arguments"][:count], strict=True):
        assert now["required"] <= then["required"]
        assert now["many"] >= then["many"]
    for spelling, then in released["options"].items():
        assert present["options"][spelling]["flag"] == then["flag"], spelling
        assert present["options"][spelling]["many"] >= then["many"], spelling
    assert not [entry for entry in present["arguments"][count:] if entry["required"]]
    for spelling, now in present["options"].items():
        assert now["required"] <= released["options"].get(spelling, {}).get("required", 0), spelling
