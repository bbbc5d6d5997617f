import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from globe import floats, ocean
from support import assimilate_here, linear_study, run_here, write_toml

from implicitda.models import InputError
from implicitda.pipeline import open_results
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.inspecting.page import inspection
from implicitda.pipeline.reading.options import FileOptions
from implicitda.pipeline.report.maps import Plane

BUILDERS = """
import numpy as np
from implicitda.models import Model
from implicitda.pipeline import Grid

def build(grid):
    noise = np.full(grid.size, 0.01)
    return Model(step=lambda x, t: x, grid=grid, noise_covariance=noise, initial_covariance=1)

def declared(grid: Grid):
    assert type(grid) is Grid
    return build(grid).replace(observation_indices=[0, 5], observation_covariance=1)

def earlier(grid):
    size = {"coarse": 2, "ocean.nc": 3}[grid]
    ones = np.ones(size)
    return Model(step=lambda x, t: x, initial_mean=ones, observation=ones, observation_covariance=1)

def doubled(at):
    return 2 * at["ssh"]
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "own.py").write_text(BUILDERS)
    ocean().isel(member=0).to_netcdf(tmp_path / "ocean.nc")
    return tmp_path


def config(folder, **more):
    filters = [{"name": "letkf", "radius": "auto", "vertical_radius": 100, "particles": 10}]
    model = {"name": "own.py:build", "grid": "ocean.nc"}
    return write_toml(folder / "config.toml", {"model": model, "filters": filters} | more)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_file_of_points_needs_no_data_table_and_a_longer_one_goes_on(folder):
    table = floats(40, time=pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(40) // 10, "D"))
    table.loc[3, "kind"] = "=cmd()"
    table["kind"] = table["kind"].fillna(table["variable"])
    table[:20].to_csv(folder / "a.csv", index=False)
    assimilate_here(config(folder), folder / "a.csv", folder / "out")
    table.to_csv(folder / "a.csv", index=False)
    longer = assimilate_here(config(folder), folder / "a.csv", folder / "out", report=True)
    whole = assimilate_here(config(folder), folder / "a.csv", folder / "whole")
    assert (longer.attrs["resumed_rows"], longer.sizes["time"]) == (2, 4)
    xr.testing.assert_equal(longer, whole)
    with xr.open_dataset(folder / "out/results.nc") as written:
        xr.testing.assert_equal(written[["temp_mean", "radius"]], whole[["temp_mean", "radius"]])
        assert written["lat"].attrs["units"] == "degrees_north"
        assert written["observation_code"].attrs["flag_meanings"].startswith("used evaluated_only")
    listed = pd.read_csv(folder / "out/observations.csv")
    assert (listed["kind"][3], set(listed["code"])) == ("'=cmd()", {"used"})
    figures = {each.stem for each in (folder / "out").glob("*.png")}
    assert figures == {"innovations", "map-2", *(f"map-1-level-{each}" for each in (1, 2, 3))}
    table.assign(value=table["value"] + 1).to_csv(folder / "a.csv", index=False)
    with pytest.raises(InputError, match="the data"):
        assimilate_here(config(folder), folder / "a.csv", folder / "out")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_data_table_sets_the_period_and_the_operators(folder):
    floats(9, time=np.arange(9.0)).to_csv(folder / "a.csv", index=False)
    data = {"start": 1, "end": 6, "gap": 3, "operators": {"ssh": "own.py:doubled"}}
    result = assimilate_here(config(folder, data=data), folder / "a.csv", folder / "out")
    assert result["time"].values.tolist() == [1, 4, 7]
    assert result["observation_code"].values.tolist() == [6, 0, 0, 0, 0, 0, 0, 6, 6]
    assert "own.py:doubled" in result.attrs["sources"]


def test_grid_in_a_config_is_a_file_unless_the_builder_takes_it_as_text(folder):
    def built(name, grid):
        return ModelSpec.from_table({"name": name, "grid": grid}, folder).build()

    assert [built("own.py:earlier", each).size for each in ("coarse", "ocean.nc")] == [2, 3]
    assert built("own.py:declared", {"file": "ocean.nc", "variables": ["ssh"]}).size == 44
    with pytest.raises(InputError, match=r"cannot read .*absent\.nc"):
        built("own.py:build", "absent.nc")


def test_twin_study_runs_on_a_grid_and_records_the_radius(folder):
    model = {"name": f"{folder}/own.py:declared", "grid": str(folder / "ocean.nc")}
    filters = [{"name": "letkf", "radius": "auto", "particles": 10}]
    study = linear_study(model=model, filters=filters, twins=2, sweep={"gap": 2})
    run_here(study, folder / "out")
    assert (open_results(folder / "out")["learnt_radius"] > 100).all()
    with pytest.raises(InputError, match="this one has none"):
        run_here(study | {"model": model | {"name": f"{folder}/own.py:build"}}, folder / "other")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_inspect_writes_the_config_that_reconstructs_a_field(folder):
    record = ocean(24).rename(member="time").assign_coords(time=pd.date_range("2020", periods=24))
    record.to_netcdf(folder / "record.nc")
    table = floats(time="2020-02-01T03:00").drop(columns="error")
    table.to_csv(folder / "a.csv", index=False)
    page = inspection([folder / "record.nc", folder / "a.csv"], FileOptions())
    assert set(tomllib.loads(page)["data"]["errors"]) == {"temp", "ssh"}
    (folder / "config.toml").write_text(page)
    result = assimilate_here(folder / "config.toml", folder / "a.csv", folder / "out")
    assert list(result["time"].values) == [pd.Timestamp("2020-02-01")]
    assert not result["observation_code"].any()


def test_map_of_several_values_at_each_position_says_so():
    plane = Plane.of(np.array([0.0, 1, 0, 1]), np.zeros(4))
    figure, axes = plane.figure(1, 1)
    plane.draw(axes[0], [np.arange(4.0)], "u")
    assert "the first of 2" in figure.axes[-1].get_xlabel()
    assert axes[0, 0].collections[0].get_array().tolist() == [0, 1]
