"""The maps of the mean, the spread and the increment, in a store that is filled piece by piece."""

import os
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.errors import ZarrUserWarning

from implicitda.pipeline.assimilation.gridded import described
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.offline.desk import STATISTICS, Desk
from implicitda.pipeline.offline.members import on_the_grid
from implicitda.pipeline.offline.tiling import Layout
from implicitda.pipeline.store.folder import writing


def make_fields(path: Path, grid: Grid, layout: Layout, rows: int) -> None:
    """With room for so many `rows`. What a store at `path` has already stays."""
    found, encoding = grid._coordinates.drop_vars("time", errors="ignore"), {}
    for sheet in layout.sheets:
        blank = np.empty((0, *sheet.sizes.values()), layout.precision)
        for name in STATISTICS:
            attributes = described(sheet.name, name, dict(grid._layers[sheet.name].attributes))
            found[f"{sheet.name}_{name}"] = ("time", *sheet.sizes), blank, attributes
            encoding[f"{sheet.name}_{name}"] = {"chunks": (1, *sheet.piece.values())}
    with writing(path), warnings.catch_warnings(action="ignore", category=ZarrUserWarning):
        if not path.exists():
            partial = path.with_suffix(".partial")
            found.to_zarr(partial, mode="w", zarr_format=3, consolidated=False, encoding=encoding)
            partial.rename(path)
        for name in encoding:
            array = zarr.open_array(path / name, mode="r+")
            array.resize((rows, *array.shape[1:]))


def write_field(desk: Desk, name: str, store: Path, row: int) -> None:
    desk.check()
    with writing(store):
        for index, sheet in enumerate(desk.layout.sheets):
            array: Any = zarr.open_array(store / f"{sheet.name}_{name}", mode="r+")
            for part, values in on_the_grid(desk, name, index):
                array[(row, *part)] = values
    desk.write(f"written-{name}", {})


def write_store(
    path: Path, grid: Grid, layout: Layout, rest: xr.Dataset, maps: Sequence[Path]
) -> None:
    """`rest` beside the rows that the stores `maps` have. Their chunks are linked, not read."""
    shutil.rmtree(path, ignore_errors=True)
    make_fields(path, grid, layout, rest.sizes["time"])
    with writing(path), warnings.catch_warnings(action="ignore", category=ZarrUserWarning):
        for chunks in (Path(f"{e.name}_{name}", "c") for e in layout.sheets for name in STATISTICS):
            for store in (each for each in maps if (each / chunks).exists()):
                shutil.copytree(
                    store / chunks,
                    path / chunks,
                    copy_function=_link,
                    dirs_exist_ok=True,
                    ignore=shutil.ignore_patterns("*.partial"),
                )
        rest.to_zarr(path, mode="a", zarr_format=3, consolidated=True)


def _link(source: str, target: str) -> None:
    Path(target).unlink(missing_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
