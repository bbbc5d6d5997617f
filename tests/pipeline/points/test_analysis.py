import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from globe import floats, great_circle, kalman_update, ocean, packed, seen, still
from reference import SEED

from implicitda.filters import LETKF, SIR, EnKF, ImplicitEnsemble, ImplicitMixture, Kalman
from implicitda.filters.local import pools
from implicitda.models import InputError, Model
from implicitda.models.uncertainty.tapering import gaspari_cohn
from implicitda.pipeline import Grid, InconsistencyWarning, Points, assimilate, fit
from implicitda.pipeline.points.rows import Code

PLAIN = {"particles": 12, "inflation": 1.0}
ENSEMBLES = [
    LETKF(**PLAIN),
    LETKF(**PLAIN, radius=1e10, vertical_radius=1e10),
    ImplicitEnsemble(**PLAIN, radius=1e10),
    EnKF(**PLAIN, analysis="square-root"),
]


def name(filter):
    return type(filter).__name__


@pytest.mark.parametrize("filter", [Kalman(), ImplicitMixture(), *ENSEMBLES], ids=name)
def test_analysis_is_the_dense_kalman_filters(filter):
    members, table = ocean(), floats()
    grid, values = Grid(members.isel(member=0)), seen(members, table)
    result = assimilate(still(members), filter, Points(table))
    mean, std = kalman_update(grid.pack(members), values, table)
    np.testing.assert_allclose(packed(grid, result)[0], mean, atol=1e-7)
    std *= np.sqrt(11 / 12) if filter in ENSEMBLES else 1  # the spread of the members themselves
    np.testing.assert_allclose(packed(grid, result, "std")[0], std, atol=1e-7)
    np.testing.assert_allclose(
        packed(grid, result, "increment")[0], mean - grid.pack(members).mean(axis=0), atol=1e-7
    )
    np.testing.assert_allclose(result["observation_forecast"], values.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(
        result["observation_forecast_std"], values.std(axis=0, ddof=1), atol=1e-7
    )
    np.testing.assert_allclose(
        result["observation_analysis"], kalman_update(values, values, table)[0], atol=1e-7
    )
    assert result["temp_mean"].dims == ("time", "depth", "lat", "lon")
    assert result["temp_std"].attrs["units"] == "degC"
    np.testing.assert_array_equal(result["temp_mean"][0].isnull(), members["temp"][0].isnull())


def test_each_cell_has_its_own_tapered_analysis_with_radii_by_kind():
    members, table = ocean(), floats(40)
    table["kind"] = np.where(table.index % 2, table["variable"], "ship " + table["variable"])
    kinds = {"ssh": {"vertical_radius": False, "radius": 2000}, "ship temp": {"changes": "temp"}}
    options = {"radius": 4000, "vertical_radius": 60, "localisation": {"width": 0.01}}
    result = assimilate(
        still(members), LETKF(**PLAIN, **options, kinds=kinds, rotate=False), Points(table)
    )
    model, values = still(members), seen(members, table)
    grid = Grid(members.isel(member=0))
    states, is_height = grid.pack(members), (table["variable"] == "ssh").to_numpy()
    [found] = packed(grid, result)
    for index, (lon, lat, depth) in enumerate(model.positions):
        apart = great_circle(lat, lon, table["lat"].to_numpy(), table["lon"].to_numpy())
        tapers = gaspari_cohn(apart / np.where(is_height, 2000, 4000))
        tapers *= np.where(is_height, 1, gaspari_cohn(abs(table["depth"].to_numpy() - depth) / 60))
        tapers *= (table["kind"] != "ship temp").to_numpy() | (index < model.fields[0].size)
        weakened = table.assign(
            error=table["error"] / np.sqrt(np.where(tapers > 1e-3, tapers, 1e-18))
        )
        [mean], _ = kalman_update(states[:, [index]], values, weakened)
        assert found[index] == pytest.approx(mean, abs=1e-6)


def fine_ocean():
    fine = {"lat": np.arange(-85.0, 90, 10), "lon": np.arange(0.0, 360, 10)}
    members = ocean().fillna(0).interp(fine, kwargs={"fill_value": None})
    return members.where((abs(members["lat"]) > 20) | (abs(members["lon"] - 70) > 30))


CHANGES = {
    "transposed": lambda d: d.transpose("lon", "depth", "member", "lat"),
    "flipped": lambda d: d.isel(lat=slice(None, None, -1), depth=slice(None, None, -1)),
    "relabelled": lambda d: d.assign_coords(lon=(d["lon"] + 180) % 360 - 180).sortby("lon"),
    "turned": lambda d: d.assign_coords(lon=(d["lon"] + 180) % 360).sortby("lon"),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("radius", [5000, "auto"])
def test_analysis_does_not_depend_on_how_the_grid_is_laid_out(change, radius):
    members, table = fine_ocean(), floats(90, time=np.arange(90) % 3 + 1.0)
    filter, turn = (
        LETKF(particles=12, radius=radius, vertical_radius=150),
        180 * (change == "turned"),
    )
    first = assimilate(still(members), filter, Points(table))
    second = assimilate(
        still(CHANGES[change](members)), filter, Points(table.assign(lon=table["lon"] - turn))
    )
    second = second.assign_coords(lon=(second["lon"] + turn) % 360)
    for name in ("temp_mean", "temp_std", "ssh_mean"):
        assert abs(first[name] - second[name]).max() < 1e-9
    assert abs(first["temp_increment"]).max() > 0.3


def drifting(states, time):
    return 0.9 * states + 1 + 0.2 * np.roll(states, 1, axis=-1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("filter", [Kalman(), *ENSEMBLES], ids=name)
def test_points_between_analyses_count_at_their_own_times(filter):
    members, rng = ocean(), np.random.default_rng(2)
    times = rng.integers(1, 5, 25) if isinstance(filter, Kalman) else rng.uniform(0, 4, 25)
    table, grid = floats(time=times), Grid(members.isel(member=0))
    path = [grid.pack(members)]
    for _ in range(4):
        path.append(drifting(path[-1], 0))
    by_step = np.array([seen(grid.unpack(each), table) for each in path])
    values = np.einsum("sk,snk->nk", np.maximum(1 - abs(np.arange(5)[:, None] - times), 0), by_step)
    result = assimilate(still(members, step=drifting), filter, Points(table), gap=4)
    assert result["time"].values.tolist() == [4]
    np.testing.assert_allclose(
        packed(grid, result)[0], kalman_update(path[-1], values, table)[0], atol=1e-6
    )
    if not isinstance(filter, Kalman):
        np.testing.assert_allclose(result["observation_forecast"], values.mean(axis=0))
        np.testing.assert_allclose(
            result["observation_analysis"], kalman_update(values, values, table)[0], atol=1e-6
        )


@pytest.mark.parametrize("kind", [LETKF, ImplicitEnsemble])
def test_pooling_many_points_is_exact_where_they_share_their_places(kind, monkeypatch):
    table = pd.concat([floats(6, time=1.0, value=each) for each in np.linspace(0, 10, 9)])
    table["value"] = np.where(table["variable"] == "ssh", 0.01, 0.2) * table["value"] + 9 * (
        table["variable"] == "temp"
    )
    filter, model = kind(**PLAIN, radius=1500, vertical_radius=80), still(fine_ocean())
    plain, used = assimilate(model, filter, Points(table)), []
    monkeypatch.setattr(pools, "_FEWEST", 1)
    monkeypatch.setattr(
        pools.Pools,
        "_blocks",
        property(lambda self, own=pools.Pools._blocks.func: used.append(1) or own(self)),
    )
    pooled = assimilate(model, filter, Points(table))
    assert used
    xr.testing.assert_allclose(
        plain[["temp_mean", "ssh_std"]], pooled[["temp_mean", "ssh_std"]], atol=1e-8
    )


@pytest.mark.parametrize(
    "filter",
    [
        Kalman(outlier_threshold=6),
        LETKF(particles=12, radius=5000, outlier_threshold=6, learn=True),
    ],
    ids=name,
)
def test_every_point_gets_its_code_and_the_unused_change_nothing(filter):
    members, good = ocean(), floats(time=np.arange(25) % 2 + 1.0)
    odd = pd.concat([floats(2).iloc[[1]]] * 6, ignore_index=True).assign(qc=1, evaluate=False)
    odd.loc[0, ["evaluate", "value"]], odd.loc[1, "qc"], odd.loc[2, "value"] = (True, 12.0), 4, 50.0
    odd.loc[3, "value"], odd.loc[4, "time"], odd.loc[5, ["lat", "lon"]] = np.nan, -3, (0, 67)
    with pytest.warns(InconsistencyWarning, match="rejected 1 values"):
        result = assimilate(still(members), filter, Points(pd.concat([odd, good])))
    names = "EVALUATED_ONLY FLAGGED OUTLIER MISSING OUTSIDE_THE_PERIOD MASKED" + " USED" * 25
    assert result["observation_code"].values.tolist() == [Code[each] for each in names.split()]
    xr.testing.assert_allclose(
        result["temp_mean"], assimilate(still(members), filter, Points(good))["temp_mean"]
    )
    after = result.isel(time=[0]).rename(time="member", temp_mean="temp")[["temp"]]
    assert result["observation_analysis"][:3].values == pytest.approx(seen(after, odd[:3])[0])
    assert result["observation_forecast"][:3].values == pytest.approx(
        seen(members, odd[:3]).mean(axis=0)
    )
    assert result["observation_forecast"][3:6].isnull().all()


@pytest.mark.parametrize("filter", [Kalman(), *ENSEMBLES[1:]], ids=name)
def test_operator_reads_fields_and_columns(filter):
    members, table = ocean(), floats(12)
    table.loc[:5, "variable"], table["gain"] = "heat", np.linspace(1, 2, 12)
    table.loc[:5, ["depth", "value", "error"]] = np.nan, 15.0, 2.0

    def heat(at):
        return at.table["gain"].to_numpy() * at.column("temp").mean(axis=2) + at["ssh"]

    own = table[:6]
    column = np.mean([seen(members, own.assign(variable="temp", depth=e)) for e in (5, 50, 200)], 0)
    values = own["gain"].to_numpy() * column + seen(members, own.assign(variable="ssh"))
    values, grid = np.hstack([values, seen(members, table[6:])]), Grid(members.isel(member=0))
    result = assimilate(still(members), filter, Points(table, operators={"heat": heat}))
    np.testing.assert_allclose(
        packed(grid, result)[0], kalman_update(grid.pack(members), values, table)[0], atol=1e-5
    )


def ring(noise=0.5, memory=0.8):
    """Independent cells, on a plane."""
    grid = Grid(
        xr.DataArray(np.zeros((4, 5)), {"y": np.arange(4.0), "x": np.arange(5.0)}, name="h")
    )
    return Model(
        step=lambda x, t: memory * x, grid=grid, noise_covariance=noise**2, initial_covariance=1
    )


def readings(times, rng, errors):
    """Of `ring`: two kinds, which both state the error 0.5, at places that change."""
    state, rows = rng.normal(size=(4, 5)), []
    for time in range(1, times + 1):
        state = 0.8 * state + 0.5 * rng.normal(size=state.shape)
        for kind, error in errors.items():
            y, x = rng.integers(4, size=20), rng.integers(5, size=20)
            values = state[y, x] + error * rng.normal(size=20)
            rows.append(pd.DataFrame({"time": time, "x": x, "y": y, "kind": kind, "value": values}))
    return pd.concat(rows).assign(variable="h", error=0.5)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "filter", [Kalman(learn=True), LETKF(particles=60, radius=1, learn=True)], ids=name
)
def test_errors_are_learnt_for_each_kind(filter):
    table = readings(150, np.random.default_rng(SEED), {"buoy": 0.5, "ship": 1.5})
    with warnings.catch_warnings(action="ignore"):
        last = assimilate(ring(), filter, Points(table)).isel(time=-1)
    scales, stds = (
        last[f"observation_error_scale{e}"].sel(kind=["buoy", "ship"]) for e in ("", "_std")
    )
    assert (abs(scales - [1, 3]) < 5 * stds).all()
    assert (stds < 0.04 * scales).all()


def test_errors_that_are_too_small_are_named_at_once():
    table = readings(1, np.random.default_rng(0), {"buoy": 0.5, "ship": 9.0})
    with pytest.warns(InconsistencyWarning, match="times for ship"):
        assimilate(ring(), "kalman", Points(table))


@pytest.mark.statistical
def test_fit_takes_points():
    table = readings(20, np.random.default_rng(SEED), {"buoy": 0.5})
    found = fit(ring, "kalman", Points(table), {"noise": {"start": 1.0, "lower": 0}}, starts=1)
    assert abs(found["estimate"].item() - 0.5) < 4 * found["standard_error"].item() < 0.25


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "filter", [SIR(particles=50), ImplicitEnsemble(particles=12, radius=2), Kalman()], ids=name
)
def test_points_go_with_dates_gaps_forecasts_smoothing_parameters_and_bounds(filter):
    table = readings(6, np.random.default_rng(0), {"buoy": 0.5}).query("time != 3").iloc[::10]
    table = table.assign(
        time=pd.Timestamp("2020-01-01 09:00") + pd.to_timedelta(table["time"], "D")
    )
    model = ring().replace(
        step=lambda x, t, parameters: parameters["a"][:, None] * x,
        parameters={"a": {"mean": 0.7, "std": 0.1}},
        bounds=(-1, None),
        observation_distribution="gaussian" if isinstance(filter, Kalman) else "laplace",
    )
    result = assimilate(model, filter, Points(table), step="12h", gap=2, forecast=2, smooth=True)
    assert list(result["time"].values[[0, -3, -1]]) == list(
        pd.to_datetime(["2020-01-03", "2020-01-08", "2020-01-09"])
    )
    assert result["h_smoothed_mean"].min() >= -1
    assert result["h_quantiles"].dims == ("time", "probability", "y", "x")
    assert result["observation_analysis"].notnull().all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.rename(columns={"lat": "lon", "lon": "lat"}), "swapped"),
        (lambda t: t.assign(lat=t["lat"] / 10 + 60, lon=t["lon"] / 10 + 160), "outside the grid"),
        (lambda t: t.assign(lon=t["lat"] / 10 - 30, lat=t["lon"] / 20 + 50), "were swapped"),
        (lambda t: t.assign(variable="tmp"), "did you mean 'temp'"),
        (lambda t: t.assign(depth=-t["depth"], lon=60, lat=-45), "wrong sign"),
        (lambda t: t.assign(units="K"), "in the units 'K'"),
        (lambda t: t.assign(error=0.0), "positive standard deviation"),
        (lambda t: t.drop(columns="error").assign(lon=60, lat=-45), "states no errors"),
        (lambda t: t.drop(columns="time"), "no column 'time'"),
        (lambda t: t.assign(value="high"), "no finite number"),
        (lambda t: t.assign(time=-5, lon=60, lat=-45), "none lies after start"),
    ],
)
def test_bad_points_get_their_cause(change, words):
    regional = still(ocean().sel(lat=[-75, -45, -15], lon=[45, 90]))
    with pytest.raises(InputError, match=words):
        assimilate(regional, "kalman", Points(change(floats())))


@pytest.mark.parametrize(
    ("filter", "data", "words"),
    [
        (LETKF(kinds={"tmp": {"radius": 1}}), Points(floats()), "did you mean 'temp'"),
        (LETKF(kinds={"ssh": {"changes": "salt"}}), Points(floats()), "unknown field 'salt'"),
        (LETKF(), [1.0, 2.0], "give the data as Points"),
        (LETKF(), Points(floats(), operators={"ssh": lambda at: at["ssh"][0]}), "a row for each"),
    ],
)
def test_bad_options_get_their_cause(filter, data, words):
    with pytest.raises(InputError, match=words):
        assimilate(still(ocean()), filter, data)
