"""The compiled coastal model, cycled on disk: against numpy, a shell loop, and MPI."""

import subprocess
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from coast import compiled, example, in_memory, members_in
from support import assimilate_here, write_toml

from implicitda.filters import LETKF, DivergenceError
from implicitda.models import InputError
from implicitda.pipeline import Points, assimilate

pytestmark = pytest.mark.filterwarnings("ignore::implicitda.pipeline.InconsistencyWarning")

ONLY_TEMP = {"radius": 15, "rotate": False, "kinds": {"temp": {"changes": "temp"}}}


@pytest.fixture(scope="module")
def coast(tmp_path_factory):
    folder = example(tmp_path_factory.mktemp("example"))
    assimilate_here(folder / "config.toml", folder / "observations.csv", folder / "cycled")
    return folder


def variant(coast, name, filter=(), data=(), **model):
    config = tomllib.loads((coast / "config.toml").read_text())
    config["model"] |= model
    config["filters"][0] |= dict(filter)
    return write_toml(coast / f"{name}.toml", config | {"data": dict(data)})


def cycled(out):
    return members_in(out / "members", "*/restart.nc")


def test_it_follows_the_truth_and_matches_the_same_model_in_memory(coast):
    first, found = members_in(coast / "ensemble"), cycled(coast / "cycled")
    filter = LETKF(particles=8, learn=["observation_error"], **ONLY_TEMP)
    right = assimilate(in_memory(first), filter, Points(coast / "observations.csv"), members=True)
    for name in ("temp", "bed", "heating"):
        np.testing.assert_allclose(found[name], right[f"{name}_members"][-1], atol=1e-8)
    assert (found["time"] == 12).all()
    result = xr.load_dataset(coast / "cycled/results.nc")
    for name in (
        "temp_mean",
        "temp_std",
        "temp_increment",
        "observation_error_scale",
        "log_likelihood",
    ):
        np.testing.assert_allclose(result[name], right[name], atol=1e-7)
    free = assimilate(in_memory(first), filter, Points(coast / "observations.csv", evaluate="temp"))
    truth = xr.load_dataset(coast / "truth.nc")["temp"]
    ours, alone = (abs(each["temp_mean"][-1] - truth).mean() for each in (result, free))
    assert ours < alone / 2


def test_shell_loop_around_analyse_gives_the_same_bits(coast):
    subprocess.run(["sh", coast / "loop.sh", coast / "loop", "4"], check=True)
    xr.testing.assert_identical(
        members_in(coast / "loop/hour-12/members"), cycled(coast / "cycled")
    )


def test_points_count_at_their_own_times(coast):
    table = pd.read_csv(coast / "observations.csv")
    table["time"] -= np.random.default_rng(0).uniform(0, 3, len(table)).round(1)
    table.loc[0, "time"] = 0
    table.to_csv(data := coast / "between.csv", index=False)
    result = assimilate_here(variant(coast, "between", data={"gap": 2}), data, coast / "between")
    filter = LETKF(particles=8, learn=["observation_error"], **ONLY_TEMP)
    right = assimilate(in_memory(members_in(coast / "ensemble")), filter, Points(table), gap=2)
    assert result["time"].values.tolist() == [0, 6, 12]
    for name in ("temp_mean", "observation_forecast", "observation_analysis"):
        np.testing.assert_allclose(result[name], right[name], atol=1e-8)


def test_filter_that_runs_members_again_does_so_with_all_their_files(coast):
    """A run whose clock is not the filter's fails."""
    script = f'{coast}/coast restart.nc 3 | grep -q "hour $(printf %g {{end}}),"'
    filter = {"name": "implicit-ensemble", "learn": False}
    config = variant(coast, "again", filter, command=["sh", "-c", script], retries=0)
    result = assimilate_here(config, coast / "observations.csv", coast / "again")
    assert (result["iterations"].min() >= 1, result["lost"].sum()) == (True, 0)
    truth, model = (
        xr.load_dataset(coast / "truth.nc")["temp"],
        in_memory(members_in(coast / "ensemble")),
    )
    free = assimilate(
        model, LETKF(particles=8), Points(coast / "observations.csv", evaluate="temp")
    )
    ours, alone = (abs(each["temp_mean"][-1] - truth).mean() for each in (result, free))
    assert ours < alone / 2


def test_more_data_go_on_from_the_last_members(coast):
    table, out = pd.read_csv(coast / "observations.csv"), coast / "growing"
    table[table["time"] <= 6].to_csv(data := coast / "growing.csv", index=False)
    assimilate_here(coast / "config.toml", data, out)
    table.assign(value=table["value"] + 1).to_csv(data, index=False)
    with pytest.raises(InputError, match="the data"):
        assimilate_here(coast / "config.toml", data, out)
    result = assimilate_here(coast / "config.toml", coast / "observations.csv", out)
    xr.testing.assert_equal(result, xr.open_zarr(coast / "cycled/results.zarr", chunks=None).load())
    xr.testing.assert_identical(cycled(out), cycled(coast / "cycled"))


def test_lost_member_becomes_a_copy_of_another_with_all_its_files(coast):
    script = "echo {member} >> trail; [ {member}-{start} != 3-6.0 ] && ./coast restart.nc {dt}"
    config = variant(
        coast, "lost", command=["sh", "-c", script.replace("./", f"{coast}/")], retries=0
    )
    with pytest.warns(UserWarning, match="a member is lost in the step from time 6"):
        result = assimilate_here(config, coast / "observations.csv", coast / "lost")
    assert result["lost"].values.tolist() == [0, 0, 1, 0]
    other, *rest = (coast / "lost/members/03/trail").read_text().split()
    assert (other != "3", rest) == (True, [other, other, "3"])
    heating = cycled(coast / "lost")["heating"]
    assert heating[2].equals(heating[int(other) - 1])


def test_model_that_always_fails_is_quoted(coast):
    config = variant(coast, "failing", command=["./coast", "absent.nc", "{dt}"], retries=0)
    with (
        pytest.warns(UserWarning, match="coast: No such file"),
        pytest.raises(DivergenceError, match="every member"),
    ):
        assimilate_here(config, coast / "observations.csv", coast / "failing")


def test_member_under_mpirun_gives_what_it_does_alone(coast):
    compiled(coast, "mpicc.mpich", "parallel", ["-DWITH_MPI"])
    mpi = f"UCX_TLS=sm,self mpirun.mpich -launcher fork -iface lo -n 2 {coast}/parallel"
    alone = f"{coast}/coast restart.nc 3"
    script = f"if [ {{member}} = 2 ]; then {mpi} restart.nc 3; else {alone}; fi > said"
    assimilate_here(
        variant(coast, "mpi", command=["sh", "-c", script]),
        coast / "observations.csv",
        coast / "mpi",
    )
    assert (coast / "mpi/members/02/said").read_text() == "coast: at hour 12, on 2 ranks\n"
    xr.testing.assert_allclose(cycled(coast / "mpi"), cycled(coast / "cycled"), rtol=0, atol=1e-9)
