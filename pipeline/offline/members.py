"""The tasks that take one file each: into the order of the tiles, and back."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path
from uuid import uuid4

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError
from implicitda.pipeline.grids.restart import Stored, copy_restart, stored_variables
from implicitda.pipeline.offline.desk import Desk
from implicitda.pipeline.offline.probes import Probes
from implicitda.pipeline.offline.tiling import Sheet
from implicitda.pipeline.store.folder import replacing, writing

_FILL = 1e19


def read_member(desk: Desk, row: int, path: Path) -> None:
    desk.check()
    probes: Probes = desk.read("probes")
    with named(path):
        found, largest = read(desk, path, probes, row)
    desk.write(f"read-{row}", {"readings": probes.readings(found), "largest": largest})


@contextmanager
def named(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def read(
    desk: Desk, path: Path, probes: Probes | None, row: int | str | None, suffix: str = ""
) -> tuple[Array, float]:
    """The probed cells, and the largest size of any. With a `row`, it is staged as that one.

    Raises `OSError` or `ValueError`.
    """
    found, largest = probes.blank() if probes else np.zeros(0), 0.0
    with stored_variables(path) as variable:
        for index, sheet in enumerate(desk.layout.sheets):
            stored = _checked(variable(sheet.name + suffix), sheet)
            with _staging(desk, row, index) as append:
                for levels, parts in sheet.pieces():
                    whole = stored.packing.unpacked(
                        stored.array[stored.at(parts)], desk.layout.precision
                    )
                    values, size = _in_order(whole, sheet, levels, desk.layout.has_own_mask)
                    largest = max(largest, size)
                    append(values)
                    if probes:
                        probes.take(index, levels, values, found)
    return found, largest


def _checked(stored: Stored, sheet: Sheet) -> Stored:
    sizes = dict(zip(stored.dims, stored.array.shape, strict=True))
    if [each for each in sizes.items() if each[0] in sheet.sizes] != list(sheet.sizes.items()):
        raise ValueError(f"its {sheet.name} has the dimensions {sizes}, and not {sheet.sizes}")
    return stored


def _in_order(whole: Array, sheet: Sheet, levels: slice, has_own_mask: bool) -> tuple[Array, float]:
    """With their largest size. They must have values in the same cells as the first member."""
    whole, is_active = (
        sheet.upright(whole).reshape(levels.stop - levels.start, -1),
        sheet.array("active")[levels],
    )
    values = whole.take(sheet.array("source"), axis=1)
    sizes = np.abs(values)
    largest = float(sizes.max(where=is_active, initial=0))
    if not largest < _FILL:
        count = np.count_nonzero(is_active & ~(sizes < _FILL))
        raise ValueError(
            f"its {sheet.name} is missing, not finite or a fill value in {count:,} or more cells "
            "of the state; run this member again, or if those are land, give [ensemble] a mask"
        )
    if not has_own_mask and (
        more := np.count_nonzero(np.isfinite(whole)) - np.count_nonzero(is_active)
    ):
        raise ValueError(
            f"its {sheet.name} has values in {more:,} or more cells that are missing in the first "
            "member; run that one again, or give [ensemble] a mask"
        )
    return values, largest


@contextmanager
def _staging(desk: Desk, row: int | str | None, index: int) -> Iterator[Callable[[Array], object]]:
    if row is None:
        yield lambda values: None
        return
    sheet, target = desk.layout.sheets[index], desk.staged(row, index)
    header = {"descr": desk.layout.precision.str, "fortran_order": False}
    header["shape"] = len(sheet.heights), int(sheet.edges[-1])
    with replacing(target) as partial, partial.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        yield lambda values: file.write(values.data)


def write_member(desk: Desk, row: int, source: Path, target: Path) -> None:
    """`target` becomes `source`, which it may be, with the analysis in the state's cells."""
    desk.check()
    probes: Probes = desk.read("probes")
    found, clipped = probes.blank(), {}
    with writing(target), ExitStack() as stack:
        (scratch := desk.path / f"writing-{uuid4().hex}").mkdir()
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        copy_restart(source, copy := scratch / target.name)
        with named(target), stored_variables(copy, "r+") as variable:
            for index, sheet in enumerate(desk.layout.sheets):
                stored, clipped[sheet.name] = variable(sheet.name), 0
                for levels, parts in sheet.pieces():
                    probes.take(index, levels, values := desk.analysed(row, index, levels), found)
                    is_active = sheet.array("active")[levels]
                    numbers, beyond = stored.packing.nearest(values[is_active])
                    piece = np.array(stored.array[stored.at(parts)])
                    put(piece, sheet, is_active, numbers)
                    stored.array[stored.at(parts)] = piece
                    clipped[sheet.name] += beyond
        desk.check()
        target.parent.mkdir(parents=True, exist_ok=True)
        if copy.is_dir():
            shutil.rmtree(target, ignore_errors=True)
        copy.replace(target)
    desk.write(f"written-{row}", {"readings": probes.readings(found), "clipped": clipped})


def put(piece: np.ndarray, sheet: Sheet, is_active: np.ndarray, numbers: np.ndarray) -> None:
    """The `numbers` of its active cells, in the tiles' order, go into the `piece` of a file."""
    upright, source = sheet.upright(piece), sheet.array("source")
    flat, end = upright.reshape(len(is_active), -1), 0
    for level, own in zip(flat, is_active, strict=True):
        columns = source[own]
        level[columns] = numbers[end : (end := end + len(columns))]
    if not np.shares_memory(flat, piece):
        upright[...] = flat.reshape(upright.shape)


def on_the_grid(desk: Desk, name: str, index: int) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """One of the rows after the members, piece by piece, with NaN where it is masked."""
    sheet = desk.layout.sheets[index]
    for levels, parts in sheet.pieces():
        shape = [len(range(size)[parts[each]]) for each, size in sheet.sizes.items()]
        piece = np.full(prod(shape), np.nan, desk.layout.precision).reshape(shape)
        is_active = sheet.array("active")[levels]
        put(piece, sheet, is_active, desk.analysed(name, index, levels)[is_active])
        yield tuple(parts.values()), piece
