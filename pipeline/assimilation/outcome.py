"""What an assimilation has to show, from its folder alone."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from implicitda.pipeline.report.outcome import Outcome, Sections, with_error
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.opening import open_results

_MOST_IN_TABLE = 5_000_000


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
    total = float(result["log_likelihood"].sum())
    return f"{result.sizes['time']:,} estimates; log likelihood {total:.6g}"


def outcome(folder: Folder, locked: bool) -> Outcome:
    result = open_results(folder.path).load()
    used = result["innovation"].where(~result["rejected"]) if "innovation" in result else []
    innovations = pd.DataFrame(np.asarray(used))
    names = result.attrs.get("components", [])
    checked = {
        "component": names if len(names) == innovations.shape[1] else innovations.columns,
        "values used": innovations.count(),
        "mean": innovations.mean().map(with_error),
        "root mean square": ((innovations**2).mean() ** 0.5).map(with_error),
    }

    def figures() -> Sections:
        from implicitda.pipeline.assimilation.plot import plates

        return plates(result)

    return Outcome(
        _table(result),
        pd.DataFrame(checked).astype(str),
        [f"{headline(result)}.", *_findings(result)],
        figures,
        name="estimate.csv",
        title="Standardised innovations, which should have the mean 0 and the size 1",
        figures_in=".",
    )


def _findings(result: xr.Dataset) -> list[str]:
    doubts = (f"Warning: {each}." for each in result.attrs.get("warnings", []))
    return [*result.attrs.get("learnt", []), *doubts]


def _table(result: xr.Dataset) -> pd.DataFrame:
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
