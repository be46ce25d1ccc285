"""Text and TOML files, as editors save them."""

import codecs
import functools
import io
import logging
import os
import re
import tomllib
from pathlib import Path
from typing import IO, Any

from gsstream.errors import InputError
from gsstream.formats.storage.inputs import note_input

logger = logging.getLogger(__name__)

# Far above any real model or config. They bound the parser's time and memory.
MAX_TOML_BYTES = 4 << 20
MAX_NESTING = 32

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WIDE_BY_ZEROS = {  # which bytes of the first two characters are zero, if these are Latin
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_TOKEN = re.compile(  # a comment, a string, or a space that TOML does not know
    r'''#.*|"""[\s\S]*?(?:"""|\Z)|"(?:[^"\\\n]|\\.)*+"?|'''
    r"""'''[\s\S]*?(?:'''|\Z)|'[^'\n]*+'?|[\xa0\u202f\u3000]"""
)
# tomllib takes time and memory that grow with the square of a key's depth.
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.){{0,200}}+"|'[^'\n]{{0,200}}+')[ \t]*+)"""
    rf"{{{MAX_NESTING}}}"
)


def open_text(file: IO[bytes], encoding: str | None = None) -> io.TextIOWrapper:
    """The text of a file with any line ends, in the encoding that it marks, or `encoding`.

    Without either it is UTF-8, and other bytes are kept as surrogates.
    """
    start = file.read(4)
    file.seek(0)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    wide = _WIDE_BY_ZEROS.get(tuple(byte == 0 for byte in start))  # type: ignore[arg-type]
    try:
        return io.TextIOWrapper(file, marked or wide or encoding or "utf-8", "surrogateescape")
    except (LookupError, ValueError):
        raise InputError(f"--encoding {encoding!r} is unknown; try utf-8 or cp1252") from None


def as_western(text: str) -> str:
    """`text` with its undecoded bytes taken as the Western European code page."""
    return _UNDECODED.sub(
        lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), text
    )


def read_toml(path: str | os.PathLike[str], most_bytes: int = MAX_TOML_BYTES) -> dict[str, Any]:
    """The table in a TOML file. Errors name the file and, where there is one, the line."""
    note_input(path)
    try:
        with Path(path).open("rb") as file:
            content = file.read(most_bytes + 1)
        if len(content) > most_bytes:
            raise InputError(f"it is over {most_bytes >> 20} MiB, the limit for such a TOML file")
        return _parse_toml(_tidy(path, open_text(io.BytesIO(content)).read()))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except UnicodeError as error:
        raise InputError(f"{path}: it is not text ({error}); save it as UTF-8") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _parse_toml(text: str) -> dict[str, Any]:
    too_deep = InputError(f"it is nested more than {MAX_NESTING} deep")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        # Equal numbers share their memory, since a scenario may hold thousands of twins.
        table = tomllib.loads(text, parse_float=functools.lru_cache(1 << 14)(float))
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text) from None
    level: list[Any] = [table]
    for _ in range(MAX_NESTING + 1):
        level = [inner for value in level for inner in _contents(value)]
    if level:
        raise too_deep
    return table


def _contents(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return value if isinstance(value, list) else []


def _tidy(path: str | os.PathLike[str], text: str) -> str:
    """Mend what editors and pasting do to a file, leaving its strings as they are."""
    for token in _TOKEN.finditer(text):
        if token[0][0] in "\"'" and _UNDECODED.search(token[0]):
            logger.warning(
                "%s: line %d is not UTF-8 and is read as %r; if that is wrong, save it as UTF-8",
                *(path, text.count("\n", 0, token.start()) + 1, as_western(token[0][:60])),
            )
            break
    text = as_western(text).lstrip("\ufeff").rstrip("\x1a")
    return _TOKEN.sub(lambda token: " " if token[0].isspace() else token[0], text)


def _syntax_error(message: str, text: str) -> InputError:
    problem, _, place = message.rpartition(" (at ")
    lines = text.rstrip("\n").split("\n")
    number = (
        min(int(found[1]), len(lines)) if (found := re.match(r"line (\d+)", place)) else len(lines)
    )
    line = lines[number - 1]
    code, hint = line.partition("#")[0], ""
    if re.search(r"[=\[,]\s*[“”„‘’]", code):
        hint = "; use straight quotes"
    elif re.search(r"=\s*[-+]?\d+,\d", code):
        hint = "; decimals take a point, and a list goes in brackets"
    elif re.search(r'"[^"]*\\', code):
        hint = "; put a path with backslashes in single quotes, and save the file as UTF-8"
    return InputError(f"line {number}: {problem[:120]} in {line.strip()[:80]!r}{hint}")
