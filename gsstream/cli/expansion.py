"""Catches a pattern that the shell has expanded, which turns further inputs into outputs."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

from gsstream.errors import InputError

_SIGMF = re.compile(r"\.sigmf(-meta|-data)?$")
_MARKS = {".wav": b"gsstream/1 ", ".sigmf": b'"core:recorder": "gsstream"'}  # in what we wrote


def how_to_join(paths: Sequence[str]) -> str:
    """The advice for several files that were meant as one input."""
    head = re.sub(r"\d+$", "", _shared(paths))
    tail = _shared([path[len(head) :][::-1] for path in paths])[::-1]
    pattern = f"{head}*{tail.lstrip('0123456789')}"
    return (
        f"to read several files as one recording, name their folder or quote a pattern: '{pattern}'"
    )


def _shared(texts: Sequence[str]) -> str:
    """The letters that all begin with."""
    alike = itertools.takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in alike)


def check_not_inputs(input: str, outputs: Sequence[str]) -> None:
    """Refuse, even with --force, an output that exists and looks like one more input."""
    if not os.path.isfile(input):
        return
    suspects = [name for name in outputs if _is_filled(name) and _is_suspect(input, name, outputs)]
    if suspects:
        raise InputError(
            f"only {input} is the input, so {suspects[0]} would be replaced, though it looks like "
            f"one more; {how_to_join([input, *suspects])}. If it is meant as an output, remove it"
        )


def _is_suspect(input: str, output: str, outputs: Sequence[str]) -> bool:
    from gsstream.formats.storage.rotation import part_number

    first, path = Path(input), Path(output)
    if os.path.samefile(first, path) or (len(outputs) == 1 and _unified(first) == _unified(path)):
        return False  # Another check names that.
    is_ours, beside = _is_ours(path), first.parent == path.parent
    in_series = _without_numbers(first) == _without_numbers(path)
    if output == outputs[-1]:
        return in_series and beside and (not is_ours or part_number(path) is not None)
    if in_series or is_ours is False:
        return True
    # A command that is run again finds all its outputs, and a shell sorts what it expands.
    is_rerun = os.path.exists(outputs[-1]) and (
        not beside or Path(outputs[-1]).parent == path.parent
    )
    is_alike = _unified(first).suffix == _unified(path).suffix
    return is_alike and not is_rerun and (is_ours is None or input.lower() < output.lower())


def _is_filled(name: str) -> bool:
    return os.path.isfile(name) and os.path.getsize(name) > 0


def _unified(path: Path) -> Path:
    return path.with_name(_SIGMF.sub(".sigmf", path.name.lower()))


def _without_numbers(path: Path) -> tuple[str, str]:
    return re.sub(r"\d+", "0", path.stem), _unified(path).suffix


def _is_ours(path: Path) -> bool | None:
    """Whether gsstream wrote a file; None if its format does not tell."""
    from gsstream.formats.recording.source import head_of

    suffix = _unified(path).suffix
    described = path.with_suffix(".sigmf-meta") if suffix == ".sigmf" else path
    return _MARKS[suffix] in head_of(described) if suffix in _MARKS else None
