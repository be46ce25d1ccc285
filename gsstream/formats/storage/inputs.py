"""Notes which files were read on the way, such as the model files that a model file names."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar

_lists: ContextVar[tuple[list[str], ...]] = ContextVar("lists of inputs", default=())


def note_input(path: str | os.PathLike[str]) -> None:
    """Tell every enclosing `noting_inputs` that the work depends on this file."""
    for paths in _lists.get():
        paths.append(os.fspath(path))


@contextlib.contextmanager
def noting_inputs() -> Iterator[list[str]]:
    """Give a list that gains every TOML file, and other noted file, that is read within."""
    paths: list[str] = []
    token = _lists.set((*_lists.get(), paths))
    try:
        yield paths
    finally:
        _lists.reset(token)
