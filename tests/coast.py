"""The coastal example, compiled in a copy of its folder, and the same model in numpy."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support import ROOT

from implicitda.models import Model
from implicitda.pipeline import Grid


def compiled(folder, compiler="cc", name="coast", flags=()):
    if not (shutil.which(compiler) and shutil.which("nc-config")):
        pytest.skip(f"there is no {compiler}, or no NetCDF library")
    libraries = subprocess.check_output(["nc-config", "--cflags", "--libs"], text=True).split()
    words = [compiler, "-O2", "-Wall", "-Werror", *flags, "-o", name, "coast.c", *libraries, "-lm"]
    subprocess.run(words, cwd=folder, check=True)


def example(parent, members=8, cycles=4):
    ignored = shutil.ignore_patterns("ensemble", "*.nc")
    compiled(folder := shutil.copytree(ROOT / "examples/coast", parent / "coast", ignore=ignored))
    sizes = f"--members={members}", f"--cycles={cycles}"
    subprocess.run([sys.executable, folder / "prepare.py", *sizes], check=True)
    return folder


def members_in(folder, pattern="*.nc"):
    files = sorted(folder.glob(pattern))
    return xr.concat(list(map(xr.load_dataset, files)), "member", data_vars="all")


def in_memory(members, hours=3.0):
    """Its state has the bed and the heating too, and its clock is the model's time."""
    grid = Grid(members.isel(member=0), ["temp", "bed", "heating"])

    def step(states, time):
        fields = grid.unpack(states)
        temp, bed, heating = (fields[each].to_numpy() for each in grid.variables)
        north = 0.4 * np.cos(np.pi * np.arange(temp.shape[2]) / temp.shape[2])
        for index in range(round(hours / 0.1)):
            east = 1.5 * np.sin(2 * np.pi * (time + 0.1 * index) / 12.42)
            wide = np.pad(temp, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
            sides = wide[:, 1:-1, :-2], wide[:, 1:-1, 2:], wide[:, :-2, 1:-1], wide[:, 2:, 1:-1]
            w, e, s, n = (np.nan_to_num(each - temp) for each in sides)
            carried = abs(east) * (w if east > 0 else e) + abs(north) * np.where(north > 0, s, n)
            gained = heating + 0.05 * (bed - temp) - 0.002 * temp * abs(temp - 10)
            temp, bed = (
                temp + 0.1 * (carried + 0.3 * (w + e + s + n) + gained),
                bed + 0.002 * (temp - bed),
            )
        return grid.pack(fields.copy(data={"temp": temp, "bed": bed, "heating": heating}))

    samples = members[list(grid.variables)]
    return Model(step=step, grid=grid, initial_samples=samples, time_step=hours, batched=True)
