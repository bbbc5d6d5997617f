"""Reading files as `assimilate` does, with a config or by `inspect`."""

import tomllib
from pathlib import Path

import numpy as np

from implicitda.pipeline.assimilation.config import as_assimilation
from implicitda.pipeline.config.source import Config
from implicitda.pipeline.inspecting.page import inspection
from implicitda.pipeline.reading.options import FileOptions


def task_for(data, width=1, is_continuous=False):
    eye = np.eye(width).tolist()
    dynamics = (
        {"drift": eye, "diffusion": 1}
        if is_continuous
        else {"transition": eye, "noise_covariance": 1}
    )
    known = {"observation_covariance": 1, "initial_mean": [0] * width, "initial_covariance": 1e9}
    model = {"name": "linear", **dynamics, "observation": eye, **known}
    return as_assimilation(
        Config("c", {"model": model, "filters": [{"name": "kalman"}], "data": data}, Path())
    )


def saved(folder, *contents):
    files = [folder / f"data{index}" for index in range(len(contents))]
    for file, content in zip(files, contents, strict=True):
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return files


def read(files, data, **model):
    width = max(len(data.get("columns", [])), 1)
    return (task := task_for(data, width, **model)).scheduled(
        task.read(files), data.get("forecast", 0)
    )


def as_inspected(files, time=(), **options):
    values = tomllib.loads(inspection(files, FileOptions(**options), time))
    return (task := as_assimilation(Config("c", values, Path()))).scheduled(task.read(files), 0)


def check(found, steps, *columns):
    np.testing.assert_array_equal(found.steps, steps)
    np.testing.assert_allclose(found.values.T, columns, rtol=1e-6)
