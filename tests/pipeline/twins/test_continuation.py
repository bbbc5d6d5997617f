"""A folder across releases whose filters differ, played by a filter that is swapped in."""

import numpy as np
import pytest
from support import assert_same_results, linear_study, run_here

from implicitda.filters import EnKF
from implicitda.filters.history import HISTORIES, History
from implicitda.filters.registry import FILTERS
from implicitda.models import InputError, lorenz63
from implicitda.models.registry import MODELS
from implicitda.pipeline import open_results


class Later(EnKF):
    inflation: float = 1.5
    spare: int = 2


def study(twins=2, *tables):
    filters = [{"name": "enkf", "particles": 5} | each for each in tables or [{}]]
    return linear_study(twins=twins, sweep={"gap": 3}, filters=filters)


@pytest.fixture
def upgrade(tmp_path, monkeypatch):
    run_here(study(), tmp_path / "out")
    run_here(study(4), tmp_path / "earlier")

    def install(revision=1):
        monkeypatch.setitem(FILTERS, "enkf", Later)
        monkeypatch.setitem(HISTORIES, Later, History({"inflation": 1.0, "spare": 1}, revision))
        return tmp_path / "out"

    return install


@pytest.mark.parametrize("table", [{}, {"inflation": 1}, {"inflation": 1, "spare": 1}])
def test_new_twins_of_an_old_cell_run_with_its_recorded_options(upgrade, tmp_path, table):
    out = upgrade()
    campaign = run_here(study(4, table), out)
    assert campaign.runs == 2
    assert ("recorded: inflation = 1.0, spare = 1" in " ".join(campaign.notes)) == (not table)
    assert_same_results(out, tmp_path / "earlier")
    assert open_results(out).attrs["config"]["filters"][0]["inflation"] == 1


@pytest.mark.parametrize(
    ("tables", "runs"), [([{"inflation": 1.5}], 2), ([{}, {"inflation": 1, "spare": 1}], 2)]
)
def test_new_behaviour_gets_a_cell_of_its_own(upgrade, tables, runs):
    out = upgrade()
    assert run_here(study(2, *tables), out).runs == runs
    assert open_results(out)["inflation"].values.tolist() == [1, 1.5]
    assert run_here(study(2, *tables), out).runs == 0


def test_cell_whose_behaviour_is_gone_is_kept_and_not_extended(upgrade):
    out = upgrade(revision=2)
    before = open_results(out)["seconds"].values
    whole = run_here(study(), out)
    assert (whole.runs, whole.stored_runs, whole.notes) == (0, 2, [])
    grown = run_here(study(3), out)
    assert (grown.runs, "in a new cell" in grown.notes[0]) == (3, True)
    results = open_results(out)
    assert results["status"].values.tolist() == [[1, 1, 0], [1, 1, 1]]
    assert results["revision"].values.tolist() == [1, 2]
    np.testing.assert_array_equal(results["seconds"][:1, :2], before)
    assert run_here(study(4), out).runs == 1


def test_model_parameter_that_came_later_must_be_at_its_default(tmp_path, monkeypatch):
    table = linear_study(twins=1, model={"name": "lorenz63"})
    monkeypatch.setitem(MODELS, "lorenz63", lambda: lorenz63())
    run_here(table, tmp_path)
    monkeypatch.setitem(MODELS, "lorenz63", lorenz63)
    with pytest.raises(InputError, match=r"model\.rho: 28\.0 -> 20"):
        run_here(table | {"model": {"name": "lorenz63", "rho": 20}}, tmp_path)
    assert run_here(table | {"sweep": {"gap": [1, 3], "rho": [28, 20]}}, tmp_path).runs == 4


def test_versions_are_recorded_once_and_only_with_new_runs(tmp_path, monkeypatch):
    def run(twins, version):
        monkeypatch.setattr("implicitda.pipeline.store.folder.python_version", lambda: version)
        run_here(study(twins), tmp_path)
        stored = open_results(tmp_path).attrs
        return [
            each["python"] for each in [*stored.get("earlier_versions", []), stored["versions"]]
        ]

    assert [run(1, "a"), run(1, "b"), run(2, "c")] == [["a"], ["a"], ["a", "c"]]
    assert [run(3, "a"), run(4, "c"), run(5, "d")] == [["c", "a"], ["a", "c"], ["a", "c", "d"]]


def test_parts_are_set_and_swept_and_their_cells_resume(tmp_path):
    swept = {"name": "kalman", "restart": {"threshold": [6, 24]}, "second_order": [True, False]}
    study = {"twins": 2, "steps": 4, "model": {"name": "lorenz63"}}
    assert run_here(study | {"filters": [{"name": "kalman"}]}, tmp_path).runs == 2
    study["filters"] = [{"name": "kalman"}, swept]
    assert [run_here(study, tmp_path).runs for _ in range(2)] == [8, 0]
    results = open_results(tmp_path)
    assert results["restart.threshold"].values[1:].tolist() == [6, 6, 24, 24]
    assert len(set(results["cell"].values)) == 5
    assert run_here(results.attrs["config"], tmp_path).runs == 0
