"""Real kinds of record, with a config and by `inspect`."""

import bz2
import gzip
import re
import tomllib
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pipeline.reading.helpers import as_inspected, check, read, saved, task_for
from pipeline.reading.records import (
    DAILY,
    GAS,
    LONG,
    MONTHLY,
    NAN,
    PLAIN,
    RECORDS,
    THREE,
    YEARLY,
    workbook,
    zipped,
)

from implicitda.models import InputError
from implicitda.pipeline import assimilate
from implicitda.pipeline.assimilation.job import assimilate_file
from implicitda.pipeline.publish import publish
from implicitda.pipeline.reading.formats import unpacking
from implicitda.pipeline.store.folder import Folder

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("name", RECORDS)
def test_record_is_read(tmp_path, name):
    content, data, *expected = RECORDS[name]
    check(read(saved(tmp_path, content), data), *expected)


@pytest.mark.parametrize("name", RECORDS)
def test_what_inspect_prints_runs_and_reads_the_same(tmp_path, name):
    content, _, steps, *columns = RECORDS[name]
    found = as_inspected(saved(tmp_path, content))
    np.testing.assert_array_equal(found.steps, steps)
    for column in columns:
        assert any(np.allclose(column, each, equal_nan=True) for each in found.values.T)


def netcdf(
    folder,
    times=range(5),
    units="days since 2001-01-01",
    calendar="standard",
    form="NETCDF4",
    kind="f4",
    **attributes,
):
    with netCDF4.Dataset(folder / "data.nc", "w", format=form) as file:
        file.createDimension("time", 5)
        time = file.createVariable("time", "f8", "time")
        time.setncatts({"units": units, "calendar": calendar})
        time[:] = times
        value = file.createVariable("value", kind, "time")
        value.setncatts(attributes)
        is_masked = not any("valid" in each for each in attributes)
        value[:] = np.ma.array([1, 1.2, 90, 1.6, 1.5], mask=[0, 0, is_masked, 0, 0])
    return [folder / "data.nc"]


@pytest.mark.parametrize(
    ("options", "grid"),
    [
        ({}, DAILY),
        ({"form": "NETCDF3_CLASSIC"}, DAILY),
        ({"form": "NETCDF3_64BIT_DATA"}, DAILY),
        ({"kind": "i2", "scale_factor": 0.01, "add_offset": 1.0}, DAILY),
        ({"valid_range": np.float32([-50, 50])}, DAILY),
        ({"valid_max": np.float32(1.6)}, DAILY),
        ({"kind": "i2", "scale_factor": 0.01, "valid_range": np.int16([0, 5000])}, DAILY),
        ({"kind": "i2", "scale_factor": 0.01, "valid_range": np.float32([0, 50])}, DAILY),
        ({"missing_value": np.float32(-5)}, DAILY),
        ({"times": [15.5, 45, 74.5, 105, 135.5]}, MONTHLY),
        ({"times": [15, 45, 75, 105, 135], "calendar": "360_day"}, MONTHLY),
        ({"times": [58, 59, 60, 61, 62], "calendar": "360_day"}, DAILY | {"start": "2001-02-29"}),
        (
            {"times": np.arange(5) + 57.5, "units": "days since 0004-01-01", "calendar": "noleap"},
            DAILY | {"start": "0004-02-27"},
        ),
        ({"times": np.arange(5) + 12.5, "units": "months since 2000-01-01"}, MONTHLY),
        ({"times": 17531688 + 24 * np.arange(5), "units": "hours since 1-1-1 00:00:0.0"}, DAILY),
    ],
)
def test_netcdf_is_masked_and_timed_as_its_conventions_say(tmp_path, options, grid):
    files, values = netcdf(tmp_path, **options), [1, 1.2, NAN, 1.6, 1.5]
    check(read(files, grid | {"time": "time", "columns": ["value"]}), range(5), values)
    check(as_inspected(files), range(5), values)


def test_output_keeps_the_file_s_own_times(tmp_path):
    files = netcdf(tmp_path, [15, 45, 75, 105, 135], calendar="360_day")
    task = task_for(MONTHLY | {"time": "time", "columns": ["value"], "forecast": 1})
    folder = Folder.at(tmp_path / "out")
    result = assimilate_file(task, files, folder, False)
    publish(folder, locked=False, report=False)
    assert pd.read_csv(tmp_path / "out/estimate.csv")["time"][5] == "2001-06-16 00:00:00"
    assert xr.open_zarr(tmp_path / "out/results.zarr")["time"].dt.calendar == "360_day"
    again = assimilate(task.model, "kalman", result["observations"], **MONTHLY)
    np.testing.assert_array_equal(again["mean"], result["mean"])
    for name in ("decimal year", "twelfths"):
        found = read(saved(tmp_path, GAS), RECORDS[name][1] | {"forecast": 1})
        np.testing.assert_allclose(
            found.times, [2001.0411, 2001.126, 2001.2027, 2001.3699, 2001.4532], 0, 1e-4
        )


