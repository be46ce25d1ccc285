"""Everything public has a NumPy-style docstring, from which the site's reference is made."""

import inspect
import re

import pytest

import gsstream
from gsstream.runtime.block import BLOCKS


def listed(docstring):
    """The names under the headings Parameters and Attributes."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)
    return {
        name.strip(" *")
        for heading, body in zip(parts[1::2], parts[2::2], strict=True)
        if heading in ("Parameters", "Attributes")
        for names in re.findall(r"^([\w*][\w*, ]*?)(?: : .*)?$", body, re.MULTILINE)
        for name in names.split(",")
    }


def faults(name, thing, docstrings):
    """What `docstrings`, its own and those that it inherits, leave unsaid of `thing`."""
    if not any(docstrings):
        return [f"{name} has no docstring"]
    try:
        arguments = inspect.signature(thing).parameters
    except (TypeError, ValueError):  # A property, or an exception.
        return []
    described = set().union(*map(listed, docstrings))
    missing = arguments.keys() - described - {"self", "cls"}
    if described - arguments.keys():  # The keys of **keywords may be listed in its place.
        missing = {
            name for name in missing if arguments[name].kind != inspect.Parameter.VAR_KEYWORD
        }
    return [f"{name} does not list {', '.join(sorted(missing))}"] if missing else []


def faults_of_class(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith(("gsstream", __name__))]
    found = faults(cls.__name__, cls, [base.__doc__ for base in ours])
    for name in sorted({name for base in ours for name in vars(base) if name[0] != "_"}):
        owners = [base for base in ours if name in vars(base)]
        members = [getattr(base, name) for base in owners]
        if inspect.isroutine(members[0]) or isinstance(members[0], property):
            docstrings = [member.__doc__ for member in members]
            found += faults(f"{owners[0].__name__}.{name}", members[0], docstrings)
    return found


@pytest.mark.parametrize("name", gsstream.__all__)
def test_public_names(name):
    thing = getattr(gsstream, name)
    is_class = inspect.isclass(thing)
    assert not (faults_of_class(thing) if is_class else faults(name, thing, [thing.__doc__]))


@pytest.mark.parametrize("block", ["source", "injector", "estimator", "sink"])
def test_block_settings(block):
    settings = BLOCKS.find(block).Settings
    described = set().union(*(listed(base.__doc__) for base in settings.__mro__))
    assert set(settings.__struct_fields__) <= described


def test_gaps_are_found():
    class Filter:
        """A filter.

        Parameters
        ----------
        low, high : float
            The edges in Hz, which the gain
            leaves alone.
        """

        def __init__(self, low, high, gain): ...

        def process(self, samples):
            """Filter the samples."""

        def reset(self): ...

    assert faults_of_class(Filter) == [
        "Filter does not list gain",
        "Filter.process does not list samples",
        "Filter.reset has no docstring",
    ]
