"""Users' files and arrays."""

import codecs
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import joint_gaussian, kalman, linear_parameters
from support import assimilate_here, linear_study, write_toml

from implicitda.filters import SIR, DivergenceError, ImplicitMixture
from implicitda.models import InputError, Model, linear
from implicitda.pipeline import CollapseWarning, assimilate
from implicitda.pipeline.reading.files import read_series
from implicitda.pipeline.reading.options import DataOptions
from implicitda.pipeline.timing.clock import Clock

# 1200.5 is there for its thousands, and is rightly called wild.
pytestmark = pytest.mark.filterwarnings("ignore::implicitda.pipeline.InconsistencyWarning")

DATA = {"time": "year", "start": 1870, "step": 0.5, "columns": ["débit", "level"]}
CLEAN = "year,débit,level\n1870.5,1.25,-0.5\n1872,,0.75\n1872.5,NA,NaN\n1875,1200.5,0.125\n"
STEPS = [1, 4, 5, 10]
VALUES = np.array([[1.25, -0.5], [np.nan, 0.75], [np.nan, np.nan], [1200.5, 0.125]])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **changes):
    file = tmp_path / "data.csv"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    options = DataOptions.of(DATA | changes)
    clock = Clock.of(options.start, options.step)
    series = read_series(file, options, clock.has_dates)
    steps = clock.steps(series.times, series.place)
    return sorted(steps.tolist()), series.values[steps.argsort()]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace("\n", "\r").encode("cp1252"),
        CLEAN.encode("cp850"),
        "sep=;\n" + EUROPEAN.replace("1200,5", "1.200,5"),
        "The year, its débit and level\n\n,,\n" + CLEAN.replace("\n1872,", "\n\n,,\n1872,"),
        CLEAN.replace("year,débit,level", ' Year , "DÉBIT" ,Level ,'),
        "# " + CLEAN + "# end\n",
        "débit,year,level\n1.25,1870.5,-.5\n#N/A,1872,.75\n# a, b\n,1872.5,\n1200.5,1875,.125",
        CLEAN.replace("level\n", "level\nyr,m3/s,-\n").replace("1.25", "\uff11\uff0e25"),
        CLEAN.replace("-0.5", '"-0,5"').replace("0.75", '"0,75"').replace("0.125", '"0,125"'),
        'level,note,year,débit\n0.125,"a, b",1875,"1,200.5"\n,,1872.5\n\u22120.5,,1870.5,1.25\n'
        "0.75,,1872,N/A",
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
    ],
)
def test_file_as_people_save_it(tmp_path, content):
    steps, values = read(tmp_path, content)
    assert steps == STEPS
    np.testing.assert_array_equal(values, VALUES)


def test_declared_fill_values_are_missing(tmp_path):
    content = CLEAN.replace("NA", "-999.0").replace("NaN", "offline")
    np.testing.assert_array_equal(read(tmp_path, content, missing=[-999, "offline"])[1], VALUES)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no header"),
        ("year,débit,level\n", "no rows"),
        (CLEAN.replace("level", "levle"), "did you mean 'levle'"),
        (CLEAN.replace("level", "level,level"), "2 columns are called"),
        (CLEAN.replace("0.75", "high"), r"data.csv: row 3, column 'level': 'high' is not a number"),
        (CLEAN.replace("0.75", "0,75"), "row 3 has 4 cells"),
        (CLEAN.replace("0.75", '"0.75'), "row 5: unexpected end"),
        (
            CLEAN.replace("1872.5", "1872.6"),
            "row 4: .* off the model's grid, whose nearest is 1872.5",
        ),
        (CLEAN.replace("1872.5", "1860"), "row 4: .* before start"),
        (CLEAN.replace("1872.5", "1e9"), "row 4: .* steps after start"),
        (CLEAN.replace("1872.5", ""), "row 4: .* is missing"),
        ("year;débit;level\n1871;1.120;963\n", "row 2, column 'débit': .* set decimal"),
        ('year,débit,level\n1871,"1,120",963\n', "set decimal"),
        (EUROPEAN.replace("0,75", "0.75"), "'0.75' is not a number"),
        (b"PK\x03\x04", "cannot be unpacked"),
        (b"\x89HDF\r\n", "cannot read it as NetCDF"),
    ],
)
def test_wrong_or_ambiguous_file_is_refused_by_row(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("times", "options", "steps"),
    [
        (["2024-01-02", "2024-02-13"], {}, [1, 43]),
        (["02/01/2024", "13/02/2024"], {}, [1, 43]),
        (["1/2/2024", "2/13/2024"], {}, [1, 43]),
        (["02.01.2024", "03.02.2024"], {}, [1, 33]),
        (["2 Jan 2024", "February 13 2024"], {}, [1, 43]),
        (["02/01/24", "03/02/24"], {"date_format": "%d/%m/%y"}, [1, 33]),
        (["2024-01-01T07:00+01:00", "2024-01-02 00:00Z"], {"step": "6 hours"}, [1, 4]),
        (["2024-03", "2025-01"], {"step": "1 month"}, [2, 12]),
        (["2024-02-29", "2024-04-30"], {"step": "1 month", "start": "2023-11-30"}, [3, 5]),
        (["2024-01-15", "2024-01-29"], {"step": "2 weeks"}, [1, 2]),
        (["01/02/2024", "03/04/2024"], {}, "row 2: the day/month order"),
        (["2024-01-02", "2024-02-30"], {}, "row 3: '2024-02-30' is not a date"),
        (["02/01/24", "13/02/24"], {}, "set date_format"),
        (["2024-01-02", "2024-01-03 12:00"], {}, "off the model's grid"),
        (["2024-01-02"], {"step": "soon"}, "positive duration"),
    ],
)
def test_dates(tmp_path, times, options, steps):
    content = "year,débit,level\n" + "".join(f"{time},1,2\n" for time in times)
    options = {"start": "2024-01-01", "step": "1 day"} | options
    if isinstance(steps, str):
        with pytest.raises(InputError, match=steps):
            read(tmp_path, content, **options)
    else:
        assert read(tmp_path, content, **options)[0] == steps


