"""Opening stored results."""

from os import PathLike

import xarray as xr

from implicitda.models.errors import require
from implicitda.pipeline.store.folder import Folder


def open_results(out: str | PathLike[str]) -> xr.Dataset:
    """The store in the folder `out`, read lazily and without Dask.

        open_results("results/quick")["error"].mean("twin")

    A study's arrays go by `cell` and `twin`, and count where `status` is 1. Each has a `long_name`.
    """
    folder = Folder.at(out)
    require(folder.attributes(), f"{folder.path} holds no results; give the --out folder of a run")
    results: xr.Dataset = xr.open_zarr(folder.store, chunks=None)
    return results
