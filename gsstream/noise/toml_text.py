"""Model tables as TOML that a person can read: short rows, not one number a line."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomli_w

_WIDTH = 100
_INDENT = "    "
# Stands for a space at which a line must not be broken.
_TIE = "\0"


def model_text(table: Mapping[str, Any], path: tuple[str, ...] = ()) -> str:
    """The TOML of a table of numbers, text, lists and tables. It reads back exactly."""
    tables = {key: value for key, value in table.items() if isinstance(value, Mapping)}
    text = "".join(_entry(key, value) for key, value in table.items() if key not in tables)
    if path and (text or not tables):
        text = f"\n[{'.'.join(map(_key, path))}]\n{text}"
    return text + "".join(model_text(inner, (*path, key)) for key, inner in tables.items())


def _key(key: str) -> str:
    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _entry(key: str, value: Any) -> str:
    if value and isinstance(value, list) and all(isinstance(row, Mapping) for row in value):
        rows = (", ".join(_entry(*item).rstrip() for item in row.items()) for row in value)
        return f"{_key(key)} = [\n" + "".join(f"{_INDENT}{{ {row} }},\n" for row in rows) + "]\n"
    if not _is_numeric(value):
        return tomli_w.dumps({key: value})
    return f"{_key(key)} = {_wrapped(value, '', len(key) + 3)}\n"


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, list) else type(value) in (int, float)


def _inline(value: Any) -> str:
    if not isinstance(value, list):
        return repr(value)
    return f"[{', '.join(map(_item, value))}]"


def _item(value: Any) -> str:
    """In a list, 1200 reads better than 1200.0."""
    return _inline(value).removesuffix(".0")


def _wrapped(value: Any, indent: str, taken: int) -> str:
    if taken + len(whole := _inline(value)) < _WIDTH or not isinstance(value, list):
        return whole
    inner, items = indent + _INDENT, [_item(item) for item in value]
    if len(inner) + max(map(len, items)) < _WIDTH // 2:
        words = " ".join(item.replace(" ", _TIE) + "," for item in items)
        lines = textwrap.wrap(words, _WIDTH - len(inner), break_on_hyphens=False)
    else:
        lines = [_wrapped(item, inner, len(inner)) + "," for item in value]
    return "[\n" + "".join(f"{inner}{line}\n" for line in lines).replace(_TIE, " ") + indent + "]"