def test_ages_run_towards_the_present_with_their_error_bars(tmp_path):
    files = saved(tmp_path, "age_ka,value,error\n0,3.0,0.03\n1,3.1,0.05\n2,3.4,0.20\n")
    data = {"time": "age_ka", "start": 3, "step": -1, "columns": ["value"], "errors": ["error"]}
    for found in (read(files, data), as_inspected(files)):
        assert (found.times.tolist(), found.errors[:, 0].tolist()) == ([2, 1, 0], [0.2, 0.05, 0.03])
    with pytest.warns(UserWarning, match="looks like an age"):
        read(files, data | {"start": 0, "step": 1})


def test_times_on_no_grid_are_exact_or_rounded_on_request(tmp_path):
    files = saved(tmp_path, "t,value,e\n0.37,1.0,1\n1.912,1.2,1\n2.4481,1.7,2\n4.06,1.6,1\n")
    data = {"time": "t", "start": 0, "step": 1, "columns": ["value"], "errors": ["e"]}
    assert read(files, data, is_continuous=True).steps.tolist() == [0.37, 1.912, 2.4481, 4.06]
    assert as_inspected(files).times.tolist() == [0.37, 1.912, 2.4481, 4.06]
    with pytest.raises(InputError, match=r"row 2: the time 0.37 is off .* round_times = true"):
        read(files, data)
    with pytest.warns(UserWarning, match=r"averaged 1 rows .* 2.4481 .* by 0.45 of a step"):
        found = read(files, data | {"round_times": True})
    check(found, [0, 2, 4], [1, 1.3, 1.6])
    assert (found.times.tolist(), found.errors[1, 0]) == (
        [0.37, 1.912, 4.06],
        pytest.approx(0.8**0.5),
    )


def test_several_files_make_one_series_and_may_overlap_where_they_agree(tmp_path):
    first, second = "year,value\n2004,1.1\n", "value;year\n1,0;2001\n1,2;2002\n1,1;2004\n"
    check(read(saved(tmp_path, first, second), YEARLY), *THREE)
    check(read(saved(tmp_path, zipped(a=first, b=second)), YEARLY), *THREE)
    with pytest.raises(InputError, match=r"data1: row 4: .* duplicate of .*data0: row 2"):
        read(saved(tmp_path, first.replace("1.1", "9"), second), YEARLY)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (PLAIN.replace("1.2", "-99.99"), r"row 3: value is -99.99, .* add -99.99 to `missing`"),
        (PLAIN.replace("1.2", "1e20"), "looks like a fill value"),
        (PLAIN + "Total,3.3\n", "rows from 5 on .* footer"),
        (PLAIN.replace("2002", "2002.07"), "2002.07 .* moved by 0.07"),
    ],
)
def test_doubt_is_warned_of(tmp_path, content, words):
    with pytest.warns(UserWarning, match=words):
        read(saved(tmp_path, content), YEARLY)


def advised(message):
    """The keys that a refusal tells the user to set."""
    return tomllib.loads("\n".join(re.findall(r'\w+ = (?:"[^"]*"|\[.*?\]|true|[\d.]+)', message)))


@pytest.mark.parametrize(
    ("content", "data", "steps"),
    [
        (
            RECORDS["YYYYMM"][0],
            {"time": "date", "start": 200110, "step": 1, "columns": ["value"]},
            [0, 1, 3],
        ),
        (LONG, DAILY | {"time": "date", "columns": ["level"]}, [0, 1, 2]),
        (PLAIN, YEARLY | {"start": 2000.7}, [0, 1, 3]),
    ],
)
def test_advice_works_when_it_is_followed(tmp_path, content, data, steps):
    files = saved(tmp_path, content)
    with pytest.raises(InputError) as refusal:
        read(files, data)
    assert read(files, data | advised(str(refusal.value))).steps.tolist() == steps


