"""Saved streams, and folders that go on when their data grow."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import simulate
from rich.console import Console
from support import status_of, write_toml

from implicitda.filters import SIR, Belief, EnKF, ImplicitMixture, Stream
from implicitda.filters.registry import FILTERS
from implicitda.models import InputError, geomagnetic, lorenz63, lorenz96
from implicitda.pipeline import (
    CollapseWarning,
    assimilate,
    load_stream,
    open_results,
    progress_bar,
    save_stream,
)
from implicitda.pipeline.assimilation import checkpoints
from implicitda.pipeline.assimilation.config import load_assimilation
from implicitda.pipeline.assimilation.job import assimilate_file
from implicitda.pipeline.publish import publish
from implicitda.pipeline.report.style import Picture, Plate
from implicitda.pipeline.store import folder
from implicitda.pipeline.store.folder import Folder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODEL = lorenz63(noise=1.0)
ROWS = simulate(MODEL, 220, 20, 0)[1]
SMALL = geomagnetic(order=30, stations=10)


def bits(estimates):
    return [(e.belief.mean.tobytes(), e.belief.std.tobytes(), e.log_likelihood) for e in estimates]


@pytest.mark.parametrize(
    ("model", "filter"),
    [
        *((MODEL, kind()) for kind in FILTERS.values()),
        (MODEL, EnKF(inflation="auto", analysis="square-root", rotate=True)),
        (SMALL, ImplicitMixture(inflation=1)),
        (lorenz96(noise=0.3), FILTERS["implicit-ensemble"](particles=10, radius=5)),
        (SMALL, FILTERS["kalman"]()),
    ],
)
def test_saved_stream_goes_on_bit_for_bit(tmp_path, model, filter):
    rows = ROWS if model is MODEL else simulate(model, 18, 2, 0)[1]
    stream = Stream(model, filter, np.random.Generator(np.random.MT19937(1)))
    list(stream.run(rows[:5]))
    save_stream(stream, tmp_path / "saved")
    loaded = load_stream(tmp_path / "saved", model)
    assert bits(loaded.run(rows[5:])) == bits(stream.run(rows[5:]))
    assert (loaded.time, loaded.log_likelihood) == (stream.time, stream.log_likelihood)


def test_saved_stream_refuses_what_does_not_fit(tmp_path):
    class Own(SIR):
        pass

    file, stream = tmp_path / "saved.npz", Stream(MODEL, Own(particles=5))
    save_stream(stream, file)
    assert load_stream(file, MODEL, Own(particles=5)).step == 0
    for arguments, words in (
        ((MODEL,), "pass it as filter"),
        ((MODEL, Own()), "give that filter"),
        ((lorenz96(), Own(particles=5)), "3 variables"),
    ):
        with pytest.raises(InputError, match=words):
            load_stream(file, *arguments)
    whole = file.read_bytes()
    stream.belief = Belief(stream.belief.centres, stream.belief.weights, carried=object())
    with pytest.raises(InputError, match="object cannot be saved"):
        save_stream(stream, file)
    assert file.read_bytes() == whole
    for damaged in (whole[:300], b"", b"text", whole[:400] + b"??" + whole[402:]):
        file.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            load_stream(file, MODEL)


@pytest.fixture
def run_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(Plate, "drawn", lambda plate: Picture(plate.stem, "", b"", b""))

    def run_rows(rows, out, filter, advance=None, overwrite=False, **data):
        table = pd.DataFrame([[step, *values] for step, values in rows], columns=list("txyz"))
        table.to_csv(tmp_path / "data.csv", index=False)
        config = {
            "model": {"name": "lorenz63", "noise": 1.0},
            "filters": [filter],
            "data": {"time": "t", "start": 0, "step": 1, "columns": list("xyz"), **data},
        }
        task = load_assimilation(write_toml(tmp_path / "config.toml", config))
        here = Folder.at(tmp_path / out)
        finish = partial(publish, here, locked=True, report=False)
        return assimilate_file(task, tmp_path / "data.csv", here, overwrite, advance, finish=finish)

    return run_rows


@pytest.mark.parametrize(
    ("filter", "data", "resumed"),
    [
        ({"name": "implicit-mixture"}, {"forecast": 3}, 7),
        ({"name": "implicit-mixture", "window": 3}, {"smooth": True}, 6),
        ({"name": "sir", "particles": 100}, {"smooth": True, "lag": 2, "forecast": 1}, 7),
    ],
)
def test_appended_rows_give_what_one_run_gives(run_rows, tmp_path, filter, data, resumed):
    run_rows(ROWS[:7], "out", filter, **data)
    grown, whole = run_rows(ROWS, "out", filter, **data), run_rows(ROWS, "whole", filter, **data)
    assert (grown.attrs["resumed_rows"], whole.attrs["resumed_rows"]) == (resumed, 0)
    xr.testing.assert_equal(grown, whole)
    table = pd.read_csv(tmp_path / "out/estimate.csv")
    assert ("x1_smoothed_std" in table) == ("smooth" in data)
    for other in (ROWS[:-1], [(1, ROWS[0][1]), *ROWS], [*ROWS[1:], (300, ROWS[0][1])]):
        with pytest.raises(InputError, match="--overwrite"):
            run_rows(other, "out", filter, **data)


def test_interrupted_run_goes_on_and_a_damaged_checkpoint_costs_only_time(
    run_rows, tmp_path, monkeypatch
):
    def interrupt(done, total):
        assert re.match(rf"running: \d of {total} rows", status_of(tmp_path / "out"))
        if done == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_SHARE_FOR_SAVING", np.inf)
    filter = {"name": "enkf"}
    with pytest.raises(KeyboardInterrupt):
        run_rows(ROWS, "out", filter, interrupt)
    assert status_of(tmp_path / "out").startswith("partial: ")
    resumed = run_rows(ROWS, "out", filter)
    assert status_of(tmp_path / "out").startswith(f"complete: {len(ROWS)} estimates")
    (tmp_path / "out/.implicitda/checkpoint.npz").write_bytes(b"PK")
    again = run_rows(ROWS, "out", filter)
    assert (resumed.attrs["resumed_rows"], again.attrs["resumed_rows"]) == (4, 0)
    xr.testing.assert_equal(resumed, again)
    assert "smoothed_mean" in run_rows(ROWS, "out", filter, smooth=True)


def test_interrupted_overwrite_goes_on_and_a_finished_one_starts_anew(run_rows, monkeypatch):
    def interrupt(done, total):
        if done == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_SHARE_FOR_SAVING", np.inf)
    old = run_rows(ROWS, "out", {"name": "sir"})
    for then, rows in (("enkf", 4), ("letkf", 0)):
        with pytest.raises(KeyboardInterrupt):
            run_rows(ROWS, "out", {"name": "enkf"}, interrupt, overwrite=True)
        resumed, again = (run_rows(ROWS, "out", {"name": then}, overwrite=True) for _ in range(2))
        assert (resumed.attrs["resumed_rows"], again.attrs["resumed_rows"]) == (rows, 0)
        xr.testing.assert_equal(resumed, again)
    xr.testing.assert_equal(run_rows(ROWS, "out", {"name": "sir"}, overwrite=True), old)


@pytest.mark.parametrize("renames", [0, 1])
def test_kill_while_the_store_is_replaced_leaves_the_old_one(
    run_rows, tmp_path, monkeypatch, renames
):
    rename, left = Path.rename, iter(range(renames))

    def dying(path, target):
        if path.suffix == ".zarr" and next(left, None) is None:
            raise KeyboardInterrupt
        return rename(path, target)

    old = run_rows(ROWS[:7], "out", {"name": "enkf"})
    for _ in range(2):
        with monkeypatch.context() as patch:
            patch.setattr(Path, "rename", dying)
            with pytest.raises(KeyboardInterrupt):
                run_rows(ROWS, "out", {"name": "enkf"})
        np.testing.assert_array_equal(open_results(tmp_path / "out")["mean"], old["mean"])
    assert run_rows(ROWS, "out", {"name": "enkf"}).attrs["resumed_rows"] == len(ROWS)
    assert xr.open_zarr(tmp_path / "out/results.zarr").sizes["time"] == len(ROWS)


def test_checkpoint_outlasts_an_upgrade(run_rows, monkeypatch):
    run_rows(ROWS[:7], "out", {"name": "enkf"})
    for newer, rows in (("98", ROWS[:7]), ("99", ROWS)):
        monkeypatch.setattr(folder, "version", lambda name, newer=newer: newer)
        assert run_rows(rows, "out", {"name": "enkf"}).attrs["resumed_rows"] == 7


def test_long_series_shows_its_progress_and_a_short_one_does_not(monkeypatch, capsys):
    for seconds, shown in ((1000, False), (0, True)):
        monkeypatch.setattr(progress_bar, "_QUIET_SECONDS", seconds)
        with progress_bar.rows_bar(Console()) as advance:
            for done in range(1, 2001):
                advance(done, 2000)
        assert ("2,000 of 2,000 rows" in capsys.readouterr().out) == shown


def test_smoother_that_is_down_to_one_path_says_so():
    model = lorenz96(noise=1.0)
    values = [values for _, values in simulate(model, 20, 1, 0)[1]]
    with pytest.warns(CollapseWarning, match="only one path"):
        assimilate(model, SIR(particles=10), values, smooth=True)
