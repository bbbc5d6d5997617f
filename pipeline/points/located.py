"""Points on a grid: what each reads of the state, or why it cannot be used."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array, Indices, Sparse
from implicitda.models.errors import InputError, printable, require, unknown
from implicitda.models.observing.scattered import Kinds, Operated, Scattered
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.grids.interpolation import Interpolation, between_levels
from implicitda.pipeline.grids.layers import Layers
from implicitda.pipeline.grids.units import Vertical, units_agree
from implicitda.pipeline.points.names import matching_variable
from implicitda.pipeline.points.operators import Operator
from implicitda.pipeline.points.points import Points
from implicitda.pipeline.points.rows import Code
from implicitda.pipeline.reading.fills import suspects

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
        columns = [self.rows[each].to_numpy() for each in "xy"] + [
            self.levels
        ] * self.grid._has_levels
        return Scattered(
            vstack(matrices, "csr") if operated else matrices[0],
            np.concatenate(all_leads),
            np.column_stack([each[chosen] for each in columns]),
            self.kind[chosen],
            self.kinds,
            self.nearest[chosen],
            operated,
        )


def as_given(rows: pd.DataFrame) -> pd.DataFrame:
    """With the names that users know."""
    return rows.rename(columns={"x": "lon", "y": "lat"}) if rows["is_sphere"].iloc[0] else rows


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
    for name, target, own in _groups(points, grid, codes):
        if isinstance(target, Operator):
            own = own[codes[own] < Code.MISSING]
            matrix, first = _readings(target, grid, rows, own, codes, levels)
            operated.append(_Operated(target, own, matrix))
            entries.append((own[first.row], first.col, first.data))
        else:
            own = own[codes[own] < Code.MISSING]
            levels[own] = _heights(grid, grid._layers[target], rows.iloc[own], codes, own)
            own = own[codes[own] < Code.MISSING]
            for part in np.array_split(own, 1 + len(own) // _AT_ONCE):
                found, failures = _interpolated(grid, target, rows, part, levels[part])
                codes[part] = np.where(failures, failures, codes[part])
                entries.append((part[found.row], found.col, found.data))
            levels[own[np.isnan(levels[own])]] = _surface(grid, target)
        name = (
            name
            if kinds.get(name, target) == target or isinstance(target, Operator)
            else f"{name} {target}"
        )
        kinds.setdefault(name, target if isinstance(target, str) else "")
        kind[own] = list(kinds).index(name)
        _fill_errors(errors, own[codes[own] < Code.MISSING], name, usual_variance)
    _check_some_are_inside(grid, rows, codes)
    first, second, weights = map(np.concatenate, zip(*entries, strict=True))
    matrix = csr_array((weights, (first, second)), shape=(len(rows), grid.size))
    names = Kinds(tuple(kinds), tuple(kinds.values()))
    return Located(
        rows, grid, names, kind, codes, levels, errors, matrix, _strongest(matrix), operated
    )


def _groups(
    points: Points, grid: Grid, codes: np.ndarray
) -> Iterator[tuple[str, str | Operator, Indices]]:
    """Each kind, with the variable that it observes or its operator, and its rows."""
    rows, left_out = points._rows, []
    keys = ["kind", "variable", "standard_name", "units", "is_named"]
    groups: Any = rows.groupby(keys, observed=True).indices
    for (kind, name, standard_name, units, is_named), own in sorted(groups.items()):
        if not (codes[own] < Code.MISSING).any():
            continue
        for fill in suspects(rows["value"].to_numpy()[own[codes[own] == Code.USED]]):
            warnings.warn(
                f"{printable(kind)} has the value {fill:.7g}, which looks like a fill value and is "
                "used as data; if it is one, mark it as missing",
                stacklevel=1,
            )
        if function := points._operators.get(kind, points._operators.get(name)):
            yield kind, Operator.tried(kind, function, grid, as_given(rows.iloc[own[:2]])), own
            continue
        target = points._variables.get(kind, points._variables.get(name))
        require(
            target in (None, *grid.variables),
            f"variables: {unknown('variable', target, grid.variables)}",
        )
        if not (target := target or matching_variable(name, standard_name, grid, is_named)):
            left_out.append(
                refusal := (
                    f"{unknown('variable', name, grid.variables)}. Say which it is, as in "
                    f'variables = {{ "{name}" = "{grid.variables[0]}" }}, or give it an operator'
                )
            )
            require(not is_named, refusal)
            codes[own] = Code.NO_SUCH_VARIABLE
            continue
        attributes = grid._layers[target].attributes
        is_anomaly = "anomal" in str(attributes.get("long_name", "")).lower()
        require(
            units_agree(units, wanted := str(attributes.get("units", "")), is_anomaly),
            f"{kind} is in the units {units!r}, and the grid's {target!r} in {wanted!r}; convert "
            "one, or give the kind an operator that does",
        )
        yield kind, target, own
    require(
        (codes < Code.MISSING).any() or not left_out,
        f"no observed variable is the grid's: {next(iter(left_out), '')}",
    )


def _surface(grid: Grid, name: str) -> float:
    layers = grid._layers[name]
    return grid._surface if layers.levels is None else float(layers.levels[layers.surface])


def _heights(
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


def _interpolated(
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


def _readings(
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
                levels[own] = tried[0] = _heights(grid, layers, rows.iloc[own], codes, own)
        for number, heights in enumerate(tried):
            matrix, failures = _interpolated(grid, name, rows, own, heights)
            if not is_column or number == layers.surface:
                codes[own] = np.where(failures, failures, codes[own])
            parts.append(matrix)
    order = np.arange(len(parts) * len(own)).reshape(len(parts), -1).T.ravel()
    return vstack(parts, "csr")[order], max(parts, key=lambda each: each.nnz)


def _strongest(matrix: Sparse) -> Indices:
    rows = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    largest, found = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[0], np.intp)
    np.maximum.at(largest, rows, matrix.data)
    is_largest = matrix.data == largest[rows]
    found[rows[is_largest]] = matrix.indices[is_largest]
    return found


def _fill_errors(errors: Array, own: Indices, kind: str, usual_variance: float | None) -> None:
    """One that is missing is the model's, or else the median of its kind."""
    if not (is_missing := np.isnan(errors[own])).any():
        return
    require(
        usual_variance or not is_missing.all(),
        f"{kind} states no errors; give their standard deviation, in a column error or as in "
        f'errors = {{ "{kind}" = 0.5 }}',
    )
    errors[own[is_missing]] = usual_variance**0.5 if usual_variance else np.nanmedian(errors[own])


def _check_some_are_inside(grid: Grid, rows: pd.DataFrame, codes: np.ndarray) -> None:
    mesh, [tried] = (
        grid._deepest.mesh,
        ((codes < Code.MISSING) | (codes >= Code.OUTSIDE_THE_GRID)).nonzero(),
    )
    require(tried.size, "every observation lacks its value, its time or its place")
    places, inside = (
        rows[["x", "y"]].to_numpy()[tried],
        (codes[tried] != Code.OUTSIDE_THE_GRID).mean(),
    )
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
    counts = pd.Series(codes).value_counts()
    causes = ", ".join(f"{count:,} {Code(code).meaning}" for code, count in counts.items())  # type: ignore[arg-type]
    require((codes < Code.MISSING).any(), f"no observation can be used: {causes}")
