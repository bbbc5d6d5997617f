"""`inspect` is right, or says that it is unsure and leaves the key open."""

import tomllib

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pipeline.reading.helpers import as_inspected, check, saved
from support import command

from implicitda.models import InputError
from implicitda.pipeline.inspecting.page import inspection
from implicitda.pipeline.reading.options import FileOptions

NOISE = np.random.default_rng(0).normal(10, 1, 2000).round(2)


def rows(header, form, dates):
    """`form` is for strftime, with {} for a measurement."""
    lines = [date.strftime(form).format(*NOISE[row:]) for row, date in enumerate(dates)]
    return "\n".join([header, *lines]).strip("\n") + "\n"


def inspected(folder, content, time=(), **options):
    page = inspection(saved(folder, content), FileOptions(**options), time)
    return page, tomllib.loads(page)["data"]


DAYS = pd.date_range("2001-01-01", periods=40)
MONTHS = pd.date_range("2001-01-01", periods=30, freq="MS")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            rows("STAID, SOUID, DATE, TG, Q_TG", "1, 30,%Y%m%d, {}, 0", DAYS),
            {"time": "DATE", "columns": ["TG"]},
        ),
        (
            rows("date week d east(m) north(m) sig_n(m) sig_e(m)", "%F 10%W %w {} {} .1 .2", DAYS),
            {"columns": ["east(m)", "north(m)"], "errors": ["sig_e(m)", "sig_n(m)"]},
        ),
        (
            rows("made,date,a,b,a_err", "2020-05-05,%F,{},{},0.1", DAYS),
            {"time": "date", "columns": ["a"], "errors": ["a_err"]},
        ),
        (
            rows("month,lat,year,mm", "%m,51.5,%Y,{}", MONTHS),
            {"time": ["year", "month"], "columns": ["mm"]},
        ),
        (rows("T,n,v", "{},%j,{}", DAYS).replace("T,n", "T,day"), {"time": "day"}),
        (rows("", "%d %m %Y {}", DAYS), {"time": [3, 2, 1], "step": "1 day"}),
        (rows("", "%m %d %Y {}", DAYS), {"time": [3, 1, 2], "step": "1 day"}),
        (rows("", "%d %m %Y {}", MONTHS), {"step": "1 month", "columns": [4]}),
        (rows("", "%Y %j {}", DAYS), {"time": [1, 2], "step": "1 day"}),
        (rows("", "%Y %m %d %j {}", DAYS), {"time": [1, 2, 3], "columns": [5]}),
        (rows("", "%Y %m %d 12 30 {}", DAYS), {"time": [1, 2, 3], "columns": [6]}),
        (
            rows("date,variable,depth,value", "%F,t,2,{}\n%F,s,2,{}\n%F,t,9,{}\n%F,s,9,{}", DAYS),
            {"by": "variable", "columns": ["t", "s"], "value": "value", "where": {"depth": "2"}},
        ),
        (
            rows("date,lat,station,v", "%F,50.5,A,{}\n%F,51.5,B,{}", DAYS),
            {"by": "station", "columns": ["A", "B"], "value": "v"},
        ),
        (
            rows(
                "year,month," + ",".join(f"d{day}" for day in range(31, 0, -1)),
                "%Y,%m" + ",{}" * 31,
                MONTHS,
            ),
            {"across": None, "step": "1 month"},
        ),
        (rows("date,z,v", "%F,0.5,{}\n%F,1.5,{}", DAYS), {"by": "z", "value": "v"}),
        (
            "t,variable,value\n1,temp,10\n2,psal,35\n3,temp,11\n4,psal,36\n",
            {"by": "variable", "columns": ["temp", "psal"]},
        ),
    ],
    ids=range(16),
)
def test_guess_is_right(tmp_path, content, expected):
    data = inspected(tmp_path, content)[1]
    assert {key: data.get(key) for key in expected} == expected


