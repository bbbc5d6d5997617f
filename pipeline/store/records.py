"""A tree of plain values, arrays and known records, in one .npz file with no pickle.

The file has the tree as JSON, and all its arrays as one stretch of bytes. An array comes back with
its order in memory, since that decides how BLAS rounds.
"""

import io
import json
import zipfile
from dataclasses import fields, is_dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from implicitda.filters.history import EARLIER_RECORDS
from implicitda.filters.saveable import RECORDS, saved_name
from implicitda.models.errors import InputError, require
from implicitda.pipeline.store.folder import write_file

_VERSION = 2
_ALIGNMENT = 64


def write_records(path: Path, tree: Any) -> None:
    write_file(path, as_bytes(tree))


def as_bytes(tree: Any) -> bytes:
    data = io.BytesIO()

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            array, start = np.asarray(value), data.tell()
            order = np.argsort(-np.abs(array.strides), kind="stable").tolist()
            data.write(array.transpose(order).tobytes() + bytes(-array.nbytes % _ALIGNMENT))
            kind = "array" if isinstance(value, np.ndarray) else "scalar"
            return {kind: [array.dtype.str, array.shape, order, start]}
        if (kind := saved_name(type(value))) in RECORDS:
            names = [each.name for each in fields(value)] if is_dataclass(value) else value._fields
            return {kind: {name: encoded(getattr(value, name)) for name in names}}
        if type(value) is dict:
            return {"dict": [[encoded(key), encoded(each)] for key, each in value.items()]}
        if type(value) in (list, tuple):
            return {type(value).__name__: list(map(encoded, value))}
        require(
            value is None or type(value) in (bool, int, float, str),
            f"a {type(value).__name__} cannot be saved; have the filter carry only numbers, text "
            "and arrays, in lists, dicts or classes that are marked @saveable",
        )
        return value

    text = json.dumps({"version": _VERSION, "tree": encoded(tree)})
    file = io.BytesIO()
    np.savez(
        file,
        tree=np.frombuffer(text.encode(), np.uint8),
        data=np.frombuffer(data.getbuffer(), np.uint8),
    )
    return file.getvalue()


def read_records(path: Path) -> Any:
    return _read(path, path)


def from_bytes(content: bytes, path: Path) -> Any:
    """`path` is the file that held them."""
    return _read(io.BytesIO(content), path)


def _read(source: Path | io.BytesIO, path: Path) -> Any:
    try:
        with np.load(source, allow_pickle=False) as file:
            whole, data = json.loads(file["tree"].tobytes()), file["data"]
        require(whole["version"] <= _VERSION, f"{path} is from a later release; upgrade implicitda")
        return _decoded(whole["tree"], data)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    except (ValueError, KeyError, TypeError, EOFError, AttributeError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged, or was not written by save_stream") from None


def _decoded(node: Any, data: np.ndarray) -> Any:
    if not isinstance(node, dict):
        return node
    [(kind, content)] = node.items()
    if kind in ("array", "scalar"):
        dtype, shape, order, start = content
        flat = np.frombuffer(data, dtype, prod(shape), start).copy()
        array = flat.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
        return array if kind == "array" else array[()]
    if kind == "dict":
        return {_decoded(key, data): _decoded(each, data) for key, each in content}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_decoded(each, data) for each in content)
    build = RECORDS.get(kind) or EARLIER_RECORDS.get(kind)
    if build is None:
        raise InputError(
            f"the file holds a {kind.removeprefix('own ')}; define that class, with @saveable"
        )
    return build(**{name: _decoded(each, data) for name, each in content.items()})
