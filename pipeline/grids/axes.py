"""Which of a dataset's variables are its coordinates: by the CF conventions, or else by name."""

import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

_NAMES = {
    "lat": r"(nav_|geo|[xytuv])?lat(itude)?(_[a-z]{1,3}|cell)?|gphi[tuvf]",
    "lon": r"(nav_|geo|[xytuv])?lon(g|gitude)?(_[a-z]{1,3}|cell)?|glam[tuvf]",
    "x": r"x(_[a-z]{1,3}|[chtuv])?|easting",
    "y": r"y(_[a-z]{1,3}|[chtuv])?|northing",
    "level": r"z|depth[tuvw]?|pres(sure)?|p?lev(el)?|height|alt(itude)?",
    "time": r"(valid_|ocean_)?time(_counter|stamp)?|date(_?time)?|juld",
}
_BY_CF = {"lat": ["latitude"], "lon": ["longitude"], "x": ["X"], "y": ["Y"], "time": ["time", "T"]}
_BY_CF["level"] = ["vertical", "Z"]
_AUXILIARY = re.compile(r".*(_qc|_bnds|_bounds|_error|_adjusted|_flag)|bounds_.*", re.I)


def described(variable: xr.DataArray | xr.Variable, key: str) -> str:
    """An attribute, which xarray may have moved to the encoding."""
    return str(variable.attrs.get(key) or variable.encoding.get(key) or "")


def auxiliary(dataset: xr.Dataset) -> set[Hashable]:
    """The variables that only describe others."""
    keys = "bounds", "cell_measures", "ancillary_variables", "formula_terms"
    words = (described(each, key).split() for each in dataset.variables.values() for key in keys)
    found: set[Hashable] = {name for each in words for name in each}
    return found | {name for name in dataset.variables if _AUXILIARY.fullmatch(str(name))}


def roles_of(dataset: xr.Dataset) -> dict[str, list[Hashable]]:
    """The candidates for `lat`, `lon`, `x`, `y`, `level` and `time`, the declared ones first."""
    with warnings.catch_warnings(action="ignore"):  # about its own optional dependencies
        import cf_xarray  # noqa: F401

    names = [
        each for each in {**dataset.variables, **dataset.sizes} if each not in auxiliary(dataset)
    ]
    keys = "standard_name", "units", "axis", "positive", "_CoordinateAxisType", "long_name"
    labels = {
        e: ((), 0, {k: described(dataset[e], k) for k in keys if described(dataset[e], k)})
        for e in names
    }
    accessor = xr.Dataset(coords=labels).cf
    declared: Mapping[str, Any] = accessor.coordinates | accessor.axes
    found = {}
    for role, pattern in _NAMES.items():
        own = {name for key in _BY_CF[role] for name in declared.get(key, ())}
        guessed = [each for each in names if re.fullmatch(pattern, str(each), re.I)]
        ranked = [e for e in guessed if e in own] + [e for e in names if e in own] + guessed
        found[role] = list(dict.fromkeys(ranked))
    found["time"] += [e for e in dataset.coords if dataset[e].dtype.kind == "M" and e in names]
    return found


def coordinate_of(
    dataset: xr.Dataset, name: Hashable, candidates: list[Hashable]
) -> Hashable | None:
    """The one that the variable `name` lists, or else the first that runs along its dimensions."""
    variable = dataset[name]
    fitting = [e for e in candidates if e != name and set(dataset[e].dims) <= set(variable.dims)]
    listed = [each for each in fitting if each in described(variable, "coordinates").split()]
    return next(iter(listed or fitting), None)
