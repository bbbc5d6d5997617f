"""Telling a file's format by its content, and taking it out of gzip, bzip2, xz or zip."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

from implicitda.models.errors import InputError, require

MAX_BYTES = 500_000_000
POINTS = (
    "holds scattered points, and no series. Give the model a grid, and leave columns out of [data]"
)

Format = Literal["text", "workbook", "netcdf", "cdf5", "hdf5", "zarr", "dart"]

_CHUNK = 1 << 24
_ARRAYS: dict[bytes, Format] = {
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "cdf5",
    b"\x89HDF": "hdf5",
}
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or has a password; save it as .xlsx",
    rb"MATLAB ": "a MATLAB file (.mat); save it as CSV or NetCDF",
    rb"PAR1": "a Parquet file; save it as CSV or NetCDF",
    rb"GRIB": "a GRIB file; convert it to NetCDF",
    rb"BUFR": "a BUFR file; convert it to CSV",
    rb"\x0e\x03\x13\x01": "an HDF4 file; convert it to NetCDF",
    rb"\xcd[\xf2\xf3]": "a NASA CDF file, which is not NetCDF; get it as IAGA-2002, CSV or NetCDF",
    rb"\x93NUMPY": "a numpy array (.npy); pass it to assimilate in Python, or save it as CSV",
    rb"%PDF": "a PDF document; get the data as CSV",
    rb"SQLite format": "an SQLite database; export the table as CSV",
    rb"7z\xbc\xaf|Rar!|\x1f\x9d|\x28\xb5\x2f\xfd": "an archive (7z, rar, Z or zstd); unpack it",
    rb"(?s).{257}ustar": "a tar archive; unpack it",
    rb"(?i)\s*<(!doctype html|html)": "a web page, perhaps in place of a download that failed",
    rb"\s*<\?xml": "an XML file; get the data as CSV",
    rb'\s*(\[\s*)?\{\s*"': "a JSON file; get the data as CSV",
}
_NOT_DATA = re.compile(
    r"(^|/)(\.|__MACOSX|read_?me|licen[cs]e|meta)|\.(pdf|html?|xml|json|md|png)$", re.I
)


@dataclass(frozen=True, eq=False)
class Source:
    """`content` is the file's bytes, or the path of arrays that are left on disk."""

    name: str
    format: Format
    content: bytes | Path
    wrapping: str = ""


def sources(path: Path) -> Iterator[Source]:
    """An archive may hold several files of one series."""
    try:
        if path.is_dir():
            marks = ("zarr.json", ".zgroup", ".zmetadata")
            require(
                any((path / each).exists() for each in marks), f"{path} is a folder; give its files"
            )
            yield Source(str(path), "zarr", path)
            return
        with path.open("rb") as file:
            if found := _ARRAYS.get(file.peek(4)[:4]):
                yield Source(str(path), found, path.absolute())
                return
            require(path.stat().st_size <= MAX_BYTES, _too_large(str(path), "has"))
            content = _read(file, str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    try:
        yield from _unpacked(str(path), content, "")
    except (
        OSError,
        EOFError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        RuntimeError,
    ) as error:
        raise InputError(f"{path} cannot be unpacked ({error}); download it again") from None


def _unpacked(name: str, content: bytes, wrapping: str) -> Iterator[Source]:
    opener = next((each for mark, each in _COMPRESSED.items() if content.startswith(mark)), None)
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        size, names = sum(each.file_size for each in archive.infolist()), archive.namelist()
        require(size <= MAX_BYTES, _too_large(name, "unpacks to"))
        if "xl/workbook.xml" in names:
            yield Source(name, "workbook", content, wrapping)
            return
        require(
            "content.xml" not in names, f"{name} is an OpenDocument file (.ods); save it as .xlsx"
        )
        require(
            "xl/workbook.bin" not in names, f"{name} is a binary workbook (.xlsb); save it as .xlsx"
        )
        require(not wrapping, f"{name} is an archive within an archive; unpack it")
        members = [each for each in names if not each.endswith("/")]
        members = [each for each in members if not _NOT_DATA.search(each)] or members
        require(members, f"{name} is an empty archive")
        for member in members:
            with archive.open(member) as file:
                yield from _unpacked(f"{name}/{member}", _read(file, name), "zip")
    elif opener:
        require(not wrapping, f"{name} is an archive within an archive; unpack it")
        with opener(io.BytesIO(content)) as file:
            yield from _unpacked(name, _read(file, name), opener.__module__.replace("lzma", "xz"))
    else:
        for mark, kind in _UNREAD.items():
            require(not re.match(mark, content[:600]), f"{name} cannot be read: it is {kind}")
        usual: Format = "dart" if re.match(rb"(?s)(\s*|.{4})obs_sequence", content) else "text"
        yield Source(name, _ARRAYS.get(content[:4], usual), content, wrapping)


def _read(file: IO[bytes], name: str) -> bytes:
    """Whatever size an archive claims."""
    chunks, size = [], 0
    while chunk := file.read(_CHUNK):
        chunks.append(chunk)
        size += len(chunk)
        require(size <= MAX_BYTES, _too_large(name, "unpacks to"))
    return b"".join(chunks)


def _too_large(name: str, verb: str) -> str:
    return f"{name} {verb} more than the limit of {MAX_BYTES:,} bytes; split it, or use NetCDF"
