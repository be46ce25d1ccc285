"""Classes that are found by name: gsstream's own, and those that other packages register."""

from collections.abc import Iterator, Mapping
from pkgutil import resolve_name
from typing import TypeVar

from gsstream.errors import InputError
from gsstream.validation import unknown_name

T = TypeVar("T")


class Registry(Mapping[str, T]):
    """Names that load on first use: those in `built_in`, then the entry points of `group`."""

    def __init__(self, what: str, group: str, built_in: Mapping[str, str]) -> None:
        self._what, self._group, self._built_in = what, group, built_in
        self._loaded: dict[str, T] = {}

    def find(self, name: object) -> T:
        """Like indexing, with the error that a user should see."""
        if not isinstance(name, str) or name not in self:
            raise unknown_name(self._what, name, self)
        return self[name]

    def __getitem__(self, name: str) -> T:
        if name not in self._loaded:
            target = self._built_in.get(name) or self._targets()[name]
            try:
                self._loaded[name] = resolve_name(target)
            except (ImportError, AttributeError) as error:
                raise InputError(f"cannot load {self._what} {name!r}: {error}") from error
        return self._loaded[name]

    def __contains__(self, name: object) -> bool:
        return name in self._built_in or name in self._loaded or name in self._targets()

    def __iter__(self) -> Iterator[str]:
        return iter(self._targets())

    def __len__(self) -> int:
        return len(self._targets())

    def _targets(self) -> dict[str, str]:
        from importlib.metadata import entry_points

        found = {e.name: f"{e.module}:{e.attr}" for e in entry_points(group=self._group)}
        return {**self._built_in, **{n: found[n] for n in sorted(found.keys() - self._built_in)}}