@pytest.mark.parametrize(
    ("content", "key"),
    [
        ("lat,lon,v\n33.0,65.0,1\n41.2,20.2,2\n45.0,1.7,4\n", "time"),
        ("depth,v\n1,5.5\n2,5.1\n3,5.7\n", "time"),
        ("level,T\n1.5,5.5\n0.2,5.1\n3.1,5.7\n", "time"),
        (rows("", "%d %m %Y {}", DAYS[:10]), "time"),
        (rows("", "%y %m %d {}", DAYS), "time"),
        (rows("yy mm dd v", "%y %m %d {}", DAYS), "date_format"),
        (rows("", "%Y %m %d 1 {}\n%Y %m %d 2 {}", DAYS), "time"),
        (rows("", "%F 0 {}\n%F 12 {}", DAYS), "time"),
        ("name,1/2/20,1/3/20,1/4/20\nA,1,2,3\n", "date_format"),
        (rows("", "%Y %m" + " {}" * 31, MONTHS), "across"),
        (rows("t,v", "%j,{}", DAYS) + "41,10.5E\n", "marks"),
    ],
    ids=range(11),
)
def test_doubt_is_said_and_leaves_the_key_open(tmp_path, content, key):
    page, data = inspected(tmp_path, content)
    assert key not in data
    assert f"\n# {key} = " in page
    assert "# Note: " in page
    with pytest.raises(InputError):
        as_inspected(saved(tmp_path, content))


def test_flags_settle_the_doubt(tmp_path):
    [file] = saved(tmp_path, rows("", "%y %m %d {}", DAYS))
    page = command("inspect", file, "--time", "1,2,3", "--date-format", "%y %m %d").stdout
    assert tomllib.loads(page)["data"]["start"] == "2001-01-01"
    assert "--time 1,2,3 --date-format '%y %m %d' > config.toml" in page


@settings(max_examples=150)
@example(form="%Y %j %m %d", step="7D", first=0, count=30)
@given(
    form=st.sampled_from(
        ["%Y %m %d", "%Y %j", "%Y %j %m %d", "%Y %m %d %j", "%d %m %Y", "%m %d %Y"]
    ),
    step=st.sampled_from(["min", "10min", "h", "6h", "D", "7D"]),
    first=st.integers(0, 800),
    count=st.integers(30, 400),
)
def test_date_in_unnamed_columns_is_never_misread(tmp_path_factory, form, step, first, count):
    dates = pd.date_range(DAYS[0] + pd.Timedelta(days=first), periods=count, freq=step)
    files = saved(tmp_path_factory.mktemp("dates"), rows("", form + " %H %M {}", dates))
    page = inspection(files, FileOptions())
    if "time" in tomllib.loads(page)["data"]:
        found = as_inspected(files)
        np.testing.assert_array_equal(found.times, dates)
        check(found, range(count), NOISE[:count])
    else:
        assert "say which with --time" in page


def test_scattered_points_are_told_from_a_series(tmp_path):
    table = pd.DataFrame(
        {"time": DAYS.repeat(2), "lat": NOISE[:40].repeat(2), "lon": NOISE[40:80].repeat(2)}
        | {"variable": ["temp", "psal"] * 40, "value": NOISE[:80]}
    )
    table.to_csv(tmp_path / "a.csv", index=False)
    xr.Dataset.from_dataframe(table).to_netcdf(tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "b.nc", "w") as file:
        file.createDimension("Location", 2)
        for name in (
            "ObsValue/temp",
            *(f"MetaData/{e}" for e in ("dateTime", "latitude", "longitude")),
        ):
            file.createVariable(name, "f4", "Location")[:] = 1
    for name in ("a.csv", "a.nc", "b.nc"):
        assert "scattered points" in inspection([tmp_path / name], FileOptions())


def test_map_has_no_time(tmp_path):
    xr.Dataset({"sst": ("lat", [1.0, 2.0])}, {"lat": [10, 20]}).to_netcdf(tmp_path / "a.nc")
    assert '\n# time = "lat"' in inspection([tmp_path / "a.nc"], FileOptions())


def test_control_characters_in_a_name_do_not_reach_the_terminal(tmp_path):
    [file] = saved(tmp_path, "t,a\x1b[2J\u009b\u202eb\n1,1.5\n2,-9999\n3,1.2\n4,1.1\n")
    shown = command("inspect", file)
    (tmp_path / "c.toml").write_text(shown.stdout.partition("\nmissing")[0])
    ran = command("assimilate", tmp_path / "c.toml", file, "--out", tmp_path / "out")
    (tmp_path / "c.toml").write_text(shown.stdout.replace('time = "t"', 'time = "u"'))
    refused = command("assimilate", tmp_path / "c.toml", file, "--out", tmp_path / "other")
    assert (ran.returncode, "fill value" in ran.stderr) == (0, True)
    assert "[2J" in refused.stderr
    for each in (shown, ran, refused):
        assert (each.stdout + each.stderr).replace("\n", "").isprintable()
