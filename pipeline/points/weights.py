"""The weights by which some points read a grid's variables, and why any have none."""

from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array, Indices, Sparse
from implicitda.models.errors import require
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.grids.interpolation import Interpolation, between_levels
from implicitda.pipeline.grids.layers import Layers
from implicitda.pipeline.grids.units import Vertical
from implicitda.pipeline.points.operators import Operator
from implicitda.pipeline.points.rows import Code


def surface_of(grid: Grid, name: str) -> float:
    layers = grid._layers[name]
    return grid._surface if layers.levels is None else float(layers.levels[layers.surface])


def heights_of(
    grid: Grid, layers: Layers, rows: pd.DataFrame, codes: np.ndarray, own: Indices
) -> Array:
    """The rows' depths in the variable's vertical coordinate. It marks those that have none."""
    wanted = (grid._deepest if layers.levels is None else layers).vertical
    levels = np.zeros(1) if layers.levels is None else layers.levels
    is_negative = bool(levels.max() <= 0 > levels.min())
    found, latitudes = rows["depth"].to_numpy(copy=True), rows["y"].to_numpy() * grid._is_sphere
    groups: Any = rows.groupby(["depth_units", "depth_sign"], observed=True).indices
    for (units, sign), at in groups.items():
        at = at[~np.isnan(found[at])]
        given, target = Vertical(units, sign), Vertical(wanted.units, wanted.sign or -is_negative)
        if not sign:  # a table's column is the grid's coordinate, or else plainly a depth
            given = Vertical(units, int(wanted.sign < 0 and is_negative and (found[at] >= 0).all()))
        if layers.levels is None and not given.is_air_pressure:
            target = Vertical("m")
        converted = given.converted(found[at], target, latitudes[at])
        if converted is None:
            codes[own[at]], found[at] = Code.OTHER_VERTICAL_COORDINATE, np.nan
            continue
        inside, turned = (
            between_levels(layers, e * converted)[1].any(axis=1).sum() for e in (1, -1)
        )
        below = int((converted * levels.mean() < 0).sum())
        require(
            not (turned > inside and 2 * below > np.count_nonzero(converted)),
            f"the depths of {layers.name!r} are around {np.nanmedian(np.append(found[at], 0)):g}, "
            f"and the grid's levels run from {levels.min():g} to {levels.max():g}; they seem to "
            "have the wrong sign",
        )
        found[at] = converted
    return found


def interpolated(
    grid: Grid, name: str, rows: pd.DataFrame, own: Indices, heights: Array
) -> tuple[Sparse, np.ndarray]:
    """A row of weights for each of `own`, and its code if it has none."""
    from scipy.sparse import coo_array

    layers, places = grid._layers[name], np.column_stack([rows[e].to_numpy()[own] for e in "xy"])
    found = Interpolation.of(layers, layers.mesh.stencil(places), heights)
    first, second = found.weights.nonzero()
    entries = found.weights[first, second], (first, grid._numbers(name, found.cells[first, second]))
    failures = {
        Code.OUTSIDE_THE_GRID: found.is_outside,
        Code.MASKED: found.is_on_land,
        Code.OUTSIDE_THE_LEVELS: found.is_off_the_levels,
        Code.BELOW_THE_BOTTOM: ~found.weights.any(axis=1),
    }
    return coo_array(entries, shape=(len(own), grid.size)), np.select(
        [*failures.values()], [*failures]
    )


def readings_of(
    operator: Operator,
    grid: Grid,
    rows: pd.DataFrame,
    own: Indices,
    codes: np.ndarray,
    levels: Array,
) -> tuple[Sparse, Sparse]:
    """All that the operator reads for each row in turn; and its first reading alone."""
    from scipy.sparse import vstack

    parts = []
    for name, is_column in operator.spans:
        layers = grid._layers[name]
        if is_column:
            tried = [np.full(len(own), each) for each in operator.levels[name]]
        else:
            tried = [np.full(len(own), np.nan)]
            if layers.depth > 1:
                levels[own] = tried[0] = heights_of(grid, layers, rows.iloc[own], codes, own)
        for number, heights in enumerate(tried):
            matrix, failures = interpolated(grid, name, rows, own, heights)
            if not is_column or number == layers.surface:
                codes[own] = np.where(failures, failures, codes[own])
            parts.append(matrix)
    order = np.arange(len(parts) * len(own)).reshape(len(parts), -1).T.ravel()
    return vstack(parts, "csr")[order], max(parts, key=lambda each: each.nnz)


def strongest(matrix: Sparse) -> Indices:
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    largest, found = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0], np.intp)
    np.maximum.at(largest, rows, matrix.data)
    is_largest = matrix.data == largest[rows]
    found[rows[is_largest]] = matrix.indices[is_largest]
    return found
