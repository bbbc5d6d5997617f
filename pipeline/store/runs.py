"""Reading and writing the runs in a store.

A chunk is one cell by a block of twins. Zarr replaces each file atomically, and a chunk's `status`
is written after all its other arrays, so a run either counts whole or not at all.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
import zarr
from numpy.typing import NDArray

from implicitda.models.errors import InputError
from implicitda.pipeline.store.folder import Folder, StorageError, writing
from implicitda.pipeline.store.layout import Record, Status


@dataclass(frozen=True)
class Damage:
    row: int
    block: int
    file: Path


class Store:
    def __init__(self, folder: Folder) -> None:
        attributes = folder.attributes()
        if attributes is None or "cells" not in attributes:
            raise InputError(f"{folder.path} holds no study; give the --out folder of a run")
        self.folder = folder
        self.damage: list[Damage] = []
        self.attributes = attributes
        self.rows = len(attributes["cells"])
        self.twins: int = attributes["twins"]
        self.twins_per_chunk: int = attributes["twins_per_chunk"]
        self._run_arrays: dict[str, list[str]] = attributes["run_arrays"]
        self._arrays: dict[str, zarr.Array[Any]] = {}

    def array(self, name: str) -> "zarr.Array[Any]":
        if name not in self._arrays:
            try:
                opened = zarr.open_array(self.folder.store / name, mode="r+")
            except (OSError, ValueError, KeyError):
                raise self._damaged(self.folder.store / name / "zarr.json") from None
            # An absent chunk must mean a lost one, so empty chunks are written too.
            self._arrays[name] = opened.with_config({"write_empty_chunks": True})
        return self._arrays[name]

    def has(self, name: str) -> bool:
        """A store of an earlier format lacks some arrays, until a study runs into it again."""
        return name in self._run_arrays

    def read(self, name: str, selection: Any = ...) -> NDArray[Any]:
        array = self.array(name)
        try:
            return np.asarray(array[selection])
        except (OSError, ValueError, RuntimeError):
            raise self._damaged(self.folder.store / name) from None

    def survey(self) -> tuple[NDArray[np.int8], list[Damage]]:
        """Every run's status, `(cell, twin)`. Runs in a damaged chunk count as pending."""
        status = np.zeros((self.rows, self.twins), dtype=np.int8)
        damage = []
        for row in range(self.rows):
            marks = (self.folder.store / "status" / "c" / str(row)).glob("*")
            blocks = sorted(int(mark.name) for mark in marks if mark.name.isdigit())
            bad = {
                block: files[0]
                for block in blocks
                if (files := [each for each in self._files(row, block) if not _is_intact(each)])
            }
            damage += [Damage(row, block, file) for block, file in bad.items()]
            if blocks and not bad:
                status[row] = self.read("status", (row, slice(self.twins)))
            for block in set(blocks) - set(bad) if bad else ():
                status[row, self.block(block)] = self.read("status", (row, self.block(block)))
        self.damage = damage
        return status, damage

    def discard(self, damage: Damage) -> None:
        for file in reversed(self._files(damage.row, damage.block)):
            with writing(file):
                file.unlink(missing_ok=True)

    def block(self, block: int) -> slice:
        size = self.twins_per_chunk
        return slice(block * size, min((block + 1) * size, self.twins))

    def write(self, row: int, block: int, records: Mapping[int, Record]) -> None:
        """Store `records` by twin, and keep the chunk's other runs as they are."""
        twins = self.block(block)
        is_new = not self._files(row, block)[-1].exists()
        for name, file in zip(self._names(block), self._files(row, block), strict=True):
            array = self.array(name)
            span = slice(twins.start, min(twins.stop, array.shape[1]))
            if is_new:
                with writing(file):
                    file.unlink(missing_ok=True)  # whatever an interrupted write left
                shape = (span.stop - span.start, *array.shape[2:])
                values = np.full(shape, array.fill_value, dtype=array.dtype)
            else:
                values = self.read(name, (row, span)).copy()
            for twin, record in records.items():
                if twin < span.stop:
                    values[twin - span.start] = record.get(name, array.fill_value)
            with writing(file):
                array[row, span] = values

    def runs(self, name: str, row: int, status: NDArray[np.int8]) -> NDArray[Any]:
        """`name` for a cell's first `len(status)` twins; fill values where they are pending."""
        array = self.array(name)
        if (status != Status.PENDING).all():
            return self.read(name, (row, slice(len(status))))
        values = np.full((len(status), *array.shape[2:]), array.fill_value, dtype=array.dtype)
        for block in np.unique(np.flatnonzero(status != Status.PENDING) // self.twins_per_chunk):
            twins = self.block(int(block))
            twins = slice(twins.start, min(twins.stop, len(status)))
            values[twins] = self.read(name, (row, twins))
        values[status == Status.PENDING] = array.fill_value
        return values

    def _names(self, block: int) -> list[str]:
        """The arrays that have a chunk in `block`, with `status` last."""
        names = [name for name, axes in self._run_arrays.items() if block == 0 or "twin" in axes]
        return sorted(names, key="status".__eq__)

    def _files(self, row: int, block: int) -> list[Path]:
        return [
            self.folder.store.joinpath(
                name, f"c/{row}/{block}" + "/0" * (len(self._run_arrays[name]) - 2)
            )
            for name in self._names(block)
        ]

    @staticmethod
    def _damaged(path: Path) -> StorageError:
        return StorageError(f"{path} is damaged; run the study on this folder again to repair it")


def _is_intact(file: Path) -> bool:
    """Every chunk ends with the CRC-32C of the rest."""
    try:
        data = file.read_bytes()
    except OSError:
        return False
    return len(data) > 4 and google_crc32c.value(data[:-4]) == int.from_bytes(data[-4:], "little")
