import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from globe import floats, ocean

from implicitda.models import InputError
from implicitda.pipeline import Grid, Points
from implicitda.pipeline.points.located import locate
from implicitda.pipeline.points.rows import Code

GRID = Grid(ocean().isel(member=0))
DAYS = pd.to_datetime(["2020-01-01 06:00", "2020-01-02 18:30"])
LAT, LON, DEPTH = np.array([-40.0, -50]), np.array([200.0, 210]), np.array([10.0, 100, 150])
TEMP = np.array([[11.0, 12, 13], [14, 15, np.nan]])


def long_table():
    profile, level = np.isfinite(TEMP).nonzero()
    columns = {
        "time": DAYS[profile],
        "lat": LAT[profile],
        "lon": LON[profile],
        "depth": DEPTH[level],
    }
    return pd.DataFrame(columns | {"variable": "temp", "value": TEMP[profile, level]})


def profiles():
    named = {"standard_name": "sea_water_temperature", "units": "degree_Celsius"}
    axes = {"when": ("profile", DAYS), "latitude": ("profile", LAT), "longitude": ("profile", LON)}
    return xr.Dataset({"theta_insitu": (("profile", "z"), TEMP, named)}, axes | {"z": DEPTH})


def ragged(is_indexed):
    table, link = long_table(), {"count": ("profile", [3, 2], {"sample_dimension": "obs"})}
    if is_indexed:
        link = {"parent": ("obs", [0, 0, 0, 1, 1], {"instance_dimension": "profile"})}
    own = {"temp": ("obs", table["value"]), "depth": ("obs", table["depth"])}
    return profiles().drop_dims("z").assign(own | link)


def erddap_csv(path):
    wide = (
        long_table()
        .drop(columns="variable")
        .set_axis(["time", "latitude", "longitude", "depth", "temp"], axis=1)
    )
    head, *rows = wide.to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%SZ").splitlines()
    path.write_text("\n".join([head, "UTC,degrees_north,degrees_east,m,degree_C", *rows]))


def ioda(path, flags=(0, 0, 0, 0, 0)):
    table = long_table()
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", 5)
        seconds = (table["time"] - pd.Timestamp("1970")).dt.total_seconds().astype(int)
        columns = {"MetaData/dateTime": seconds, "MetaData/latitude": table["lat"]}
        columns |= {"MetaData/longitude": table["lon"], "MetaData/depth": table["depth"]}
        columns |= {"ObsValue/waterTemperature": table["value"], "PreQC/waterTemperature": flags}
        for name, values in columns.items():
            file.createVariable(name, np.asarray(values).dtype, "Location")[:] = np.asarray(values)
        file["MetaData/dateTime"].units = "seconds since 1970-01-01T00:00:00Z"


def dart(path, flags=(0, 0, 0, 0, 0), rows=5):
    lines = ["obs_sequence", "obs_type_definitions", "1", "16 FLOAT_TEMPERATURE"]
    lines += ["num_copies: 1 num_qc: 1", "num_obs: 5 max_num_obs: 5", "observation", "Data QC"]
    lines += ["first: 1 last: 5"]
    for row in long_table()[:rows].itertuples():
        days, seconds = divmod(
            (row.time.to_pydatetime() - pd.Timestamp("1970").to_pydatetime()).total_seconds(), 86400
        )
        lines += [f"OBS {row.Index + 1}", row.value, flags[row.Index], "-1 -1 -1", "obdef", "loc3d"]
        lines += [f"{np.radians(row.lon)} {np.radians(row.lat)} {row.depth} 3", "kind", 16]
        lines += [f"{seconds:.0f} {days + 134774:.0f}", 0.25]
    path.write_text("".join(f" {each}\n" for each in lines))


