"""A digest of all that a kernel is compiled from, in whichever files that lies.

It is taken of the loaded code and values, not of source files. So an edit elsewhere in a file
compiles nothing again, and an upgrade under a running process cannot file old code as new.
"""

import functools
import hashlib
import inspect
import re
import sys
from collections.abc import Iterator, Mapping
from enum import Enum
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numba.core.dispatcher import Dispatcher

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.dtype, Enum)
# Their versions stand for their code. Walking through it would take seconds.
_NUMERICAL = {"llvmlite", "numba", "numpy", "scipy"}
_LIBRARIES = sys.stdlib_module_names | _NUMERICAL


def fingerprint(*roots: Any) -> str:
    """A digest of `roots` and of the functions, classes and constants that they name, in turn.

    It is the same in every process that has loaded the same code.

    >>> fingerprint(lambda x: x + 1) == fingerprint(lambda x: x + 2)
    False
    """
    digest = hashlib.sha256()
    # The values are kept so that no id is used twice.
    visited: dict[int, tuple[int, Any]] = {}
    pending: list[Any] = [roots]
    while pending:
        value = pending.pop()
        if isinstance(value, _PLAIN):
            label = repr(value)
        elif id(value) in visited:
            label = f"again {visited[id(value)][0]}"
        else:
            # Whether equal constants are one object differs between a source and its .pyc file.
            if not isinstance(value, tuple | frozenset | CodeType):
                visited[id(value)] = len(visited), value
            parts = list(_parts(value))
            label = f"{type(value).__name__} of {len(parts)}"
            pending += parts
        digest.update(label.encode(errors="backslashreplace") + b"\0")
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray | np.generic):
        yield from (value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest())
    elif isinstance(value, tuple | list):
        yield from (getattr(value, "_fields", None), *value)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    elif isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
    elif isinstance(value, Dispatcher):
        yield from (value.py_func, value.targetoptions, value.locals)
        yield from _overloaded_sources(value.py_func)
    elif isinstance(value, ModuleType):
        yield value.__name__  # What is used of it is found through the function that uses it.
    elif isinstance(value, FunctionType) and not _is_library(value.__globals__.get("__name__")):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
        yield from (cell.cell_contents for cell in value.__closure__ or ())
        yield from _globals_of(value)
    elif isinstance(value, type) and not _is_library(value.__module__):
        yield from (value.__qualname__, value.__bases__)
        yield from (item for item in vars(value).items() if not _is_bookkeeping(*item))
    elif isinstance(value, property):
        yield from (value.fget, value.fset)
    elif isinstance(value, functools.cached_property):
        yield value.func
    elif isinstance(value, MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif wrapped := getattr(value, "__wrapped__", None):  # intrinsics, class methods, decorators
        yield getattr(value, "_defn", wrapped)
    elif isinstance(value, type) or inspect.isroutine(value):
        yield from (getattr(value, "__module__", None), value.__name__)
    elif not _is_library(home := type(value).__module__):
        yield from (type(value), value.__getstate__())
    elif home.partition(".")[0] in _NUMERICAL or isinstance(value, Number):  # not, say, a logger
        yield re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))


def _is_library(module: str | None) -> bool:
    return (module or "builtins").partition(".")[0] in _LIBRARIES


def _is_bookkeeping(name: str, member: Any) -> bool:
    """Such as `__doc__`, or the `__slotnames__` that appears once an instance has been copied."""
    return name.startswith("__") and not inspect.isroutine(member)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _globals_of(function: FunctionType) -> Iterator[Any]:
    """The global values that a function names, also as attributes of modules."""
    names = sorted(set(_names_in(function.__code__)))
    namespaces, entered = [function.__globals__], set()
    while namespaces:
        namespace = namespaces.pop()
        for value in (namespace[name] for name in names if name in namespace):
            yield value
            ours = isinstance(value, ModuleType) and not _is_library(value.__name__)
            if ours and value not in entered:
                entered.add(value)
                namespaces.append(vars(value))


def _overloaded_sources(function: FunctionType) -> Iterator[bytes]:
    """A plain function in a kernel stands for an `overload`, which only its file leads to."""
    for value in _globals_of(function):
        if isinstance(value, FunctionType) and not _is_library(value.__module__):
            source = Path(value.__code__.co_filename)
            yield source.read_bytes() if source.is_file() else b""
