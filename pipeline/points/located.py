"""Points on a grid: what each reads of the state, or why it cannot be used."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array, Indices, Sparse
from implicitda.models.errors import InputError, require
from implicitda.models.observing.scattered import Kinds, Operated, Scattered
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.points.matching import fill_errors, matched_kinds
from implicitda.pipeline.points.operators import Operator
from implicitda.pipeline.points.points import Points
from implicitda.pipeline.points.rows import Code, as_given, counted
from implicitda.pipeline.points.weights import (
    heights_of,
    interpolated,
    readings_of,
    strongest,
    surface_of,
)

_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class _Operated:
    """`matrix` has the operator's readings for each of these `rows` in turn."""

    operator: Operator
    rows: Indices
    matrix: Sparse


@dataclass(frozen=True, eq=False)
class Located:
    """Each array has an entry for each of `rows`. `levels` are in the grid's own coordinate.

    `matrix` interpolates the state, and `nearest` is the variable that each row weighs most.
    """

    rows: pd.DataFrame
    grid: Grid
    kinds: Kinds
    kind: Indices
    codes: np.ndarray
    levels: Array
    errors: Array
    matrix: Sparse
    nearest: Indices
    operated: list[_Operated] = field(default_factory=list)

    def scattered(self, chosen: Indices, leads: Array) -> Scattered:
        from scipy.sparse import vstack

        matrices, all_leads, operated, end = [self.matrix[chosen]], [leads], [], len(chosen)
        for each in self.operated:
            [own], width = np.isin(chosen, each.rows).nonzero(), each.operator.width
            if own.size:
                readings = each.rows.searchsorted(chosen[own])[:, None] * width + np.arange(width)
                matrices.append(matrix := each.matrix[readings.ravel()])
                all_leads.append(leads[own].repeat(width))
                table, is_there = as_given(self.rows.iloc[chosen[own]]), np.diff(matrix.indptr) > 0
                function = partial(each.operator.values, table, is_there)
                operated.append(Operated(own, np.arange(end, end := end + readings.size), function))
        columns = [self.rows[each].to_numpy() for each in "xy"]
        columns += [self.levels] if self.grid._has_levels else []
        return Scattered(
            vstack(matrices, "csr") if operated else matrices[0],
            np.concatenate(all_leads),
            np.column_stack([each[chosen] for each in columns]),
            self.kind[chosen],
            self.kinds,
            self.nearest[chosen],
            operated,
        )


def locate(points: Points, grid: Grid, usual_variance: float | None = None) -> Located:
    from scipy.sparse import csr_array

    rows = points._rows
    require(
        rows["is_sphere"].iloc[0] == grid._is_sphere,
        "the grid has latitudes and longitudes, so give the points lat and lon"
        if grid._is_sphere
        else "the grid has no latitude and longitude, so give the points x and y in its units",
    )
    codes = np.select(
        [rows["is_flagged"], rows["is_evaluated"]], [Code.FLAGGED, Code.EVALUATED_ONLY], Code.USED
    ).astype(np.int8)
    codes[rows[["time", "x", "y", "value"]].isna().any(axis=1)] = Code.MISSING
    kind, levels = np.full(len(rows), -1), np.full(len(rows), np.nan)
    errors, entries, operated = rows["error"].to_numpy(float, copy=True), [], []
    kinds: dict[str, str] = {}
    for name, target, own in matched_kinds(points, grid, codes):
        own = own[codes[own] < Code.MISSING]
        if isinstance(target, Operator):
            matrix, first = readings_of(target, grid, rows, own, codes, levels)
            operated.append(_Operated(target, own, matrix))
            entries.append((own[first.row], first.col, first.data))
        else:
            levels[own] = heights_of(grid, grid._layers[target], rows.iloc[own], codes, own)
            own = own[codes[own] < Code.MISSING]
            for part in np.array_split(own, 1 + len(own) // _AT_ONCE):
                found, failures = interpolated(grid, target, rows, part, levels[part])
                codes[part] = np.where(failures, failures, codes[part])
                entries.append((part[found.row], found.col, found.data))
            levels[own[np.isnan(levels[own])]] = surface_of(grid, target)
        seen = target if isinstance(target, str) else ""
        if kinds.get(name, seen) != seen:  # one platform's other variable
            name = f"{name} {seen}".strip()
        kinds[name] = seen
        kind[own] = list(kinds).index(name)
        fill_errors(errors, own[codes[own] < Code.MISSING], name, usual_variance)
    _check_some_are_inside(grid, rows, codes)
    first, second, weights = map(np.concatenate, zip(*entries, strict=True))
    matrix = csr_array((weights, (first, second)), shape=(len(rows), grid.size))
    names = Kinds(tuple(kinds), tuple(kinds.values()))
    return Located(
        rows, grid, names, kind, codes, levels, errors, matrix, strongest(matrix), operated
    )


def _check_some_are_inside(grid: Grid, rows: pd.DataFrame, codes: np.ndarray) -> None:
    tried = np.flatnonzero((codes < Code.MISSING) | (codes >= Code.OUTSIDE_THE_GRID))
    require(tried.size, "every observation lacks its value, its time or its place")
    mesh, places = grid._deepest.mesh, rows[["x", "y"]].to_numpy()[tried]
    inside = (codes[tried] != Code.OUTSIDE_THE_GRID).mean()
    names = ("longitude", "latitude") if grid._is_sphere else ("x", "y")
    if inside < 0.5 and not (grid._is_sphere and (np.abs(places[:, 0]) > 90).any()):
        turned = mesh.stencil(places[:: len(places) // 10_000 + 1, ::-1])[1].any(axis=1).mean()
        require(
            turned <= max(2 * inside, 0.5),
            f"{inside:.0%} of the points lie in the grid, and {turned:.0%} would if their "
            f"{names[1]} and {names[0]} were swapped; swap them",
        )
    if not inside:
        spans = (
            " and ".join(
                f"{name} {np.nanmin(e):.4g} to {np.nanmax(e):.4g}"
                for name, e in zip(names, each.T, strict=True)
            )
            for each in (places, mesh.points)
        )
        raise InputError(
            "all the points lie outside the grid: they have {}, and it has {}".format(*spans)
        )
    require((codes < Code.MISSING).any(), f"no observation can be used: {counted(codes)}")
