"""What an assimilation has to show, from its folder alone."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from implicitda.pipeline.assimilation.gridded import points_table
from implicitda.pipeline.report.outcome import Outcome, Sections, with_error
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.opening import open_results
from implicitda.pipeline.store.tables import write_csv, write_netcdf

_MOST_IN_TABLE, _MOST_POINTS = 5_000_000, 100_000


def status(folder: Folder) -> list[str]:
    """Earlier releases kept no note of their rows."""
    rows, is_running = folder.note("rows"), folder.in_use()
    if is_running or rows or not folder.attributes():
        count = f"{rows['done']:,} of {rows['total']:,} rows" if rows else "no rows yet"
        return [
            f"running: {count}" if is_running else f"partial: {count}; the same command resumes"
        ]
    result = open_results(folder.path)
    return [f"complete: {headline(result)}", *_findings(result)]


def headline(result: xr.Dataset) -> str:
    total, rows = float(result["log_likelihood"].sum()), result.sizes["time"]
    return f"{rows:,} estimate{'s' * (rows != 1)}; log likelihood {total:.6g}"


def outcome(folder: Folder, locked: bool) -> Outcome:
    return outcome_of(open_results(folder.path).load())


def outcome_of(result: xr.Dataset) -> Outcome:
    def figures() -> Sections:
        from implicitda.pipeline.assimilation.plot import plates

        return plates(result)

    if "observation" in result.dims:
        points = points_table(result)
        summary, readable = _by_kind(points)
        files = {"observations.csv": partial(_write_points, points)}
    else:
        summary, readable, files = _table(result), _by_component(result), {}
    return Outcome(
        summary,
        readable,
        [f"{headline(result)}.", *_findings(result)],
        figures,
        name="summary.csv" if files else "estimate.csv",
        title="Standardised innovations, which should have the mean 0 and the size 1",
        files=files | ({} if "mean" in result else {"results.nc": partial(write_netcdf, result)}),
        figures_in=".",
    )


def _by_component(result: xr.Dataset) -> pd.DataFrame:
    used = result["innovation"].where(~result["rejected"]) if "innovation" in result else []
    innovations = pd.DataFrame(np.asarray(used))
    names = result.attrs.get("components", [])
    checked = {
        "component": names if len(names) == innovations.shape[1] else innovations.columns,
        "values used": innovations.count(),
        "mean": innovations.mean().map(with_error),
        "root mean square": ((innovations**2).mean() ** 0.5).map(with_error),
    }
    return pd.DataFrame(checked).astype(str)


def _by_kind(points: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each kind and code: in numbers, and in words."""
    misses = {
        f"{each}_rmse": (points["value"] - points[each]) ** 2 for each in ("forecast", "analysis")
    }
    terms = {"innovation_mean": points["innovation"], "innovation_size": points["innovation"] ** 2}
    groups = pd.DataFrame(terms | misses).groupby([points["kind"], points["code"]], observed=True)
    table = groups.mean() ** [1, 0.5, 0.5, 0.5]
    counts = groups.size().rename("count")
    readable = table.map(with_error).rename(
        columns=lambda each: each.replace("innovation_", "").replace("_rmse", " RMSE")
    )
    return counts.to_frame().join(table).reset_index(), counts.to_frame().join(
        readable
    ).reset_index().astype(str)


def _write_points(points: pd.DataFrame, path: Path) -> None:
    if len(points) > _MOST_POINTS:
        warnings.warn(
            f"{path.name} has the first {_MOST_POINTS:,} points; results.nc has all", stacklevel=1
        )
    write_csv(path, points.head(_MOST_POINTS))


def _findings(result: xr.Dataset) -> list[str]:
    doubts = (f"Warning: {each}." for each in result.attrs.get("warnings", []))
    return [*summed_up(result), *doubts]


def summed_up(result: xr.Dataset) -> list[str]:
    counts = [result.attrs["observations"]] if "observations" in result.attrs else []
    return [*counts, *result.attrs.get("learnt", [])]


def _table(result: xr.Dataset) -> pd.DataFrame:
    if "mean" not in result:  # on a grid
        names = [f"{e}_{part}" for e in result.attrs["variables"] for part in ("mean", "std")]
        means = {f"{e}_average": result[e].mean(result[e].dims[1:]) for e in names}
        return pd.DataFrame({"time": result["time"], **means})
    if (stride := -(-result["mean"].size // _MOST_IN_TABLE)) > 1 and result.sizes["state"] > 1000:
        warnings.warn(
            f"estimate.csv has one in every {stride} variables; results.zarr has all", stacklevel=1
        )
        result = result.isel(state=slice(None, None, stride))
    parts = {e: result[e] for e in ("mean", "std", "smoothed_mean", "smoothed_std") if e in result}
    for name in (each for each in ("quantiles", "smoothed_quantiles") if each in result):
        for level in result["probability"].to_numpy():
            parts[f"{name.removesuffix('s')}_{level:g}"] = result[name].sel(probability=level)
    tables = [_side_by_side(result["state"], parts)]
    if "parameter" in result.dims:
        constants = {f"parameter_{e}": result[f"parameter_{e}"] for e in ("mean", "std")}
        tables.append(_side_by_side(result["parameter"], constants))
    return pd.concat([pd.DataFrame({"time": result["time"].to_numpy()}), *tables], axis=1)


def _side_by_side(names: xr.DataArray, parts: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    values = np.stack(list(parts.values()), axis=2)
    columns = [f"{name}_{part}" for name in names.to_numpy() for part in parts]
    return pd.DataFrame(values.reshape(len(values), -1), columns=columns)
