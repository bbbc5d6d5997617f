"""A result on the user's own grid, and each point's fate, as the CF conventions have them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import printable
from implicitda.pipeline.assimilation.diagnosis import InconsistencyWarning, listed
from implicitda.pipeline.consistency import wild_limit
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.points.located import Located
from implicitda.pipeline.points.rows import Code, counted

_MEANINGS = {
    "mean": "estimate",
    "std": "standard deviation",
    "increment": "analysis less forecast",
    "added_noise": "noise that is added to a step",
    "bias": "bias of a step",
}
# They are plotted along the state too.
_ALSO_FLAT = ("bias", "bias_std", "added_noise", "added_noise_std")
_OF_POINTS = {
    "value": "observed value",
    "error": "standard deviation of its error, with any learnt factor",
    "forecast": "mean before the analysis, at its own time",
    "forecast_std": "standard deviation of that",
    "analysis": "mean after the analysis",
    "innovation": "value less forecast, in standard deviations",
}
_MEDIAN_OF_A_NORMAL = 0.6745


def on_grid(result: xr.Dataset, grid: Grid) -> xr.Dataset:
    """Each of its arrays along `state`, as `<variable>_<name>` with that variable's dimensions."""
    names = [str(name) for name, each in result.items() if "state" in each.dims]
    found = result.drop_vars(["field", *(each for each in names if each not in _ALSO_FLAT)])
    for name in names:
        fields = grid.unpack(result[name].to_numpy(), list(map(str, result[name].dims[:-1])))
        for variable in grid.variables:
            fields[variable].attrs = described(variable, name, fields[variable].attrs)
        fields = fields.drop_vars([each for each in fields.coords if each in result.variables])
        found.update(fields.rename({each: f"{each}_{name}" for each in grid.variables}))
    found["time"].attrs |= {"standard_name": "time", "axis": "T"}
    return found.assign_attrs(grid_attributes(grid))


def grid_attributes(grid: Grid) -> dict[str, Any]:
    sign = grid._deepest.vertical.sign
    go_down = int(sign > 0 or (not sign and grid._levels.min() >= 0))
    return {"Conventions": "CF-1.8", "variables": list(grid.variables), "levels_go_down": go_down}


def described(variable: str, name: str, attributes: dict[Any, Any]) -> dict[str, Any]:
    meaning = _MEANINGS.get(name, name.replace("_std", " standard deviation").replace("_", " "))
    found = {key: attributes[key] for key in ("units", "grid_mapping") if key in attributes}
    if "standard_name" in attributes and name.removeprefix("smoothed_") in ("mean", "std"):
        found["standard_name"] = attributes["standard_name"] + " standard_error" * name.endswith(
            "std"
        )
    return found | {"long_name": f"{attributes.get('long_name', variable)}: {meaning}"}


