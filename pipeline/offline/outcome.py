"""What an analysis of files has to show. Its maps may be far too large to load."""

from dataclasses import replace
from functools import partial
from math import prod

import xarray as xr

from implicitda.pipeline.assimilation.outcome import outcome_of, status
from implicitda.pipeline.offline.desk import STATISTICS
from implicitda.pipeline.report.outcome import Outcome
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.opening import open_results
from implicitda.pipeline.store.tables import write_netcdf

__all__ = ["outcome", "status"]

_MOST_DRAWN, _MOST_IN_NETCDF = 2_000_000, 30_000_000


def outcome(folder: Folder, locked: bool) -> Outcome:
    result = open_results(folder.path)
    maps = [f"{each}_{name}" for each in result.attrs["variables"] for name in STATISTICS]
    whole = (
        result if sum(result[e].size for e in maps) <= _MOST_IN_NETCDF else result.drop_vars(maps)
    )
    found = outcome_of(_thinned(result, maps))
    return replace(found, files={**found.files, "results.nc": partial(write_netcdf, whole)})


def _thinned(result: xr.Dataset, maps: list[str]) -> xr.Dataset:
    """Every other cell along the longest dimension, until one time is small enough."""
    for name in maps:
        while prod(result[name].shape[1:]) > _MOST_DRAWN:
            longest = max(result[name].dims[1:], key=result.sizes.__getitem__)
            result = result.isel({longest: slice(None, None, 2)})
    return result
