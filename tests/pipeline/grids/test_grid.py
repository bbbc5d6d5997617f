import numpy as np
import pandas as pd
import pytest
import xarray as xr
from globe import ocean, still

from implicitda.models import InputError, Model
from implicitda.pipeline import Grid, Points
from implicitda.pipeline.grids.units import Vertical, units_agree
from implicitda.pipeline.points.located import locate
from implicitda.pipeline.points.rows import Code


def test_state_is_the_cells_that_are_not_missing_and_comes_back_whole():
    members = ocean()
    grid = Grid(members.isel(member=0))
    states = grid.pack(members)
    own = [members[e].values[0][np.isfinite(members[e].values[0])] for e in ("temp", "ssh")]
    np.testing.assert_array_equal(states[0], np.concatenate(own))
    assert states.shape == (12, grid.size)
    xr.testing.assert_equal(grid.unpack(states), members)
    assert grid.unpack(states[0])["temp"].attrs["units"] == "degC"
    other = members.assign_coords(lon=(members["lon"] + 180) % 360 - 180).sortby("lon")
    other = other.isel(lat=slice(None, None, -1)).transpose("lon", "member", "lat", "depth")
    np.testing.assert_array_equal(grid.pack(other), states)


def test_coordinates_are_found_by_their_attributes_and_each_variable_has_its_own(tmp_path):
    def north(values):
        return ("j", "i"), values, {"units": "degrees_north"}

    def east(values):
        return ("j", "i"), values, {"standard_name": "longitude"}

    x, y = np.meshgrid([10.0, 11, 12], [50.0, 51])
    fields = {
        "a": (("t", "k", "j", "i"), np.ones((1, 2, 2, 3)), {"coordinates": "p q"}),
        "b": (("t", "j", "i"), np.ones((1, 2, 3)), {"coordinates": "r s"}),
        "area": (("j", "i"), np.ones((2, 3))),
        "wet": (("j", "i"), (x < 12).astype("i1")),
    }
    axes = {"p": north(y), "q": east(x), "r": north(y + 0.5), "s": east(x + 0.5)}
    axes |= {"k": ("k", [-1.0, -9], {"positive": "up"}), "t": pd.to_datetime(["2020-01-01"])}
    xr.Dataset(fields | axes).to_netcdf(tmp_path / "a.nc")
    grid = Grid(tmp_path / "a.nc", mask="wet")
    assert (grid.variables, grid.size) == (("a", "b"), 12)
    places = Model(step=lambda x, t: x, grid=grid).positions
    assert places[[0, 7, 8]].tolist() == [[10, 50, -1], [11, 51, -9], [10.5, 50.5, -1]]


def smooth(lat, lon):
    return np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.cos(np.radians(lon - 30))


def rotated_globe():
    """Its own poles lie at the equator."""
    b, a = np.meshgrid(np.radians(np.arange(0.0, 360, 3)), np.radians(np.arange(-88.5, 90, 3)))
    x, y, z = np.sin(a), np.cos(a) * np.sin(b), np.cos(a) * np.cos(b)
    return ("j", "i"), np.degrees(np.arcsin(z)), np.degrees(np.arctan2(y, x))


def spiral():
    turns = np.arange(5000) + 0.5
    return "node", np.degrees(np.arcsin(1 - turns / 2500)), turns * 137.50776405 % 360


def regular(lons):
    lon, lat = np.meshgrid(lons, np.arange(88.5, -90, -3))
    return ("j", "i"), lat, lon


@pytest.mark.parametrize(
    "mesh",
    [
        rotated_globe(),
        spiral(),
        regular(np.arange(0.0, 361, 3)),
        regular(np.arange(-178.5, 180, 3)),
    ],
    ids=["curvilinear", "unstructured", "closed", "centred"],
)
def test_interpolation_is_of_second_order_everywhere_on_a_globe(mesh):
    dims, lat, lon = mesh
    field = xr.Dataset({"f": (dims, smooth(lat, lon))}, {"lat": (dims, lat), "lon": (dims, lon)})
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"lat": rng.uniform(-90, 90, 2000), "lon": rng.uniform(-180, 360, 2000)})
    table.loc[:3, ["lat", "lon"]] = [[90, 0], [-90, 77], [0.1, 359.9], [3, -180]]
    grid = Grid(field)
    found = locate(Points(table.assign(time=0, variable="f", value=0.0, error=1)), grid)
    misses = abs(found.matrix @ grid.pack(field) - smooth(table["lat"], table["lon"]))
    # The rotated grid has no cell around its own poles, where the nearest value stands in.
    is_polar = abs(np.cos(np.radians(table["lat"])) * np.cos(np.radians(table["lon"]))) > 0.9996
    assert (found.codes[~is_polar] == Code.USED).all()
    assert misses[~is_polar].max() < np.radians(3) ** 2