def points_dataset(
    located: Located,
    codes: np.ndarray,
    filled: dict[str, Array],
    chosen: Sequence[Indices],
    analyses: Indices,
) -> xr.Dataset:
    """In the order that they were given. A filter has `filled` in columns for those `chosen`.

    It took them window by window, and `analyses` are the windows' rows in the result.
    """
    rows, is_sphere, order = located.rows, located.grid._is_sphere, np.concatenate(chosen)
    columns = {name: np.full(len(codes), np.nan) for name in filled}
    for name, each in filled.items():
        columns[name][order] = each
    codes = np.where(columns["is_rejected"] == 1, np.int8(Code.OUTLIER), codes)
    index = np.full(len(codes), -1, np.int32)
    index[order] = analyses.repeat(list(map(len, chosen)))
    errors = np.where(np.isnan(columns["error"]), located.errors, columns["error"])
    values = columns | {"value": rows["value"].to_numpy(), "error": errors}
    found = {name: (values[name], {"long_name": meaning}) for name, meaning in _OF_POINTS.items()}
    flags: dict[str, Any] = {
        "flag_values": np.array(list(Code), np.int8),
        "flag_meanings": " ".join(e.name.lower() for e in Code),
    }
    found["code"] = codes, {"long_name": "whether it was used, and why not", **flags}
    times, kinds = (
        rows["time"].to_numpy(),
        np.array([*located.kinds.names, ""], object)[located.kind],
    )
    if times.dtype == object:  # a model's calendar has no date for none
        times = np.where(pd.isna(times), times[~pd.isna(times)][0], times)
    seen = np.array([*located.kinds.variables, ""], object)[located.kind]
    found["time"] = times, {"long_name": "time of the observation"}
    found["kind"] = np.where(located.kind < 0, rows["kind"].to_numpy(object), kinds), {}
    found["variable"] = seen, {"long_name": "the grid's variable that it sees"}
    for axis, name, units in (("x", "lon", "degrees_east"), ("y", "lat", "degrees_north")):
        found[name if is_sphere else axis] = (
            rows[axis].to_numpy(),
            {"units": units} if is_sphere else {},
        )
    if located.grid._has_levels:
        found["depth"] = located.levels, {"long_name": "in the grid's vertical coordinate"}
    if any(rows["station"].cat.categories):
        found["station"] = rows["station"].to_numpy(object), {}
    found["analysis_index"] = index, {"long_name": "index of the time of its analysis, or -1"}
    return xr.Dataset({f"observation_{k}": ("observation", *each) for k, each in found.items()})


def points_table(result: xr.Dataset) -> pd.DataFrame:
    """With the columns of `Points`, and the codes in words."""
    own = {
        str(k).removeprefix("observation_"): e.to_numpy()
        for k, e in result.items()
        if e.dims == ("observation",)
    }
    own["code"] = pd.Categorical.from_codes(own["code"], pd.Index([each.meaning for each in Code]))  # type: ignore[assignment]
    first = [
        each
        for each in ("time", "lat", "lon", "x", "y", "depth", "station", "kind", "variable")
        if each in own
    ]
    return pd.DataFrame({name: own[name] for name in [*first, *own]}, copy=False)


def point_doubts(points: xr.Dataset, remedies: str) -> Iterator[Warning]:
    """A kind is judged by the later half of its values, since the filter may begin far off."""
    table, codes = points_table(points), points["observation_code"].to_numpy()
    is_unusable = (codes > Code.OUTSIDE_THE_PERIOD) | (codes == Code.NO_SUCH_VARIABLE)
    if is_unusable.mean() > 0.5:
        yield UserWarning(counted(codes).removesuffix("."))
    if rejected := (codes == Code.OUTLIER).sum():
        yield InconsistencyWarning(
            f"outlier_threshold rejected {rejected:,} values, which their code marks"
        )
    wild, large = [], []
    for kind, own in table[codes <= Code.OUTLIER].dropna(subset="innovation").groupby("kind"):
        later = own[own["time"].rank(method="max") > len(own) / 2]
        level = later["innovation"].abs().median() / _MEDIAN_OF_A_NORMAL
        if level > 2 + 4 / np.sqrt(len(later)):
            miss = (later["value"] - later["forecast"]).mean()
            large.append(f"{level:.2g} times for {printable(str(kind))}, with a mean of {miss:.3g}")
        sizes = own["innovation"][own["code"] == Code.USED.meaning].abs()
        sizes = sizes[sizes > wild_limit(len(table)) * max(level, 1.0)].nlargest(10)
        wild += [
            f"observation {row} ({printable(str(kind))}) by {size:.3g}"
            for row, size in sizes.items()
        ]
    if large:
        yield InconsistencyWarning(
            f"the innovations are larger than the filter expects: {listed(large, '; ')}. Do not "
            f"trust the spread. A stated error may leave out what the grid cannot resolve. "
            + remedies
        )
    if wild:
        yield InconsistencyWarning(
            f"some values miss their forecasts by many standard deviations: {listed(wild)}. If "
            "they are outliers, flag them, or set the filter's outlier_threshold"
        )
