"""What a stored fit has to show: its table, its findings, its figures and its files."""

import io
import re
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from implicitda.pipeline.config.values import as_toml
from implicitda.pipeline.fitting.design import stored_records
from implicitda.pipeline.fitting.parameters import entries
from implicitda.pipeline.fitting.summary import fitted
from implicitda.pipeline.fitting.tasks import Sampling, Search
from implicitda.pipeline.report.outcome import Outcome, Sections
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.progress import status, surveyed
from implicitda.pipeline.store.runs import Store

__all__ = ["outcome", "status", "stored_fit"]

_COLUMNS = ["parameter", "estimate", "standard_error", "lower", "upper"]


def stored_fit(store: Store, marks: NDArray[np.int8]) -> tuple[xr.Dataset, list[str]] | None:
    config = store.attributes["config"]
    sampling = Sampling(**config["mcmc"]) if config["mcmc"] else None
    records = stored_records(store, marks)
    return fitted(list(config["fit"]), Search(**config["search"]), sampling, records)


def outcome(folder: Folder, locked: bool) -> Outcome:
    store, marks, notice, causes = surveyed(folder)
    if (found := stored_fit(store, marks)) is None:
        nothing = pd.DataFrame(columns=_COLUMNS)
        return Outcome(nothing, nothing, [], tuple, notice, causes, name="parameters.csv")
    result, doubts = found
    columns = [name for name, each in result.items() if each.dims == ("parameter",)]
    table = result[columns].to_dataframe().reset_index()

    def figures() -> Sections:
        from implicitda.pipeline.fitting.plot import fit_plates

        return fit_plates(result)

    files: dict[str, str | bytes] = {"fitted.toml": as_toml(_with_estimates(store, table))}
    if "samples" in result:
        files["posterior.nc"] = _for_arviz(result)
    finding = [_headline(result), *(f"Warning: {each}." for each in doubts)]
    shown, title = (table, _readable(table), finding, figures), "Estimates, with 95% intervals"
    return Outcome(*shown, notice, causes, name="parameters.csv", title=title, files=files)


def _headline(result: xr.Dataset) -> str:
    top, heights = result["log_likelihood"].item(), result["start_log_likelihood"].to_numpy()
    noise = result["log_likelihood_noise"].item()
    reached = int((heights > top - 0.1 - 3 * noise).sum())
    text = (
        f"The largest log likelihood is {top:.6g}; {reached} of {len(heights)} starts found it. "
        f"The AIC is {result['aic'].item():.6g}."
    )
    text += " The intervals are by the curvature." * bool(result.attrs["intervals"] == "curvature")
    return text + (f" One run of the filter varies by {noise:.2g}." if noise > 1e-3 else "")


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    def digits(name: str, count: int = 4) -> "pd.Series[str]":
        return table[name].map(lambda value: f"{float(f'{value:.{count}g}'):g}")

    columns = {
        "parameter": table["parameter"],
        "estimate": digits("estimate") + " ± " + digits("standard_error", 2),
        "95% interval": digits("lower") + " to " + digits("upper"),
    }
    if "r_hat" in table:
        columns |= {
            "posterior": digits("posterior_mean") + " ± " + digits("posterior_std", 2),
            "posterior interval": digits("posterior_lower") + " to " + digits("posterior_upper"),
            "R-hat": table["r_hat"].map("{:.3f}".format),
            "effective size": table[["ess_bulk", "ess_tail"]].min(axis=1).map("{:.0f}".format),
        }
    return pd.DataFrame(columns)


def _with_estimates(store: Store, table: pd.DataFrame) -> Mapping[str, Any]:
    config: dict[str, Any] = deepcopy(store.attributes["for_assimilate"])
    for name, value in zip(table["parameter"], table["estimate"], strict=True):
        key, *index = re.findall(r"\w+", name)
        array = np.array(config["model"][key], dtype=float)
        for place in entries(key, tuple(map(int, index))):
            array[place] = value
        config["model"][key] = array.tolist()
    return config


def _for_arviz(result: xr.Dataset) -> bytes:
    """A NetCDF file with the groups of an InferenceData."""
    counted = result.assign_coords({n: np.arange(result.sizes[n]) for n in ("chain", "draw")})
    groups = {
        "posterior": counted["samples"].to_dataset("parameter"),
        "sample_stats": counted["sample_log_likelihood"].to_dataset(name="log_marginal_likelihood"),
    }
    file = io.BytesIO()
    xr.DataTree.from_dict(groups).to_netcdf(file, engine="h5netcdf")
    return file.getvalue()
