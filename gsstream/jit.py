"""The one place that decides how kernels are compiled and cached."""

import atexit
import contextlib
import functools
import gc
import hashlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import caching, config

import gsstream
from gsstream.fingerprints import fingerprint

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_to_precompile: list[str] = []


def kernel(**options: Any) -> Callable[[F], F]:
    """A decorator that compiles a function with Numba at its first call, to run without the GIL.

    The result is cached on disk until the function changes, or anything that it calls or names.
    A cache that is damaged or cannot be written is done without.

    Parameters
    ----------
    **options
        Those of `numba.njit`. Unless they say otherwise, arithmetic is strict, and a division by
        zero gives what it does in NumPy.
    """
    # Left unsaid, fastmath would be taken from whichever caller happens to be compiled first.
    options = {"nogil": True, "error_model": "numpy", "fastmath": False, **options}
    options["no_cfunc_wrapper"] = True  # No kernel is passed as a value, so none needs it.
    # A caller holds its own copy of a helper, optimised once more, which may reorder its sums. That
    # copy runs if the caller came from the cache, and else the first. Inlining leaves only one.
    options.setdefault("forceinline", bool(options["fastmath"]))

    def compile_lazily(function: F) -> F:
        dispatcher = numba.njit(**options)(function)
        if not config.DISABLE_JIT:
            dispatcher._cache = _KernelCache(dispatcher)
            dispatcher.compile = _without_collecting()(dispatcher.compile)
        return cast(F, dispatcher)

    return compile_lazily


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Compiling makes so many objects that to search them for garbage takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def precompile(program: str) -> None:
    """Name work that is to come, so that another core can compile for it meanwhile.

    Nothing happens until a kernel is missing from the cache. Then a second process runs the
    program, which fills the cache. If it fails or is late, this process compiles as usual.

    Parameters
    ----------
    program : str
        Python code that calls the kernels which this process will need last.
    """
    if program not in _to_precompile:
        _to_precompile.append(program)


@functools.cache
def _run_beside(program: str) -> None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if (cores or 1) < 2 or not sys.executable or getattr(sys, "frozen", False):
        return
    nowhere = subprocess.DEVNULL
    with contextlib.suppress(OSError):
        # -P keeps it from importing anything in the working directory.
        command = [sys.executable, "-P", "-c", program]
        process = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        atexit.register(process.kill)
        threading.Thread(target=process.wait, daemon=True).start()


class _KernelCache(caching.NullCache):
    """In place of Numba's cache, which notices changes only to the file of the kernel itself."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @functools.cached_property
    def _store(self) -> Any:
        """Numba's choice of a folder, and its way to pack compiled code; None with no folder."""
        try:
            return caching.CompileResultCacheImpl(self._dispatcher.py_func)
        except RuntimeError:
            return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if self._store is None:
            _say_once("compiling, as at every start: set NUMBA_CACHE_DIR to a writable folder")
            return None
        with contextlib.suppress(Exception):  # Whatever is wrong, compiling again mends it.
            if (packed := self._entry(signature, context.codegen()).load(None)) is not None:
                return self._store.rebuild(context, packed)
        _say_once("compiling for first use, which takes some seconds; the result is cached")
        while _to_precompile:
            _run_beside(_to_precompile.pop())
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._store is None or not self._store.check_cachable(compiled):
            return
        try:
            self._store.locator.ensure_cache_path()
            self._entry(signature, compiled.codegen).save(None, self._store.reduce(compiled))
        except Exception as error:  # The kernel is ready, and runs as well without being stored.
            reason = getattr(error, "strerror", None) or error
            _say_once(f"compiled code cannot be cached ({reason}); see NUMBA_CACHE_DIR")

    def _entry(self, signature: Any, codegen: Any) -> "_Entry":
        function = self._dispatcher.py_func
        # Each variant has its own files, or processes that compile at once could mix them up.
        variant = fingerprint(
            *(function.__module__, str(signature), codegen.magic_tuple(), sys.version_info[:2]),
            [cell.cell_contents for cell in function.__closure__ or ()],
            self._dispatcher.targetoptions,
        )
        sources = fingerprint(
            self._dispatcher,
            list(_field_names(getattr(signature, "args", signature))),
            [library.__version__ for library in (gsstream, llvmlite, numba, np)],
            (repr(config.OPT), config.BOUNDSCHECK),
        )
        name = f"{function.__name__.strip('<>')}-{variant[:16]}"
        return _Entry(self._store.locator.get_cache_path(), name, sources)


class _Entry(caching.IndexDataCacheFile):
    """Numba's file of one compiled variant, with a checksum of its content and its sources.

    Code that is stale or damaged is thus never loaded, where it would crash or be wrong.
    """

    def _load_index(self) -> dict[None, str]:
        return {None: self._data_name(1)}  # One variant needs no index on disk.

    def _dump(self, value: Any) -> bytes:
        content = super()._dump(value)
        return content + self._checksum(content)

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        intact = stored[-_CHECKSUM_BYTES:] == self._checksum(stored[:-_CHECKSUM_BYTES])
        return super()._load_data(name) if intact else None

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._source_stamp.encode() + content).digest()


def _field_names(types: Iterable[Any]) -> Iterator[Any]:
    """Those of the named tuples among Numba's types, which the types' own names leave out."""
    for kind in types:
        yield getattr(kind, "fields", None) if hasattr(kind, "instance_class") else None
        yield from _field_names(getattr(kind, "types", ()))


@functools.cache
def _say_once(text: str) -> None:
    log.info("%s", text)
