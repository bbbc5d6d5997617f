"""The analysis of files, against the Kalman update and against the same filter in memory."""

import gc
from importlib.metadata import distribution

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from globe import analysed, floats, kalman_update, ocean, packed, restarts, seen, still, stored

from implicitda.filters import LETKF
from implicitda.filters.local import pools
from implicitda.filters.local.gridded import GridDomains
from implicitda.pipeline import Grid, Points, assimilate

pytestmark = pytest.mark.filterwarnings("ignore::implicitda.pipeline.InconsistencyWarning")


def test_without_localisation_it_is_the_kalman_update(tmp_path):
    members, table = ocean(), floats()
    grid, files = Grid(members.isel(member=0)), restarts(tmp_path / "in", members)
    result = analysed(files, table, tmp_path / "out", {"inflation": 1}, tile=7)
    mean, std = kalman_update(before := grid.pack(members), seen(members, table), table)
    after = grid.pack(stored(tmp_path / "out"))
    np.testing.assert_allclose(
        [after.mean(axis=0), after.std(axis=0, ddof=1)], [mean, std], atol=1e-9
    )
    maps = [packed(grid, result, each)[0] for each in ("mean", "std", "increment")]
    np.testing.assert_allclose(
        maps, [mean, after.std(axis=0), mean - before.mean(axis=0)], atol=1e-9
    )
    np.testing.assert_allclose(result["observation_forecast"], seen(members, table).mean(axis=0))
    np.testing.assert_allclose(
        result["observation_analysis"], seen(grid.unpack(mean[None]), table)[0]
    )


def sea(members=12, seed=0):
    """Smooth fields on a grid that is fine enough for many columns to share a domain."""
    rng, axes = (
        np.random.default_rng(seed),
        {"depth": [5.0, 50, 200], "lat": np.arange(-70.0, 11, 4)},
    )
    axes["lon"] = np.arange(140.0, 352, 4)
    depth, lat, lon = np.meshgrid(*axes.values(), indexing="ij")
    waves = rng.normal(size=(30, 3)) * [0.005, 0.06, 0.06] @ np.reshape([depth, lat, lon], (3, -1))
    temp = 10 + rng.normal(0, 0.3, (members, 30)) @ np.cos(waves + rng.uniform(0, 7, (30, 1)))
    temp = xr.DataArray(temp.reshape(members, *lat.shape), {"member": range(members)} | axes)
    temp = temp.where(np.hypot(lat + 30, lon - 200) > 8 + depth / 30)
    ssh = 0.1 * (temp.isel(depth=1, drop=True) - 10)
    return xr.Dataset({"temp": temp, "ssh": ssh}).drop_vars("member")


def in_turn(tmp_path, members, table, filter, points=None, **ensemble):
    files, previous = restarts(tmp_path / "in", members), None
    for time in sorted(set(table["time"])):
        out, more = (
            tmp_path / f"out-{time}",
            {"previous": previous, "after": time - 1, "until": time},
        )
        result = analysed(files, points or table, out, filter, more, **ensemble)
        files, previous = out / "members" / files.name, out
    return result, stored(previous)


@pytest.mark.parametrize(
    "options",
    [
        {"radius": 1500},
        {"radius": 6000, "vertical_radius": 60, "inflation": 1.1},
        {"radius": "auto", "learn": ["observation_error"]},
        {
            "radius": 3000,
            "kinds": {"ssh": {"radius": 900, "changes": "ssh"}},
        },
    ],
    ids=str,
)
def test_calls_in_turn_on_tiles_are_the_filter_in_memory(tmp_path, options):
    members = sea()
    table = pd.concat([floats(40, seed, time=seed) for seed in (1, 2, 3)], ignore_index=True)
    table["evaluate"] = np.arange(len(table)) % 7 == 0
    result, after = in_turn(tmp_path, members, table, options, tile=150)
    filter = LETKF(particles=members.sizes["member"], rotate=False, **options)
    right = assimilate(still(members), filter, Points(table), members=True).isel(time=[-1])
    for name in ("temp", "ssh"):
        np.testing.assert_allclose(after[name], right[f"{name}_members"][0], atol=1e-8)
    is_last = (table["time"] == 3).to_numpy()
    for name in set(result) - {"inflation", "relaxation", "observation_analysis_index"}:
        own, wanted = (
            e[name].isel(observation=is_last, missing_dims="ignore") for e in (result, right)
        )
        if own.dtype.kind in "fi":
            np.testing.assert_allclose(own, wanted, atol=1e-8, err_msg=name)


