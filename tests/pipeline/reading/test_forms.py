"""Fixed widths, marks, grids, and what NetCDF and workbooks may hide."""

import io
import re
import tracemalloc
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pipeline.reading.helpers import as_inspected, check, read, saved, task_for
from pipeline.reading.records import BY_DAY, DAILY, HOURS, MONTHLY, NAN, RECORDS, YEARLY, workbook

from implicitda.models import InputError
from implicitda.pipeline import assimilate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TOUCHING = (
    "XX000000001200101TMAX  -17  Z-9999      17  Z\nXX000000001200102TMAX   10  Z   11  Z   12  Z\n"
)
ORIENTATION = "73 1 9 41691.00 I  0.110000\n73 110 41692.00 I -0.100000\n73 112 41694.00 I  0.2\n"
MARKED = (
    "Town\n yyyy mm tmax\n         degC\n 2001 1 11.1\n 2001 2 12.0*\n 2001 3 9.5 Provisional\n"
)
PLAIN = {"time": "time", "start": 0, "step": 1, "columns": ["v"]}


def test_columns_that_touch_are_read_by_their_widths(tmp_path):
    files = saved(tmp_path, TOUCHING)
    with pytest.raises(InputError, match="set widths"):
        as_inspected(files)
    data = {"time": [2, 3], "widths": "11 4 2 4 3*(5 3)", "missing": -9999}
    data["across"] = {"first": 5, "every": 2, "step": "1 day"}
    check(read(files, DAILY | data), [0, 1, 2, 31, 32, 33], [-17, NAN, 17, 10, 11, 12])
    files = saved(tmp_path, ORIENTATION.replace("0.2", "0.200000"))
    with pytest.raises(InputError, match="set widths"):
        as_inspected(files)
    found = as_inspected(files, widths=[2, 2, 2, 9, 2, 10])
    check(found, [0, 1, 3], [0.11, -0.1, 0.2])
    assert found.times[0] == np.datetime64("1973-01-09")


@pytest.mark.parametrize(
    ("content", "data", "words"),
    [
        (
            ORIENTATION[:-1],
            PLAIN | {"time": 4, "columns": [6], "widths": "3*2 9 2 10"},
            "cut short",
        ),
        (HOURS[:-30], RECORDS["geomagnetic hours"][1], "row 4 is no WDC record"),
        (TOUCHING, PLAIN | {"widths": "11 x"}, "numbers of characters"),
        ("time,v\n1,2.5E\n", PLAIN, 'marks = { "E" = "use" }'),
        (
            BY_DAY,
            {
                e: each
                for e, each in RECORDS["days across"][1].items()
                if e not in ("by", "columns")
            },
            'column "element" tells such rows apart',
        ),
    ],
    ids=range(5),
)
def test_refusal_names_its_cause(tmp_path, content, data, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(saved(tmp_path, content), data)


def test_marks_and_remarks_are_reported(tmp_path):
    files, data = saved(tmp_path, MARKED), MONTHLY | {"time": ["yyyy", "mm"], "columns": ["tmax"]}
    for reader in (lambda: read(files, data), lambda: as_inspected(files)):
        with pytest.warns(UserWarning, match="'Provisional'|row 5.*mark '\\*'") as caught:
            check(reader(), range(3), [11.1, 12, 9.5])
        assert len(caught) == 2
    with pytest.warns(UserWarning, match="Provisional"):
        check(read(files, data | {"marks": {"*": "missing"}}), range(3), [11.1, NAN, 9.5])


def test_value_for_a_day_that_does_not_exist_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="VALUE29 is 7, for a day that does not exist"):
        read(saved(tmp_path, BY_DAY.replace("a,,,", "a,7,,", 1)), RECORDS["days across"][1])


FIELD = xr.DataArray(
    np.arange(24.0).reshape(4, 2, 3),
    {"time": [1, 2, 3, 4], "lat": [10.1, 20.1], "lon": [0.0, 5.0, 10.0]},
    name="v",
)
REARRANGED = {
    "descending": lambda field: field.isel(lat=[1, 0]),
    "transposed": lambda field: field.transpose("lon", "time", "lat"),
    "renamed": lambda field: field.rename(lat="latitude").isel(latitude=[1, 0], lon=[2, 0, 1]),
    "single": lambda field: field.assign_coords(lat=field.lat.astype("f4")).isel(lat=[1, 0]),
}


