"""What an assimilation has to show, from its folder alone."""

import warnings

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
    return [f"complete: {headline(result)}", *_warnings(result)]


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
        [f"{headline(result)}.", *_warnings(result)],
        figures,
        name="estimate.csv",
        title="Standardised innovations, which should have the mean 0 and the size 1",
        figures_in=".",
    )


def _warnings(result: xr.Dataset) -> list[str]:
    return [f"Warning: {each}." for each in result.attrs.get("warnings", [])]


def _table(result: xr.Dataset) -> pd.DataFrame:
    if (stride := -(-result["mean"].size // _MOST_IN_TABLE)) > 1 and result.sizes["state"] > 1000:
        warnings.warn(
            f"estimate.csv has one in every {stride} variables; results.zarr has all", stacklevel=1
        )
        result = result.isel(state=slice(None, None, stride))
    parts = [each for each in ("mean", "std", "smoothed_mean", "smoothed_std") if each in result]
    values = np.stack([result[each] for each in parts], axis=2).reshape(result.sizes["time"], -1)
    names = [f"{name}_{part}" for name in result["state"].to_numpy() for part in parts]
    table = pd.DataFrame(values, columns=names)
    table.insert(0, "time", result["time"].to_numpy())
    return table