@pytest.mark.parametrize("is_curved", [False, True])
def test_regional_grid_across_the_date_line_ends_at_its_edges(is_curved):
    lon, lat = np.meshgrid([170.0, 175, -180, -175], [0.0, 5, 10])
    lat = lat + 0.01 * is_curved * np.arange(4)
    field = xr.Dataset(
        {"f": (("j", "i"), lon % 360)}, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
    )
    table = pd.DataFrame({"lon": [177.5, 182, -174, 0, 160, 175], "lat": [5, 5, 5, 5, 5, 20]})
    grid = Grid(field)
    found = locate(Points(table.assign(time=0, variable="f", value=0.0, error=1)), grid)
    assert (found.matrix @ grid.pack(field))[:3] == pytest.approx([177.5, 182, 185], abs=0.02)
    assert found.codes.tolist() == [0] * 3 + [Code.OUTSIDE_THE_GRID] * 3


def test_coasts_and_the_bottom_leave_out_their_cells():
    state = ocean().isel(member=0)
    places = [(-15, 20, 5), (-15, 45, 5), (45, 225, 200), (45, 225, 125), (45, 0, 1), (45, 0, 900)]
    table = pd.DataFrame(places, columns=["lat", "lon", "depth"])
    grid = Grid(state)
    found = locate(Points(table.assign(time=0, variable="temp", value=0.0, error=1)), grid)
    names = "USED MASKED BELOW_THE_BOTTOM USED USED OUTSIDE_THE_LEVELS"
    assert found.codes.tolist() == [Code[each] for each in names.split()]
    cells = [(-15, 0, 5), (45, 225, 50), (45, 0, 5)]
    expected = [state["temp"].sel(lat=a, lon=b, depth=c).item() for a, b, c in cells]
    assert (found.matrix @ grid.pack(state))[[0, 3, 4]] == pytest.approx(expected)


def test_units_agree_by_meaning_and_pressure_becomes_depth():
    for same in (("m/s", "m s-1"), ("degree_Celsius", "degC"), ("PSU", "1e-3"), ("kg/kg", "1")):
        assert units_agree(*same)
    for other in (("K", "degC"), ("cm/s", "m/s"), ("m s-1", "m s-2"), ("hPa", "Pa")):
        assert not units_agree(*other)
    # UNESCO's check value is 9712.653 m, and Saunders's short formula is good to a few metres.
    [depth] = Vertical("dbar", 1).converted(np.array([10_000.0]), Vertical("m", -1), np.array([30]))
    assert depth == pytest.approx(-9712.653, abs=8)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda d: Grid(d), "give one state"),
        (lambda d: Grid(d.isel(member=0), ["tmp"]), "did you mean 'temp'"),
        (lambda d: Grid(d.isel(member=0).rename(lat="a", lon="b")), "Name its coordinates"),
        (lambda d: Grid(d.isel(member=0).rename(lat="lon", lon="lat")), "swapped"),
        (lambda d: Grid(d.isel(member=0).fillna(1e20)), "fill value"),
        (lambda d: Grid(d.isel(member=0).fillna(0)).pack(d), "is missing in"),
        (lambda d: Grid(d.isel(member=0)).pack(d.assign_coords(lat=d["lat"] + 1)), "not that of"),
        (lambda d: Grid(d.isel(member=0)).unpack(np.zeros(3)), "in the last axis"),
        (lambda d: still(d, positions=[1.0]), "takes the place of positions"),
        (lambda d: still(d, grid=d), "must be a Grid"),
    ],
)
def test_bad_grids_get_their_cause(attempt, words):
    with pytest.raises(InputError, match=words):
        attempt(ocean())
