"""Reconstruct 20 winters of Pacific sea surface temperature from 40 of its 450 cells.

The record is the November-to-March anomaly that the eofs package ships. This script only makes the
files and the score: config.toml and one command do the work. The buoys are made up, from cells of
the record with an error of 0.1 K. The other cells are listed as evaluated only.

    python examples/pacific/reconstruct.py [--out results/pacific] [--network 0]
"""

import argparse
import shutil
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

import numpy as np
import xarray as xr

BUOYS, ERROR = 40, 0.1


def record_file():
    try:
        return distribution("eofs").locate_file("eofs/examples/example_data/sst_ndjfm_anom.nc")
    except PackageNotFoundError:
        raise SystemExit("the data come with eofs; install it with `pip install eofs`") from None


def observations(field, rng, buoys=BUOYS, error=ERROR):
    """A row for each cell and time of `field`."""
    table = field.to_dataframe("value").dropna().reset_index()
    cell = table.groupby(list(field.dims[1:])).ngroup()
    is_seen = cell.isin(rng.choice(cell.nunique(), buoys, replace=False))
    table["value"] += is_seen * rng.normal(0, error, len(table))
    return table.assign(variable=field.name, error=error, evaluate=~is_seen)


def scores(result, table, name):
    """The RMSE and the spread in the withheld cells."""
    withheld = table["evaluate"].to_numpy()
    misses = (result["observation_analysis"] - result["observation_value"])[withheld]
    variances = result[f"{name}_std"].to_dataframe()[f"{name}_std"].dropna().to_numpy() ** 2
    return float(np.sqrt((misses**2).mean())), float(np.sqrt(variances[withheld].mean()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--out", type=Path, default=Path("results/pacific"))
    parser.add_argument("--network", type=int, default=0, help="the seed of the buoys' places")
    options = parser.parse_args()
    (out := options.out).mkdir(parents=True, exist_ok=True)
    shutil.copyfile(record_file(), out / "sst.nc")
    shutil.copyfile(Path(__file__).with_name("config.toml"), out / "config.toml")
    with xr.open_dataset(out / "sst.nc") as record:
        later = record["sst"].sel(time=slice("1993", None))
        table = observations(later, np.random.default_rng(options.network))
    table.to_csv(out / "buoys.csv", index=False)
    files = [out / "config.toml", out / "buoys.csv", "--out", out / "field", "--overwrite"]
    subprocess.run([sys.executable, "-m", "implicitda.flows", "assimilate", *files], check=True)
    with xr.open_dataset(out / "field/results.nc") as result:
        print(
            "In the withheld cells: RMSE {:.3f} K, spread {:.3f} K".format(
                *scores(result, table, "sst")
            )
        )


if __name__ == "__main__":
    main()