WRITERS = {
    "csv": lambda path: long_table().to_csv(path, index=False),
    "continental csv": lambda path: (
        long_table().rename(columns=str.upper).to_csv(path, index=False, sep=";", decimal=",")
    ),
    "workbook": lambda path: long_table().to_excel(path, index=False, engine="openpyxl"),
    "erddap csv": erddap_csv,
    "long netcdf": lambda path: long_table().to_xarray().to_netcdf(path),
    "profiles": lambda path: profiles().to_netcdf(path),
    "contiguous ragged": lambda path: ragged(False).to_netcdf(path, engine="scipy"),
    "indexed ragged": lambda path: ragged(True).to_netcdf(path),
    "ioda": ioda,
    "dart": dart,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_points(name, tmp_path):
    WRITERS[name](path := tmp_path / "data.xlsx")
    found, expected = (locate(Points(each, errors=0.5), GRID) for each in (path, long_table()))
    np.testing.assert_allclose(found.matrix.toarray(), expected.matrix.toarray(), atol=1e-9)
    for column in ("time", "value"):
        np.testing.assert_array_equal(found.rows[column], expected.rows[column])
    assert not found.codes.any()


@pytest.mark.parametrize("write", [ioda, dart])
def test_flags_of_other_systems_count(write, tmp_path):
    write(tmp_path / "data", (0, 3, 9, 1, 15))
    assert locate(Points(tmp_path / "data", errors=1), GRID).codes.tolist() == [0, 0, 2, 0, 2]
    assert locate(Points(tmp_path / "data", errors=1, good_flags=[0, 9]), GRID).codes.tolist() == [
        0,
        2,
        0,
        2,
        2,
    ]


def test_sequence_that_is_cut_short_is_refused(tmp_path):
    dart(tmp_path / "data", rows=3)
    with pytest.raises(InputError, match="cut short"):
        Points(tmp_path / "data")


def test_argo_has_adjusted_values_flags_and_pressures(tmp_path):
    table, celsius = long_table(), {"units": "degree_Celsius"}
    columns = {
        "time": table["time"],
        "latitude": table["lat"],
        "longitude": table["lon"],
        "cycle_number": np.arange(5),
        "pres": (table["depth"], {"units": "decibar", "axis": "Z"}),
        "temp": (table["value"], celsius),
        "temp_qc": list("41141"),
        "temp_adjusted": ([21.0, 22, np.nan, np.nan, 25], celsius),
        "temp_adjusted_qc": ["1", "3", "", "", "1"],
        "temp_adjusted_error": [0.2, 0.2, np.nan, np.nan, 0.2],
        "position_qc": list("11114"),
        "psal": ([35.0, np.nan, np.nan, np.nan, np.nan], {"units": "PSU"}),
    }
    own = {k: ("row", *e) if isinstance(e, tuple) else ("row", e) for k, e in columns.items()}
    xr.Dataset(own).to_netcdf(tmp_path / "argo.nc", engine="scipy")
    found = locate(Points(tmp_path / "argo.nc"), GRID)
    assert found.rows["value"].tolist() == [21, 22, 13, 14, 25, 35]
    assert found.codes.tolist() == [0, 2, 0, 2, 2, Code.NO_SUCH_VARIABLE]
    assert found.errors[:5].tolist() == [0.2] * 5
    assert found.levels[2] == pytest.approx(150 * 0.9916, abs=0.05)


def test_flag_meanings_say_which_values_are_good():
    data = profiles()
    data["theta_insitu"].attrs["ancillary_variables"] = "check"
    meanings = {"flag_values": [7, 1], "flag_meanings": "pass fail"}
    data["check"] = ("profile", "z"), [[7, 1, 7], [1, 7, 7]], meanings
    assert locate(Points(data, errors=1), GRID).codes.tolist() == [0, 2, 0, 2, 0]


def test_options_go_by_kind_or_variable_and_the_table_is_left_alone():
    table = floats(6, kind=list("aabbcc")).rename(columns={"value": "Wert"})
    table["variable"] = table["variable"].replace("temp", "theta")
    before = table.copy()
    options = {"variables": {"theta": "temp"}, "errors": {"b": 3, "theta": 2}, "evaluate": "c"}
    found = locate(Points(table, names={"value": "Wert"}, **options), GRID)
    assert found.errors.tolist() == [0.05, 2, 3, 3, 2, 2]
    assert found.codes.tolist() == [0, 0, 0, 0, 1, 1]
    pd.testing.assert_frame_equal(table, before)
