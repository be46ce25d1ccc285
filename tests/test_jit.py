"""The cache of compiled kernels: never stale, never fatal, and no different from compiling."""

import errno
import gc
import importlib
import logging
import os
import subprocess
import sys

import pytest
from numba.core import caching, config

from gsstream import jit
from gsstream.fingerprints import fingerprint

SOURCES = {
    "__init__": "",
    "numbers": "import numpy as np\nSTEP = 1\nTABLE = np.array([10, 20])\nUNUSED = 5\n",
    "shapes": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    a: int\n    b: int\n",
    "emit": (
        "from numba.extending import intrinsic\n"
        "class Emitter:\n"
        "    def emit(self, builder, x): return builder.add(x, x.type(100))\n"
        "@intrinsic\n"
        "def shift(_, x):\n"
        "    return x(x), lambda context, builder, _, values: Emitter().emit(builder, *values)\n"
    ),
    "helpers": (
        "from gsstream.jit import kernel\n"
        "from sample import numbers\n"
        "from sample.emit import shift\n"
        "from sample.numbers import STEP\n"
        "@kernel(inline='always')\n"
        "def helper(x): return shift(x) + STEP + numbers.TABLE[1]\n"
    ),
    "top": (
        "from gsstream.jit import kernel\n"
        "from sample.helpers import helper\n"
        "@kernel()\n"
        "def top(pair): return helper(pair.a)\n"
    ),
}


@pytest.fixture
def start(tmp_path, monkeypatch, caplog):
    """Load a package of kernels afresh, and return a result and whether that was compiled."""
    (tmp_path / "sample").mkdir()
    for name, text in SOURCES.items():
        (tmp_path / f"sample/{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "log", logging.getLogger("compiler"))
    caplog.set_level(logging.INFO, "compiler")

    def run():
        jit._say_once.cache_clear()
        caplog.clear()
        try:
            top = importlib.import_module("sample.top").top
            return top(importlib.import_module("sample.shapes").Pair(1000, 2000)), caplog.messages
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "sample"]:
                del sys.modules[name]

    return run


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_kernel_is_compiled_again_just_when_something_that_it_uses_changes(start, tmp_path):
    result, (line,) = start()
    assert (result, line.startswith("compiling")) == (1121, True)
    edit(tmp_path / "sample/numbers.py", "UNUSED = 5", "UNUSED = 6")
    edit(tmp_path / "sample/top.py", "@kernel", "# moved down\n@kernel")
    assert start() == (1121, [])
    for module, old, new, expected in [
        ("numbers", "STEP = 1", "STEP = 2", 1122),
        ("numbers", "20]", "30]", 1132),
        ("emit", "100", "200", 1232),
        ("helpers", "+ STEP", "- STEP", 1228),
        ("shapes", "a: int\n    b: int", "b: int\n    a: int", 2228),
    ]:
        edit(tmp_path / f"sample/{module}.py", old, new)
        assert start() == (expected, [line])
    assert len(list(tmp_path.glob("cache/*/*"))) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda code: b"", lambda code: code[:900] + bytes([code[900] ^ 1]) + code[901:]],
    ids=["emptied", "one bit"],
)
def test_a_damaged_cache_is_compiled_again_and_mended(start, tmp_path, damage):
    first = start()
    (stored,) = tmp_path.glob("cache/*/*")
    stored.write_bytes(damage(stored.read_bytes()))
    assert (start(), start()) == (first, (1121, []))


def test_a_full_disk_only_costs_the_cache(start, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", refuse)
    result, lines = start()
    assert (result, "cannot be cached (No space left" in lines[-1]) == (1121, True)


def test_with_no_writable_folder_the_remedy_is_named(start, tmp_path, monkeypatch):
    for obstacle in "cache", "sample/__pycache__":
        (tmp_path / obstacle).touch()
    for variable in "HOME", "XDG_CACHE_HOME":
        monkeypatch.setenv(variable, str(tmp_path / "cache"))
    result, (line,) = start()
    assert (result, "NUMBA_CACHE_DIR" in line) == (1121, True)


def test_equal_code_has_one_fingerprint_whatever_a_logger_is_set_to():
    namespace = {"__name__": "sample", "log": logging.Logger("sample")}
    exec("import math\ndef f(x): return math.log(x)", namespace)
    before = fingerprint(namespace["f"])
    namespace["log"].setLevel(logging.DEBUG)
    assert fingerprint(namespace["f"]) == before


def test_reordered_sums_are_the_same_from_a_cold_and_a_warm_cache(tmp_path):
    (tmp_path / "sums.py").write_text(
        "import numpy as np\n"
        "from gsstream.estimation.gs.ecf.probe_sums import HISTORY, _TILE, _sum_lags\n"
        "from gsstream.jit import kernel\n"
        "@kernel()\n"
        "def caller(x, errors, weight, sums): _sum_lags(x, errors, np.float32(1), weight, sums)\n"
        "rows = np.random.default_rng(1).standard_normal((3, HISTORY + _TILE), np.float32)\n"
        "caller(*rows, sums := np.zeros((4, _TILE), np.float32))\n"
        "print(sum(caller.stats.cache_hits.values()), sums[sums != 0].tolist())\n"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    cold, warm = (
        subprocess.check_output([sys.executable, tmp_path / "sums.py"], env=environment)
        for _ in range(2)
    )
    assert (cold[:1], warm[:1], cold[1:]) == (b"0", b"1", warm[1:])


def test_to_precompile_work_starts_only_once_a_kernel_is_missing(start, tmp_path, monkeypatch):
    started, popen = [], subprocess.Popen

    def watched(*arguments, **options):
        started.append(popen(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(jit, "_to_precompile", [])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(subprocess, "Popen", watched)
    start()
    jit.precompile(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    start()
    assert not started
    edit(tmp_path / "sample/numbers.py", "STEP = 1", "STEP = 2")
    start()
    assert [process.wait() for process in started] == [0]
    assert (tmp_path / "ran").exists()
    assert gc.isenabled()
