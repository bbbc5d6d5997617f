"""Reading text files as editors and spreadsheets save them. All input is decoded here."""

import codecs
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from implicitda.models.errors import InputError, require

MAX_CONFIG_BYTES = 50_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        size = path.stat().st_size
        require(size <= limit, f"{path} has {size:,} bytes, and the limit is {limit:,}; split it")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None


def unicode_encoding(data: bytes) -> str | None:
    """The Unicode encoding that `data` is in, or None for a legacy code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) / 5:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(path: Path, data: bytes, encoding: str) -> str:
    """The text, with every line ending as a newline."""
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{path} is not {encoding} text (byte {error.start}); save it as UTF-8"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    require("\x00" not in text, f"{path} is not a text file; save it as plain UTF-8 text")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    data = read_bytes(path, MAX_CONFIG_BYTES)
    text = decode(path, data, unicode_encoding(data) or "cp1252")
    try:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        return tomllib.loads(text.replace("\u00a0", " "))  # as pasted from a web page
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}; correct that line") from None
