"""Write the first ensemble, and observe a further run of the model as the truth."""

import argparse
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

HERE = Path(__file__).resolve().parent
LAT, LON = np.linspace(54.0, 54.7, 36), np.linspace(7.5, 9.0, 48)
HOURS, ERROR = 3, 0.1


def restart(rng: np.random.Generator) -> xr.Dataset:
    y, x = np.meshgrid(np.linspace(0, 1, len(LAT)), np.linspace(0, 1, len(LON)), indexing="ij")
    is_sea = (x < 0.85 + 0.1 * np.sin(9 * y)) & (np.hypot(x - 0.45, y - 0.55) > 0.1)

    def field(mean: float, std: float, units: str) -> tuple:
        waves = gaussian_filter(rng.normal(size=(100, 100)), 5)[32:68, 26:74] * 10 * np.pi**0.5
        return ("lat", "lon"), np.where(is_sea, mean + std * waves, np.nan), {"units": units}

    fields = {"temp": field(12, 1, "degC"), "bed": field(11, 0.5, "degC")}
    fields |= {"heating": field(0.1, 0.02, "K h-1"), "time": ((), 0.0, {"long_name": "hours"})}
    return xr.Dataset(fields, {"lat": LAT, "lon": LON})


def write(dataset: xr.Dataset, path: Path) -> None:
    path.parent.mkdir(exist_ok=True)
    encoding = {
        name: {"_FillValue": -999.0 if e.ndim == 2 else None}
        for name, e in dataset.variables.items()
    }
    dataset.to_netcdf(path, format="NETCDF3_64BIT", encoding=encoding)


def observed(truth: xr.Dataset, rng: np.random.Generator) -> pd.DataFrame:
    places = {"lat": rng.uniform(LAT[0], LAT[-1], 40), "lon": rng.uniform(LON[0], LON[-1], 40)}
    values = truth["temp"].interp({name: ("point", each) for name, each in places.items()})
    table = {"time": truth["time"].item(), **places, "variable": "temp"}
    table |= {"value": values + rng.normal(0, ERROR, values.shape), "error": ERROR}
    return pd.DataFrame(table).dropna().round(4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--cycles", type=int, default=8)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    write(restart(rng), truth := HERE / "truth.nc")
    tables = []
    for _ in range(options.cycles):
        subprocess.run([HERE / "coast", truth, str(HOURS)], check=True, stdout=subprocess.DEVNULL)
        tables.append(observed(xr.load_dataset(truth), rng))
    pd.concat(tables).to_csv(HERE / "observations.csv", index=False)
    for member in range(1, options.members + 1):
        write(restart(rng), HERE / f"ensemble/{member:02}.nc")


if __name__ == "__main__":
    main()
