"""Which of a grid's variables each kind of observation sees, and with what errors.

A name in the user's own table must be the grid's. One from a standard format may also match by its
CF standard name, or by the names that models commonly use.
"""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import printable, require, unknown
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.grids.units import units_agree
from implicitda.pipeline.points.operators import Operator
from implicitda.pipeline.points.points import Points
from implicitda.pipeline.points.rows import Code, as_given
from implicitda.pipeline.reading.fills import suspects

# In lower case, and with no marks between the words.
_SYNONYMS = (
    "t|temp|temperature|thetao?|votemper|sst|tos|(sea)?(water|surface)(potential)?temp(erature)?",
    "t|temp|temperature|ta|tas|air|airtemperature",
    "s|so|sss|sos|salt|psal|sal|salinity|vosaline|(sea)?(water|surface)(practical)?salinity",
    "u|us|ua|uwnd|eastwardwind|windeastward",
    "v|vs|va|vwnd|northwardwind|windnorthward",
    "u|uo|uvel|eastwardseawatervelocity|waterzonalvelocity",
    "v|vo|vvel|northwardseawatervelocity|watermeridionalvelocity",
    "q|hus|shum|sphum|specifichumidity",
    "ps|sp|surface(air)?pressure|stationpressure",
    "ssh|zos|zeta|eta|seasurfaceheight.*",
)


def matched_kinds(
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
        if not (target := target or _variable(name, standard_name, grid, is_named)):
            refusal = (
                f"{unknown('variable', name, grid.variables)}. Say which it is, as in "
                f'variables = {{ "{name}" = "{grid.variables[0]}" }}, or give it an operator'
            )
            require(not is_named, refusal)
            left_out.append(refusal)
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


def fill_errors(errors: Array, own: Indices, kind: str, usual_variance: float | None) -> None:
    """One that is missing is the model's, or else the median of its kind."""
    if not (is_missing := np.isnan(errors[own])).any():
        return
    require(
        usual_variance or not is_missing.all(),
        f"{kind} states no errors; give their standard deviation, in a column error or as in "
        f'errors = {{ "{kind}" = 0.5 }}',
    )
    errors[own[is_missing]] = usual_variance**0.5 if usual_variance else np.nanmedian(errors[own])


def _variable(name: str, standard_name: str, grid: Grid, is_named: bool) -> str | None:
    layers = grid._layers
    if name in layers:
        return name
    tests = [lambda each: each.name.casefold() == name.casefold()]
    if not is_named:
        tests.append(
            lambda each: (
                _plain(each.attributes.get("standard_name", "?")) == _plain(standard_name or name)
            )
        )
        groups = _groups(name, standard_name)
        tests.append(
            lambda each: bool(groups & _groups(each.name, each.attributes.get("standard_name", "")))
        )
    for test in tests:
        found = sorted(filter(test, layers.values()), key=lambda each: -each.depth)
        if len(found) == 1 or (found and found[0].depth > found[1].depth):
            return found[0].name
    return None


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def _groups(name: str, standard_name: str) -> set[str]:
    """A standard name settles it, since `temp` may be that of the air or of the sea."""
    return {each for each in _SYNONYMS if re.fullmatch(each, _plain(standard_name or name))}