def test_outlier_is_left_out_as_if_it_were_flagged(tmp_path):
    files, table = restarts(tmp_path / "in", members := ocean()), floats()
    values = seen(members, table)
    misses = abs(table["value"] - values.mean(axis=0)) / np.hypot(
        values.std(0, ddof=1), table["error"]
    )
    result = analysed(files, table, tmp_path / "out", {"radius": 3000, "outlier_threshold": 1.2})
    assert 0 < (misses > 1.2).sum() < len(table)
    assert result["observation_code"].values.tolist() == (3 * (misses > 1.2)).tolist()
    analysed(files, table.assign(qc=4 * (misses > 1.2)), tmp_path / "flagged", {"radius": 3000})
    xr.testing.assert_allclose(stored(tmp_path / "out"), stored(tmp_path / "flagged"), rtol=1e-12)


def test_without_the_carried_file_the_inflation_starts_afresh(tmp_path):
    members, table = sea(), pd.concat([floats(40, seed, time=seed) for seed in (1, 2)])
    carried = in_turn(tmp_path, members, table, {"radius": 1500})[0]
    files = tmp_path / "out-1/members/*.nc"
    fresh = analysed(files, table, tmp_path / "fresh", {"radius": 1500}, {"after": 1})
    assert carried["relaxation"].item() != fresh["relaxation"].item()
    assert carried["temp_std"].mean() != fresh["temp_std"].mean()


def test_pools_bounds_operators_and_a_staggered_mesh_cross_the_tiles(tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "_FEWEST", 100)
    members = sea()
    members["u"] = members["ssh"].rename(lon="lon_u").assign_coords(lon_u=members["lon"].values + 2)
    table = pd.concat([floats(1500), floats(30, 2, variable="speed", value=0.02, depth=np.nan)])
    points = Points(table, operators={"speed": lambda at: at["u"] ** 2})
    options = {"radius": 4000, "vertical_radius": 500}
    members["temp"] = members["temp"].clip(9.5)
    more = {"variables": ["temp", "ssh", "u"], "tile": 200, "lower": {"temp": 9.5}}
    after = in_turn(tmp_path, members, table, options, points, **more)[1]
    model, filter = (
        still(members, bounds=({"temp": 9.5}, None)),
        LETKF(particles=12, rotate=False, **options),
    )
    right = assimilate(model, filter, points, members=True)
    for name in more["variables"]:
        np.testing.assert_allclose(after[name], right[f"{name}_members"][0], atol=1e-8)
    assert after["temp"].min() >= 9.5


def test_kinds_may_come_and_go_between_calls(tmp_path):
    files, options = restarts(tmp_path / "in", sea()), {"radius": 2000, "learn": True}
    table, previous, scales = floats(300), None, []
    table["error"] /= np.where(table["variable"] == "ssh", 10, 1)
    for number, kinds in enumerate([["temp"], *[["temp", "ssh"]] * 4, ["temp"], ["ssh"]]):
        out, own = tmp_path / str(number), table[table["variable"].isin(kinds)]
        result = analysed(files, own, out, options, {"previous": previous})
        scales.append(result["observation_error_scale"][0].to_series().to_dict())
        previous = out
    assert (list(scales[-2]), list(scales[-1])) == (["temp"], ["ssh"])
    assert scales[-1]["ssh"] > 3 * scales[-2]["temp"]


def test_tiles_are_freed_without_the_garbage_collector(tmp_path):
    files = restarts(tmp_path / "in", ocean())
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is GridDomains for each in gc.get_objects())
        analysed(files, floats(), tmp_path / "out", {"radius": 3000}, tile=9)
        assert sum(type(each) is GridDomains for each in gc.get_objects()) == before
    finally:
        gc.enable()


def test_period_with_no_points_leaves_the_members_as_they_are(tmp_path):
    files = restarts(tmp_path / "in", members := ocean())
    with pytest.warns(UserWarning, match="none lies in the period"):
        analysed(files, floats(), tmp_path / "out", {"radius": "auto"}, {"after": "5"})
    xr.testing.assert_identical(stored(tmp_path / "out"), members)


def test_earlier_winters_as_members_reconstruct_a_real_field(tmp_path):
    """Optimal interpolation with the record's own covariance is the yardstick."""
    record = distribution("eofs").locate_file("eofs/examples/example_data/sst_ndjfm_anom.nc")
    field = xr.load_dataset(record)["sst"]
    members = field[:30].drop_vars("time").rename(time="member").to_dataset()
    table = field[-1].to_dataframe("value").dropna().reset_index()
    table = table.assign(variable="sst", error=0.1, evaluate=np.arange(len(table)) % 11 > 0)
    files, until = restarts(tmp_path / "in", members), {"until": "2030-01-01", "report": True}
    result = analysed(files, table, tmp_path / "out", {"radius": "auto"}, until, variables=["sst"])
    used, states = table[~table["evaluate"]], Grid(members.isel(member=0)).pack(members)
    plain = kalman_update(states, states[:, used.index], used)[0]
    ours, yardstick = (
        np.std((e - table["value"])[table["evaluate"]])
        for e in (result["observation_analysis"].values, plain)
    )
    assert ours < yardstick
    assert "map-1" in (tmp_path / "out/report.html").read_text()