def run_file(tmp_path, data, overwrite=False, **changes):
    config = {
        "model": linear_study()["model"],
        "filters": [{"name": "kalman"}],
        "data": DATA | changes,
    }
    assimilate_here(
        write_toml(tmp_path / "config.toml", config), data, tmp_path / "out", overwrite, report=True
    )
    return pd.read_csv(tmp_path / "out/estimate.csv")


@pytest.mark.parametrize("kind", ["csv", "h5netcdf", "scipy", "zarr"])
def test_every_format_gives_the_kalman_estimate(tmp_path, kind):
    file, years = tmp_path / "data", 1870 + np.array(STEPS) / 2
    data = xr.Dataset(
        {"flow": ("year", VALUES[:, 0]), "Level": ("year", VALUES[:, 1])}, {"year": years}
    )
    if kind == "csv":
        data.to_dataframe()[::-1].to_csv(file)
    elif kind == "zarr":
        data.to_zarr(file, consolidated=False)
    else:
        data.to_netcdf(file, engine=kind, encoding={"flow": {"_FillValue": -9.0}})
    table = run_file(tmp_path, file, columns=["flow", "level"], forecast=2)
    ahead = [(step, np.full(2, np.nan)) for step in (11, 12)]
    means, covariances, total = kalman(
        linear_parameters(), [*zip(STEPS, VALUES, strict=True), *ahead]
    )
    assert list(table)[:4] == ["time", "x0_mean", "x0_std", "x1_mean"]
    assert table["time"].tolist() == [*years, 1875.5, 1876]
    np.testing.assert_allclose(table.filter(like="_mean"), means)
    np.testing.assert_allclose(table.filter(like="_std") ** 2, covariances.diagonal(0, 1, 2))
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(tmp_path / "out/results.zarr").load()
    assert stored["log_likelihood"].sum() == pytest.approx(total)
    assert {"estimate.png", "innovations.png"} <= {each.name for each in tmp_path.glob("out/*")}


def test_other_estimates_are_only_replaced_on_request(tmp_path):
    file = tmp_path / "data.csv"
    file.write_text(CLEAN, encoding="utf-8")
    run_file(tmp_path, file)
    assert len(run_file(tmp_path, file)) == 4
    with pytest.raises(InputError, match="--overwrite"):
        run_file(tmp_path, file, forecast=1)
    assert len(run_file(tmp_path, file, overwrite=True, forecast=1)) == 5
    with pytest.raises(InputError, match="1 observed columns and the model observes 2"):
        run_file(tmp_path, file, overwrite=True, columns=["level"])


def test_one_call_takes_arrays_and_labelled_objects():
    model, days = (
        linear(**linear_parameters()),
        pd.Timestamp("2024-01-01") + pd.to_timedelta(STEPS, "D"),
    )
    expected = kalman(linear_parameters(), zip(STEPS, VALUES, strict=True))[0]
    calendar = {"start": "2024-01-01", "step": "1 day"}
    for observations, options in (
        (VALUES, {"times": STEPS}),
        (np.ma.masked_equal(np.nan_to_num(VALUES, nan=-9), -9), {"times": STEPS}),
        (xr.DataArray(VALUES.T, {"time": STEPS}, ["station", "time"]), {}),
        (xr.DataArray(VALUES, {"time": days}, ["time", "station"]), calendar),
        (pd.DataFrame(VALUES, days), calendar),
    ):
        result = assimilate(model, "kalman", observations, **options)
        np.testing.assert_allclose(result["mean"].sel(state="x1"), expected[:, 1])
    assert assimilate(model, "kalman", VALUES, gap=3)["step"].values.tolist() == [3, 6, 9, 12]


@pytest.mark.parametrize(
    "filter",
    ["sir", "implicit", "implicit-descent", "implicit-simplified", ImplicitMixture(split="always")],
)
def test_outlier_warns_of_collapsed_weights(filter):
    values = [[1, 0], [1 + 1000 * 0.5**0.5, 0], [1, 0]]
    with pytest.warns(CollapseWarning, match=r"collapsed at .*\(4"):
        result = assimilate(linear(**linear_parameters()), filter, values, gap=2)
    assert np.isfinite(result[["mean", "std", "log_likelihood"]].to_dataarray().values).all()


