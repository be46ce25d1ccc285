"""The table language: models as the plain keys of a file, a config or a message.

`NoiseModel` is built on this module, which therefore cannot name that class.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Any

from gsstream.errors import InputError
from gsstream.plugins import Registry
from gsstream.validation import check_keys

DEFAULT_KIND = "gs"
# A model travels in message headers, whose nesting and size are limited.
MAX_DEPTH, MAX_MODELS = 6, 64


@dataclass(frozen=True)
class TableReader:
    """Builds models from tables; `model_from_table` describes the rules and the fields."""

    kinds: Registry[Any]
    lookup: Callable[[str], Any] | None = None
    folder: Path | None = None
    depth: int = 0

    def build(self, given: Any, base: Any, others: tuple[str, ...] = ()) -> Any:
        if hasattr(given, "make_engine"):
            return given
        if isinstance(given, str) and self.lookup:
            return self.lookup(given)
        if not isinstance(given, Mapping):
            raise InputError("model must be a table of parameters or a preset's name")
        if self.depth > 2 * MAX_DEPTH:  # Each level may also take a `model` key.
            raise InputError(f"models may be nested at most {MAX_DEPTH} deep")
        inner = replace(self, depth=self.depth + 1)
        keys = _split_dotted({key: given[key] for key in given if key not in others})
        if "model" in keys:
            base = inner.build(keys.pop("model"), None)
        elif base and keys.get("kind", base.kind) != base.kind:
            base = None
        cls = self.kinds.find(keys.pop("kind", base.kind if base else DEFAULT_KIND))
        return inner._construct(
            cls, values_of(base) if base else {}, keys, ("kind", "model", *others)
        )

    def changed(self, cls: type, values: dict[str, Any], changes: Mapping[str, Any]) -> Any:
        """A model of the class `cls`, from the values of its parameters and changes to them."""
        return self._construct(cls, values, _split_dotted(changes))

    def _construct(
        self, cls: Any, values: dict[str, Any], keys: dict[str, Any], others: tuple[str, ...] = ()
    ) -> Any:
        check_keys(values | keys, (*cls.parameter_names(), *others), "parameter")
        for name, given in keys.items():
            holds = cls.nested_fields().get(name)
            if holds and issubclass(holds, Mapping):
                values[name] = holds(self._parts(name, given, values.get(name, {}), cls.max_parts))
            elif holds:
                values[name] = self._inside(name, given, values.get(name))
            elif name in cls.file_parameters and given != values.get(name):
                if self.folder is None:
                    raise InputError(f"{name}: a message or a scheduled change cannot name a file")
                is_text = given and isinstance(given, str)
                values[name] = self.folder / os.path.expanduser(given) if is_text else given
            else:
                values[name] = _with_items(name, values.get(name), given)
        for field in fields(cls):
            required = field.default is field.default_factory is MISSING
            if field.init and required and field.name not in values:
                raise InputError(f"missing parameter {field.name!r}")
        return cls(**values)

    def _parts(self, key: str, given: Any, old: Mapping[str, Any], most: int) -> dict[str, Any]:
        """A table changes the parts that it names, and None removes one. A list replaces all."""
        parts = dict(old) if isinstance(given, Mapping) else {}
        for name, part in _split_dotted(by_name(given)).items():
            if part is None:
                check_keys({name: part}, parts, "part")
                del parts[name]
            elif name in parts or _stands_alone(part) or not old:
                parts[name] = self._inside(f"{key}.{name}", part, parts.get(name))
            else:
                check_keys({name: part}, parts, "part")
            if len(parts) > most:
                raise InputError(f"a model may consist of at most {most:,} models")
        return parts

    def _inside(self, key: str, given: Any, base: Any) -> Any:
        try:
            return self.build(given, base)
        except InputError as error:
            raise InputError(f"{key:.80}: {error}") from None


def with_stored_level(table: Any) -> Any:
    """A stored table, whose recordings keep the level of release 0.2.0 unless they say otherwise.

    Since then, every recording is stored with its `measured_background`.
    """
    if isinstance(table, list):  # Most are long lists of numbers.
        return [with_stored_level(item) if isinstance(item, dict) else item for item in table]
    if not isinstance(table, dict):
        return table
    earlier = {"measured_background": False} if table.get("kind") == "recording" else {}
    return earlier | {key: with_stored_level(value) for key, value in table.items()}


def without_stored_level(value: Any) -> Any:
    """Undoes `with_stored_level` at any depth, so that results of release 0.2.0 keep their keys."""
    if isinstance(value, list | tuple):
        return [without_stored_level(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    kept = (item for item in value.items() if item != ("measured_background", False))
    return {key: without_stored_level(item) for key, item in kept}


def _stands_alone(given: Any) -> bool:
    """Whether it describes a new model. Bare parameters for a part that is absent are a slip."""
    return not isinstance(given, Mapping) or "kind" in given or "model" in given


def _split_dotted(keys: Mapping[Any, Any]) -> dict[str, Any]:
    """{"a.b.c": 1} as {"a": {"b.c": 1}}, merged with what else is said of `a`."""
    split = {key: value for key, value in keys.items() if "." not in str(key)}
    for key in (key for key in keys if key not in split):
        head, _, rest = str(key).partition(".")
        whole = split.get(head, {})
        if isinstance(whole, list | tuple):
            raise InputError(f"give {head!r:.80} or {key!r:.80}, not both")
        split[head] = {
            **(whole if isinstance(whole, Mapping) else {"model": whole}),
            rest: keys[key],
        }
    return split


def _with_items(name: str, old: Any, given: Any) -> Any:
    """A table sets single items of a list, by their positions from 0, or single keys of a step."""
    if isinstance(given, Mapping) and hasattr(old, "to_dict"):
        return {**old.to_dict(), **given}
    if not isinstance(given, Mapping) or not isinstance(old, tuple):
        return given
    items, changes = by_name(old), _split_dotted(given)
    check_keys(changes, items, f"position in {name}:")
    return [_with_items(name, v, changes[k]) if k in changes else v for k, v in items.items()]


def by_name(items: Any) -> Mapping[str, Any]:
    if isinstance(items, list | tuple):
        return {str(position): item for position, item in enumerate(items)}
    if not isinstance(items, Mapping):
        raise InputError(f"parts must be a table or a list of models, not {items!r:.80}")
    return items


def values_of(model: Any) -> dict[str, Any]:
    return {name: getattr(model, name) for name in model.parameter_names()}


def plain(value: Any) -> Any:
    if isinstance(value, tuple):
        if len(value) == 2 and type(value[0]) is type(value[1]) is float:
            return [value[0], value[1]]  # A point of a response, with no room to grow.
        return [item if type(item) is float else plain(item) for item in value]
    if hasattr(value, "make_engine"):
        return {"kind": value.kind, **value.to_dict()}
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    return value


def summarised(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return f"order={len(value)}" if name == "correlation" else f"{name}[{len(value)}]"
    if isinstance(value, Mapping):
        return f"{name}={'+'.join(value)}" if len(value) <= MAX_MODELS else f"{name}[{len(value)}]"
    return (
        f"{name}={value:.3g}"
        if isinstance(value, float)
        else f"{name}={getattr(value, 'kind', value)}"
    )
