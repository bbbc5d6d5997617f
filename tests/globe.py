"""A small masked sphere with levels, and an interpolation that shares no code with the product."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from implicitda.flows import run_analysis
from implicitda.models import Model
from implicitda.pipeline import Grid

LATS, LONS, DEPTHS = np.arange(-75.0, 76, 30), np.arange(0.0, 360, 45), np.array([5.0, 50, 200])


def ocean(members=12, seed=0):
    """Temperature on levels and a surface height, with a continent and a shelf."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(members, 1, 1, 1))
    temp = 10 + shared + rng.normal(size=(members, len(DEPTHS), len(LATS), len(LONS)))
    temp[:, :, 2:4, 1:3] = temp[:, 2, 4, 5] = np.nan
    ssh = 0.1 * (temp[:, 0] - 10 + rng.normal(size=temp[:, 0].shape))
    return xr.Dataset(
        {
            "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC"}),
            "ssh": (("member", "lat", "lon"), ssh, {"units": "m"}),
        },
        {"lat": LATS, "lon": LONS, "depth": ("depth", DEPTHS, {"units": "m", "positive": "down"})},
    )


def still(members, **more):
    """A model that keeps its state, with these members as its prior."""
    grid = Grid(members.isel(member=0))
    return Model(**{"step": lambda x, t: x, "grid": grid, "initial_samples": members} | more)


def floats(count=25, seed=1, **columns):
    """Away from the coasts."""
    rng = np.random.default_rng(seed)
    is_height = np.arange(count) % 3 == 0
    table = {
        "time": 1.0,
        "lat": rng.uniform(-70, 10, count),
        "lon": rng.uniform(140, 350, count),
        "depth": np.where(is_height, np.nan, rng.uniform(5, 200, count)),
        "variable": np.where(is_height, "ssh", "temp"),
        "value": np.where(is_height, 0.1, 1) * rng.normal(size=count) + 10 * ~is_height,
        "error": np.where(is_height, 0.05, 0.5),
    }
    return pd.DataFrame(table | columns)


def seen(members, table):
    """`(members, rows)`, by scipy."""
    closed = xr.concat([members, members.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    found = []
    for row in table.itertuples():
        field = closed[row.variable].transpose(..., "member")
        axes = field.dims[:-1]
        interpolate = RegularGridInterpolator([field[e].values for e in axes], field.values)
        found.append(interpolate([getattr(row, each) for each in axes])[0])
    return np.transpose(found)


def kalman_update(states, values, table):
    """The mean and the deviations, from the members' own covariance."""
    both = np.cov(np.hstack([states, values]).T)
    size = states.shape[1]
    across, total = both[:size, size:], both[size:, size:] + np.diag(table["error"] ** 2)
    gain = np.linalg.solve(total, across.T).T
    mean = states.mean(axis=0) + gain @ (table["value"].to_numpy() - values.mean(axis=0))
    return mean, np.sqrt(np.diag(both[:size, :size] - gain @ across.T))


def packed(grid, result, name="mean"):
    return grid.pack(xr.Dataset({each: result[f"{each}_{name}"] for each in grid.variables}))


def great_circle(lat, lon, other_lat, other_lon):
    a, b, c, d = map(np.radians, (lat, lon, other_lat, other_lon))
    return (
        2
        * 6371
        * np.arcsin(
            np.sqrt(np.sin((a - c) / 2) ** 2 + np.cos(a) * np.cos(c) * np.sin((b - d) / 2) ** 2)
        )
    )


def restarts(folder, members, **storage):
    """A file for each member, and the pattern of them all."""
    folder.mkdir()
    suffix = "zarr" if "zarr_format" in storage else "nc"
    for row in range(members.sizes["member"]):
        own = members.isel(member=row)
        (own.to_zarr if suffix == "zarr" else own.to_netcdf)(
            folder / f"{row + 1:02}.{suffix}", **storage
        )
    return folder / f"*.{suffix}"


def analysed(files, observations, out, filter, more=(), **ensemble):
    ensemble = {"files": str(files), "variables": ["temp", "ssh"]} | ensemble
    config = {"ensemble": ensemble, "filters": [{"name": "letkf"} | filter]}
    return run_analysis(config, observations, out, **{"report": False} | dict(more))


def stored(out):
    """The members that an analysis wrote."""
    files = sorted((out / "members").iterdir())
    options = {"engine": "zarr", "consolidated": False} if files[0].is_dir() else {}
    return xr.concat(
        [xr.load_dataset(each, **options) for each in files], "member", data_vars="all"
    )