@pytest.mark.parametrize(
    ("content", "data", "words"),
    [
        (RECORDS["no header"][0], YEARLY, "no header .* by number"),
        (
            RECORDS["no header"][0],
            YEARLY | {"time": "2001.042", "columns": ["10.5"]},
            "row 1 holds values",
        ),
        (RECORDS["no header"][0], YEARLY | {"time": 3, "columns": [5]}, "no column 5"),
        (GAS, YEARLY | {"columns": ["average"]}, 'column "month" is part of the time'),
        (GAS, YEARLY | {"time": ["year", "month"], "columns": [4]}, "give start as one"),
        (LONG, YEARLY | {"time": "date", "columns": ["level"]}, "is a date, and start is a number"),
        (LONG, RECORDS["long"][1] | {"columns": ["A", "C"]}, "unknown value of 'station', 'C'"),
        (PLAIN, YEARLY | {"missing": {"valeu": 9}}, "did you mean 'value'"),
        (PLAIN, YEARLY | {"time": 0}, "number from 1"),
        (PLAIN.replace("2001,", "NaN,"), YEARLY, "row 2: the time .* is missing"),
        (PLAIN.replace("2002,", ","), YEARLY, "row 3: the time .* is missing"),
        (
            "2001 2 30 1.0\n2001 3 1 1.5\n",
            DAILY | {"time": [1, 2, 3], "columns": [4]},
            "2001-02 has no day 30",
        ),
        ("98 2 3 1.0\n98 2 4 1.5\n", DAILY | {"time": [1, 2, 3], "columns": [4]}, "no century"),
        (
            "day,value\n2001-01-01,1\n2001-01-17,2\n",
            MONTHLY | {"time": "day", "columns": ["value"]},
            "round_times",
        ),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", YEARLY, r"\(.xls\)"),
        (b"MATLAB 5.0 MAT-file", YEARLY, r"\(.mat\)"),
        ("<!DOCTYPE html><html>", YEARLY, "a web page"),
        (gzip.compress(PLAIN.encode())[:-9], YEARLY, "cannot be unpacked"),
        (workbook(data=[["year", "value"], [2001, "=1+1"]]), YEARLY, "never computed"),
        (workbook(data=[["year", "value"]]), YEARLY | {"sheet": "date"}, "did you mean 'data'"),
    ],
    ids=lambda each: each[:20] if isinstance(each, str) else "",
)
def test_refusal_names_its_cause(tmp_path, content, data, words):
    with pytest.raises(InputError, match=words):
        read(saved(tmp_path, content), data)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda content: zipped(a=content)])
def test_archive_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(unpacking, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(saved(tmp_path, pack(PLAIN.encode() * 1000)), YEARLY)


# ~ is where a new column begins.
TIMES = [
    "%Y-%m-%d %H:%M",
    "%Y%m%d%H",
    "%Y-%m-%d~%H:%M:%S",
    "%Y~%m~%d~%H",
    "%Y~%b~%d~%H~%M",
    "%d.%m.%Y~%H",
]


@settings(max_examples=120)
@given(
    series=st.dictionaries(
        st.integers(0, 20_000),
        st.tuples(st.floats(-9e3, 9e3), st.none() | st.floats(-1e18, 1e18)),
        min_size=2,
        max_size=6,
    ),
    form=st.sampled_from(TIMES),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", " .", "workbook"]),
    header=st.sampled_from(["", "{}\n", "# {}\n", "A title\n\n{}\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress, lambda content: zipped(a=content)]),
    by_name=st.booleans(),
)
def test_any_series_in_any_form_reads_back(
    tmp_path_factory, series, form, marks, header, encoding, pack, by_name
):
    form = form.replace(" ", "T") if marks == " ." else form
    names = [*"tuvwx"[: 1 + form.count("~")], "débit", "b"]
    rows = [
        [
            *(pd.Timestamp("2001-01-01") + pd.Timedelta(hours=hours)).strftime(form).split("~"),
            *values,
        ]
        for hours, values in series.items()
    ]
    if marks == "workbook":
        assume(header or any(row[-1] is not None for row in rows))  # else it has no such column
        content = workbook(data=[names] * bool(header) + rows)
    else:
        cells = (
            [
                e
                if isinstance(e, str)
                else "NA"
                if e is None
                else f"{e:.8e}".replace(".", marks[1])
                for e in row
            ]
            for row in rows
        )
        text = header.format(marks[0].join(names)) + "\n".join(map(marks[0].join, cells))
        content = pack(text.encode(encoding))
    keys = names if by_name and header else list(range(1, len(names) + 1))
    data = {"time": keys[:-2], "start": "2001-01-01", "step": "1 hour", "columns": keys[-2:]}
    with warnings.catch_warnings(action="ignore"):  # a value may look like a fill
        found = read(saved(tmp_path_factory.mktemp("form"), content), data)
    check(
        found, sorted(series), *np.array([series[each] for each in sorted(series)], dtype=float).T
    )


def test_last_column_may_be_empty_for_longer_than_the_head_that_is_looked_at(tmp_path):
    text = "".join(f"{step},{step % 7}.5,{'2.5' * (step == 2500)}\n" for step in range(1, 2501))
    found = read(saved(tmp_path, text), {"time": 1, "start": 0, "step": 1, "columns": [2, 3]})
    assert np.isnan(found.values[:-1, 1]).all()
    assert found.values[-1].tolist() == [1.5, 2.5]
