"""Comparing filters on data: the scores by hand, what may reach a filter, and the verdicts."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from globe import floats, ocean, still
from reference import SEED
from scipy.integrate import quad
from scipy.signal import lfilter
from scipy.stats import norm
from support import run_here, status_of

from implicitda.models import InputError, Model
from implicitda.pipeline import open_results
from implicitda.pipeline.verifying.paired import paired_interval

DECAY, NOISE, ERROR, ROWS = 0.8, 1.0, 0.5, 60
COLUMNS = ["a/1", "a/2", "b/1", "b/2"]


def level(decay=DECAY, error=ERROR, bend=0.0):
    """One level, seen by four gauges."""
    return Model(
        step=lambda x, t: decay * x + bend * np.sin(x),
        noise_covariance=NOISE**2,
        observation=np.ones((4, 1)),
        observation_covariance=error**2,
        initial_mean=0.0,
        initial_covariance=1.0,
    )


def gauges(rows=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    truth = lfilter([NOISE], [1, -DECAY], rng.normal(size=rows))
    values = truth[:, None] + ERROR * rng.normal(size=(rows, 4))
    return pd.DataFrame(values, pd.Index(range(1, rows + 1), name="t"), COLUMNS)


def verified(
    out, table, filters=({"name": "kalman"},), model=(), report=False, batches=None, **tables
):
    table.to_csv(data := out.with_suffix(".csv"), index="time" not in table)
    config = {"model": {"name": level, **dict(model)}, "filters": list(filters)}
    config |= (
        {}
        if "time" in table
        else {"data": {"time": "t", "start": 0, "step": 1, "columns": COLUMNS}}
    )
    campaign = run_here(config | tables, out, batches, report, kind="verification", data=data)
    return pd.read_csv(out / "summary.csv"), open_results(out).load(), campaign


def by_hand(values):
    """The mean and the variance of the level after each row."""
    mean, variance, found = 0.0, 1.0, []
    for row in values:
        mean, variance = DECAY * mean, DECAY**2 * variance + NOISE**2
        precision = 1 / variance + len(row) / ERROR**2
        mean, variance = (mean / variance + row.sum() / ERROR**2) / precision, 1 / precision
        found.append((mean, variance))
    return np.transpose(found)


def crps(miss, std):
    return sum(
        quad(lambda x: (norm.cdf(x, 0, std) - (x > miss)) ** 2, *e)[0]
        for e in ((-30, miss), (miss, 30))
    )


def test_scores_are_those_of_a_kalman_filter_by_hand(tmp_path):
    values, options = (
        gauges().to_numpy(),
        {"starts": [20, 30.5], "leads": [1, 3], "burn_in": 50, "folds": 4},
    )
    table = verified(tmp_path / "out", gauges(), verify=options)[0]
    table = table.set_index(["test", "platform", "forecaster"]).sort_index()
    mean, variance = by_hand(values)[:, [19, 29]]
    misses = values[[22, 32], 0] - DECAY**3 * mean
    std = np.sqrt(DECAY**6 * variance + NOISE**2 * (1 + DECAY**2 + DECAY**4) + ERROR**2)
    scores = table.loc["lead 3", "a/1"][["count", "rmse", "crps", "spread", "coverage"]]
    right = (
        2,
        np.mean(misses**2) ** 0.5,
        np.mean(list(map(crps, misses, std))),
        std[0],
        np.mean(abs(misses) < 1.96 * std),
    )
    assert scores.loc["kalman"].tolist() == pytest.approx(right, rel=1e-6)
    guesses = {
        "persistence": values[[19, 29], 0],
        "climatology": [values[:e, 0].mean() for e in (20, 30)],
    }
    for name, guess in guesses.items():
        assert scores.loc[name, "rmse"] == pytest.approx(
            np.mean((values[[22, 32], 0] - guess) ** 2) ** 0.5
        )
    mean, variance = by_hand(values[:, 1:])[:, 50:]
    withheld = table.loc["withheld station", "a/1", "kalman"]
    right = 10, np.mean((values[50:, 0] - mean) ** 2) ** 0.5, np.mean(variance + ERROR**2) ** 0.5
    assert withheld[["count", "rmse", "spread"]].tolist() == pytest.approx(right)


LEARNING = [
    {"name": "kalman", "learn": True, "outlier_threshold": 3},
    {"name": "implicit-mixture", "learn": True, "window": 2},
    {"name": "implicit-ensemble", "particles": 8, "learn": True},
    {"name": "sir", "particles": 30},
]


def assert_only_the_others_change(before, after, trial):
    old, new = (each["forecast"].isel(twin=trial) for each in (before, after))
    assert old[2:].notnull().any("sample").all()
    xr.testing.assert_equal(old, new)
    assert (
        not before["sample_value"].isel(twin=trial).equals(after["sample_value"].isel(twin=trial))
    )
    others = (each["forecast"].drop_isel(twin=trial) for each in (before, after))
    assert (abs(np.subtract(*others)).max(["twin", "sample"])[2:] > 0).all()


@pytest.mark.parametrize("withhold", ["station", "platform", "time", False])
def test_withheld_or_later_values_change_no_forecast(tmp_path, withhold):
    table = gauges(24)
    options = {
        "withhold": withhold,
        "platforms": "^(.)/",
        "burn_in": 0,
        "folds": 2,
        "starts": [9, 15],
        "leads": [1, 4],
    }
    arguments = {"filters": LEARNING, "model": {"bend": 0.1}, "verify": options}
    before, values = verified(tmp_path / "before", table, **arguments)[1], table.to_numpy(copy=True)
    if withhold:
        values.flat[before["sample_source"][2, 0].dropna("sample").astype(int)] += 7
    else:
        values[9:] += 7
    after = verified(tmp_path / "after", pd.DataFrame(values, table.index, COLUMNS), **arguments)[1]
    assert_only_the_others_change(before, after, 0)


def drifting_ocean():
    return still(ocean(), step=lambda x, t: 0.99 * x, noise_covariance=1e-3)


@pytest.mark.filterwarnings("ignore:this filter sees each point")
@pytest.mark.parametrize("withhold", ["station", False])
def test_neither_do_points(tmp_path, withhold):
    table = pd.concat(
        [
            floats(12, value=floats(12, seed)["value"], time=seed + np.linspace(0.1, 1, 12))
            for seed in range(8)
        ],
        ignore_index=True,
    )
    filters = [
        {"name": "letkf", "particles": 12, "radius": "auto", "learn": True},
        {"name": "kalman", "learn": True},
    ]
    options = {"withhold": withhold, "burn_in": 0, "folds": 2, "starts": [3, 5], "leads": [1, 2]}
    arguments = {"filters": filters, "model": {"name": drifting_ocean}, "verify": options}
    summary, before, _ = verified(tmp_path / "before", table, **arguments)
    assert set(summary["platform"]) == {"all", "ssh", "temp"}
    assert set(summary.query("test == 'lead 1' and platform == 'all'")["count"]) == {24}
    rows = (
        before["sample_source"][2, 0].dropna("sample").astype(int).values
        if withhold
        else table["time"] > 3
    )
    table.loc[rows, "value"] += 1
    assert_only_the_others_change(before, verified(tmp_path / "after", table, **arguments)[1], 0)


def test_winner_is_named_only_where_it_stands_out(tmp_path):
    table, out, options = gauges(300), tmp_path / "out", {"starts": 240, "leads": 1}

    def verdicts(*arguments, **more):
        summary, _, campaign = verified(out, table, *arguments, verify=options, **more)
        own = summary.query("test == 'lead 1' and platform == 'all'")
        return dict(zip(own["forecaster"], own["verdict"], strict=True)), campaign

    found, _ = verdicts(sweep={"decay": [0.8, 0.0]}, report=True)
    worse = dict.fromkeys(["persistence", "climatology", "kalman decay=0.0"], "worse")
    assert found == worse | {"kalman decay=0.8": "best"}
    assert "Lead 1: kalman decay=0.8 is best" in (out / "report.html").read_text()
    same = [{"name": "kalman"}, {"name": "implicit-mixture"}]
    found, campaign = verdicts(same, sweep={"decay": [0.8]}, report=True)
    assert (campaign.runs, campaign.stored_runs) == (9, 27)
    assert {found["kalman decay=0.8"], found["implicit-mixture decay=0.8"]} == {"lowest", "tied"}
    assert "Lead 1: no winner" in (out / "report.html").read_text()
    with pytest.raises(InputError, match="the data"):
        verified(out, table + 1, verify=options, sweep={"decay": [0.8]})


def test_filter_that_diverges_or_has_not_finished_cannot_win(tmp_path):
    arguments = {"sweep": {"decay": [0.8, 1e200]}, "verify": {"withhold": False, "leads": 1}}
    summary = verified(tmp_path / "out", gauges(), batches=2, report=True, **arguments)[0]
    assert status_of(tmp_path / "out").startswith("partial")
    assert "best" not in set(summary["verdict"])
    summary = verified(tmp_path / "out", gauges(), report=True, **arguments)[0].set_index(
        "forecaster"
    )
    assert set(summary.loc["kalman decay=1e+200", "verdict"]) == {"diverged"}
    assert summary.loc["kalman decay=1e+200", "crps"].isna().all()


def test_climatology_of_dates_goes_by_the_month(tmp_path):
    months = pd.date_range("2000-01-01", periods=72, freq="MS", name="t")
    table = pd.DataFrame(np.outer(months.month, np.ones(4)), months, COLUMNS)
    data = {"time": "t", "start": "2000-01-01", "step": "1 month", "columns": COLUMNS}
    summary = verified(
        tmp_path / "out",
        table,
        data=data,
        verify={"withhold": False, "starts": ["2004-03-15"], "leads": 2},
    )[0]
    errors = summary.query("platform == 'a/1'").set_index("forecaster")["rmse"]
    assert errors[["climatology", "persistence"]].tolist() == [0, 2]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"verify": {"withold": "time"}}, "did you mean 'withhold'"),
        ({"verify": {"withhold": False, "starts": 0}}, "nothing to score"),
        ({"verify": {"starts": [900]}}, "not within the data"),
        ({"verify": {"burn_in": 900}}, "leaves no data"),
        ({"verify": {"stations": "("}}, "no regular expression"),
        ({"verify": {"stations": "^a"}}, "does not match 'b/1'"),
        ({"verify": {"withhold": "platform", "platforms": "/"}}, "one platform"),
        ({"sweep": {"decai": [1]}}, "did you mean 'decay'"),
    ],
)
def test_mistakes_are_refused(tmp_path, tables, words):
    with pytest.raises(InputError, match=words):
        verified(tmp_path / "out", gauges(), **tables)


def test_model_that_was_learnt_from_the_scored_times_is_refused(tmp_path):
    ocean(30).rename(member="time").assign_coords(time=np.arange(30.0)).to_netcdf(
        record := tmp_path / "record.nc"
    )
    table = pd.concat([floats(5, time=each) for each in range(12, 30)])
    model = {"name": "snapshots", "record": str(record)}
    with pytest.raises(InputError, match="has seen the answers"):
        verified(tmp_path / "out", table, model=model)
    summary = verified(
        tmp_path / "out", table, model=model | {"until": 11}, verify={"starts": 0, "folds": 2}
    )[0]
    assert summary.query("forecaster == 'kalman'")["coverage"].notna().all()


@pytest.mark.statistical
@pytest.mark.parametrize(("count", "memory"), [(8, 0), (30, 0.5), (200, 0), (200, 0.8), (100, 0.9)])
def test_paired_interval_holds_its_level_when_differences_last(count, memory):
    rng, repeats = np.random.default_rng(SEED), 2000
    series = lfilter([1], [1, -memory], rng.normal(size=(repeats, 100 + count)))[:, 100:]
    means, halves = np.transpose([paired_interval(each, np.ones(count), 0.95) for each in series])
    # It aims at 5%. Past twice that, beyond three standard errors, it would mislead.
    assert np.mean(abs(means) > halves) < 0.1 - 3 * np.sqrt(0.05 * 0.95 / repeats)
    assert np.mean(abs(means) > halves) > 0.02