def test_ordinary_data_give_no_warning_and_a_blow_up_names_its_date():
    model = Model(
        step=lambda x, t: x * (np.inf if t > 2 else 1),
        initial_mean=1,
        initial_covariance=1,
        observation=1,
        observation_covariance=1,
    )
    with warnings.catch_warnings(action="error"):
        assimilate(model, SIR(), [1, 0, 2])
    with pytest.raises(DivergenceError, match="every particle blew up by time 2024-01-05"):
        assimilate(model, SIR(), [1, 0, 2, 1], start="2024-01-01", step="1 day")


LEVEL = {
    "observation": [[1], [1]],
    "observation_covariance": 1,
    "initial_mean": 0,
    "initial_covariance": 1,
}
WALK = linear(transition=1, noise_covariance=1, **LEVEL)
PAIRS = pd.DataFrame([[1.0, 2], [np.nan, np.nan], [3, 4], [np.nan, np.nan], [5, 6]])


@pytest.mark.parametrize(
    ("table", "options", "steps"),
    [
        (PAIRS, {}, [1, 2, 3, 4, 5]),
        (PAIRS[:3].set_axis(range(1905, 1920, 5)), {"start": 1900}, [5, 10, 15]),
        (PAIRS.dropna(), {}, [0, 2, 4]),
        (PAIRS.dropna(), {"gap": 3}, [3, 9, 15]),
        (PAIRS.dropna(), {"start": "2024-01-01", "step": "1 day"}, [1, 3, 5]),
        (PAIRS[:3].set_axis(range(3, 12, 3)), {"gap": 3}, [3, 6, 9]),
    ],
)
def test_index_of_whole_numbers_is_kept(table, options, steps):
    assert assimilate(WALK, "kalman", table, **options)["step"].values.tolist() == steps


@pytest.mark.parametrize("nothing", [None, np.nan, [None, None]])
def test_whole_row_may_be_missing(nothing):
    expected = assimilate(WALK, "kalman", PAIRS[:3])
    xr.testing.assert_equal(assimilate(WALK, "kalman", [[1, 2], nothing, [3, 4]]), expected)
    with pytest.raises(InputError, match="rows of equal length"):
        assimilate(WALK, "kalman", [[1, 2], [3]])


@pytest.mark.parametrize("kind", ["csv", "netcdf"])
def test_file_gives_exact_times_error_bars_and_inputs(tmp_path, kind):
    hours, rain, bars = np.array([7, 30, 31]), np.array([2.0, 0, 5]), [[0.5, 1], [2, 2], [0.1, 3]]
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    table = pd.DataFrame(np.c_[PAIRS.dropna(), bars, rain], days.rename("t"), list("abcde"))[::-1]
    file = tmp_path / "data"
    table.to_csv(file) if kind == "csv" else table.to_xarray().to_netcdf(file, engine="h5netcdf")
    config = {
        "model": {"name": "linear", "drift": 0, "diffusion": 2, "control": 3, **LEVEL},
        "filters": [{"name": "kalman"}],
        "data": {"time": "t", "start": "2024-01-01", "step": "1 day", "forecast": 1}
        | {"columns": ["a", "b"], "errors": ["c", "d"], "inputs": ["e"]},
    }
    result = assimilate_here(
        write_toml(tmp_path / "config.toml", config), file, tmp_path / "out", False, report=True
    )
    stages = [
        (np.eye(1), 3 * held * dt, 2 * dt * np.eye(1), np.ones((2, 1)), np.diag(bar) ** 2, values)
        for dt, held, bar, values in zip(
            np.diff([0, *hours, 55]) / 24,
            [2, *rain],
            [*bars, [1, 1]],
            [*PAIRS.dropna().values, np.full(2, np.nan)],
            strict=True,
        )
    ]
    means, covariances, total = joint_gaussian([0], np.eye(1), stages)
    assert list(result["time"].to_index()) == [*days, days[-1] + pd.Timedelta(days=1)]
    np.testing.assert_allclose(result["mean"][-2:], means[-2:])
    np.testing.assert_allclose(result["std"][-2:] ** 2, covariances[-2:, 0])
    assert result["log_likelihood"].sum() == pytest.approx(total)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"errors": [[1, 1], [1, -1]]}, "index 1 has an error that is not a positive"),
        ({"errors": [[1, 1]]}, "give one for each value"),
        ({"inputs": [1, 2]}, "takes no inputs"),
    ],
)
def test_bad_errors_and_inputs_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        assimilate(WALK, "kalman", [[1, 2], [3, 4]], **options)


@pytest.mark.parametrize(
    ("changes", "filter", "words"),
    [
        ({"tangent": lambda x, t, directions: 2 * directions}, "kalman", "tangent: it is off"),
        ({"step": lambda x, t: np.random.default_rng().normal(x)}, "enkf", "cannot be repeated"),
    ],
)
def test_cheap_checks_warn_without_being_asked(changes, filter, words):
    with pytest.warns(UserWarning, match=words):
        assimilate(WALK.replace(**changes), filter, [[1, 2]])