def halves(folder, change):
    FIELD[:2].to_netcdf(folder / "a.nc")
    change(FIELD[2:]).to_netcdf(folder / "b.nc")
    return (task := task_for(PLAIN, 6)).scheduled(task.read([folder / "a.nc", folder / "b.nc"]), 0)


@pytest.mark.parametrize("change", REARRANGED.values(), ids=REARRANGED)
def test_cells_are_matched_by_their_coordinates(tmp_path, change):
    flat, model = FIELD.to_numpy().reshape(4, 6), task_for(PLAIN, 6).model
    np.testing.assert_array_equal(halves(tmp_path, change).values, flat)
    result = assimilate(model, "kalman", FIELD, errors=change(FIELD + 1))
    np.testing.assert_array_equal(result["errors"], flat + 1)
    result = assimilate(model, "kalman", [FIELD[0], change(FIELD[1:2]).squeeze("time")])
    np.testing.assert_array_equal(result["observations"], flat[:2])


def test_another_grid_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"b.nc: the coordinate 'lon' .* is not that in .*a.nc"):
        halves(tmp_path, lambda field: field.assign_coords(lon=field.lon + 1))


def netcdf(folder, values, form="NETCDF4", units="", **attributes):
    with netCDF4.Dataset(folder / "a.nc", "w", format=form) as file:
        file.createDimension("time", len(values))
        file.createVariable("time", "f8", "time")[:] = range(len(values))
        file["time"].units = units
        file.createVariable("v", "f4", "time")[:] = values
        for name, value in attributes.items():
            file["v"].setncattr(name, value)
    return [folder / "a.nc"]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_netcdf_that_is_cut_short_is_refused(tmp_path, form):
    [file] = netcdf(tmp_path, range(6), form)
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(InputError, match="cut short"):
        read([file], PLAIN)


def test_months_since_the_fifteenth_fall_on_the_fifteenth(tmp_path):
    found = as_inspected(netcdf(tmp_path, [1, 2, 3], units="months since 1960-01-15"))
    assert pd.to_datetime(found.times).strftime("%m-%d").tolist() == ["01-15", "02-15", "03-15"]


@pytest.mark.parametrize("fill", [1e20, -99.9])
def test_double_missing_value_masks_single_data(tmp_path, fill):
    files = netcdf(tmp_path, [-120, fill, -80], missing_value=np.float64(fill))
    check(read(files, PLAIN), range(3), [-120, NAN, -80])


def edited_workbook(old, new):
    plain = zipfile.ZipFile(io.BytesIO(workbook(a=[["year", "value"], [2001, 1], [2002, 7]])))
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in plain.namelist():
            archive.writestr(name, re.sub(old, new, plain.read(name).decode()))
    return file.getvalue()


def test_formula_that_computed_to_nothing_is_missing(tmp_path):
    content = edited_workbook('<c r="B3".*?</c>', '<c r="B3" t="str"><f>""</f><v></v></c>')
    check(read(saved(tmp_path, content), YEARLY), [0, 1], [1, NAN])


def test_small_file_that_declares_a_vast_size_takes_little_memory(tmp_path):
    blanks = "".join(f'<row r="{e}"><c r="XFD{e}" s="0"/></row>' for e in range(4, 2000))
    [book] = saved(tmp_path, edited_workbook("</sheetData>", blanks + "</sheetData>"))
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 10**9)
        for name in ("time", "v"):
            file.createVariable(name, "f8", "time", chunksizes=[1000])[:3] = [1, 2, 3]
    tracemalloc.start()
    check(read([book], YEARLY), [0, 1], [1, 7])
    for reader in (as_inspected, lambda files: read(files, PLAIN)):
        with pytest.raises(InputError, match="1,000,000,000"):
            reader([tmp_path / "a.nc"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6
