"""A fit in a folder: resumed, extended, refused, and read by other programs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import fit_files, run_here, write_toml

from implicitda.models import InputError, linear
from implicitda.pipeline import fit, open_results
from implicitda.pipeline.assimilation.config import load_assimilation
from implicitda.pipeline.config.source import read_config

MCMC = {"chains": 2, "draws": 150, "warmup": 50}


def test_fit_resumes_and_grows_to_what_one_call_gives(tmp_path):
    (config, data), out = fit_files(tmp_path), tmp_path / "out"
    tables = read_config(config).values
    run_here(config, out, 2, report=True, kind="fit", data=data)
    assert pd.read_csv(out / "parameters.csv").empty
    assert run_here(config, out, kind="fit", data=data).stored_runs == 2
    for draws, runs in ((150, 2), (350, 2), (350, 0)):
        write_toml(config, tables | {"mcmc": MCMC | {"draws": draws}})
        assert run_here(config, out, report=not runs, kind="fit", data=data).runs == runs

    def builder(noise_covariance):
        fixed = {key: each for key, each in tables["model"].items() if key != "name"}
        return linear(**fixed, noise_covariance=noise_covariance)

    values, mcmc = pd.read_csv(data)["z"], MCMC | {"draws": 350}
    with warnings.catch_warnings(action="ignore"):
        expected = fit(builder, "kalman", values, tables["fit"], starts=1, mcmc=mcmc)
        import arviz
    table = pd.read_csv(out / "parameters.csv", index_col=0)
    assert list(table)[:4] == ["estimate", "standard_error", "lower", "upper"]
    for name in table:
        np.testing.assert_array_equal(table[name], expected[name])
    opened = arviz.from_netcdf(out / "posterior.nc").posterior["noise_covariance"]
    np.testing.assert_array_equal(opened, expected["samples"][..., 0])
    assert {each.stem for each in out.glob("figures/*.png")} == {"profiles", "posteriors", "traces"}
    fitted = load_assimilation(out / "fitted.toml").model
    assert fitted.noise_factor.item() ** 2 == pytest.approx(table["estimate"].item())


def test_other_fit_is_refused_and_more_starts_keep_what_is_stored(tmp_path):
    (config, data), out = fit_files(tmp_path), tmp_path / "out"
    tables = read_config(config).values
    run_here(config, out, kind="fit", data=data)
    before = open_results(out).load()
    for changes, words in (
        ({"seed": 1}, "seed: 0 -> 1"),
        ({"fit": {"noise_covariance": {"start": 1, "lower": 0, "upper": 9}}}, "upper: None -> 9"),
        ({"fit": tables["fit"] | {"transition": 1}}, "the parameters"),
        ({"model": tables["model"] | {"initial_mean": 3}}, "initial_mean"),
        ({"search": {"starts": 1, "intervals": "curvature"}}, "search.intervals"),
        ({"filters": [{"name": "sir"}]}, "the filter"),
        ({"data": tables["data"] | {"start": -1}}, "the data"),
    ):
        with pytest.raises(InputError, match=words):
            run_here(tables | changes, out, kind="fit", data=data)
    assert run_here(tables | {"search": {"starts": 2}}, out, kind="fit", data=data).runs == 4
    after = open_results(out).sel(cell=before["cell"])
    xr.testing.assert_equal(after["seconds"][:, 0], before["seconds"][:, 0])


def test_climb_in_many_parameters_resumes_from_its_parts(tmp_path):
    data, out = tmp_path / "data.csv", tmp_path / "out"
    values = np.random.default_rng(0).normal(np.arange(5), 1, (6, 5))
    pd.DataFrame(values, np.arange(1, 7), list("abcde")).rename_axis("t").to_csv(data)
    model = {"name": "linear", "transition": np.eye(5).tolist(), "observation": np.eye(5).tolist()}
    tables = {
        "model": model
        | {"noise_covariance": 0, "observation_covariance": 1, "initial_covariance": 0},
        "filters": [{"name": "enkf", "particles": 2}],
        "data": {"time": "t", "start": 0, "step": 1, "columns": list("abcde")},
        "fit": {"initial_mean": {"start": [9.0] * 5}},
        "search": {"starts": 1},
    }
    run_here(tables, out, 2, kind="fit", data=data)
    assert run_here(tables, out, report=True, kind="fit", data=data).stored_runs == 2
    found = pd.read_csv(out / "parameters.csv")
    np.testing.assert_allclose(found["estimate"], values.mean(axis=0), atol=1e-4)
    assert "The AIC is" in (out / "report.html").read_text()
