"""Which code and data a folder's results come from."""

import importlib
import sys

import pytest
from support import run_here, write_toml

from implicitda.models import InputError
from implicitda.pipeline import open_results
from implicitda.pipeline.config.model_spec import ModelSpec

MODEL = """
from pathlib import Path
from implicitda.models import Model
{imports}
def build():
    table = Path(__file__).with_name("table.txt")
    return Model(step=lambda x, t: A * x, initial_mean=[float(table.read_text())], observation=1,
                 observation_covariance=1, data_files=[table])
"""
WAYS = {
    "package": ("from pkg.core import A", "pkg/core.py"),
    "relative": ("from pkg.outer import A", "pkg/core.py"),
    "namespace": ("import bare.core\nA = bare.core.A", "bare/core.py"),
    "computed": ("import importlib\nA = importlib.import_module('pkg.' + 'core').A", "pkg/core.py"),
    "path": (
        "import sys\nsys.path.insert(0, str(Path(__file__).parent / 'lib'))\nfrom far import A",
        "lib/far.py",
    ),
}


@pytest.fixture(autouse=True)
def _own_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    for name in [e for e in sys.modules if e.partition(".")[0] in ("pkg", "bare", "far", "mine")]:
        del sys.modules[name]


def project(folder, way="package", name="mine.py:build"):
    files = {
        "mine.py": MODEL.format(imports=WAYS[way][0]),
        "pkg/__init__.py": "",
        "pkg/outer.py": "from .core import A",
        "table.txt": "8",
        WAYS[way][1]: "A = 0.5",
    }
    for file, text in files.items():
        (folder / file).parent.mkdir(exist_ok=True)
        (folder / file).write_text(text)
    study = {"twins": 1, "steps": 1, "model": {"name": name}, "filters": [{"name": "kalman"}]}
    return write_toml(folder / "study.toml", study)


def truth(out):
    return open_results(out)["truth"].values[0, 0, 0]


@pytest.mark.parametrize("name", ["mine.py:build", "mine:build"])
@pytest.mark.parametrize("way", WAYS)
def test_edit_to_any_local_code_is_refused_here_and_followed_elsewhere(tmp_path, way, name):
    study = project(tmp_path, way, name)
    run_here(study, tmp_path / "out")
    (tmp_path / WAYS[way][1]).write_text("A = 0.2")
    with pytest.raises(InputError, match=r"(?s)--accept-edits.*-A = 0.5.*\+A = 0.2"):
        run_here(study, tmp_path / "out")
    run_here(study, tmp_path / "other")
    assert (truth(tmp_path / "out"), truth(tmp_path / "other")) == (4, 1.6)


def test_module_that_the_user_imported_before_an_edit_is_not_used(tmp_path):
    study = project(tmp_path, name="mine:build")
    sys.path.insert(0, str(tmp_path))
    importlib.import_module("mine")
    (tmp_path / "pkg/core.py").write_text("A = 0.2")
    run_here(study, tmp_path / "out")
    assert truth(tmp_path / "out") == 1.6


def test_declared_data_are_watched_between_runs_and_during_one(tmp_path):
    study = project(tmp_path)
    run_here(study, tmp_path / "out")
    spec = ModelSpec.from_table({"name": "mine.py:build"}, tmp_path)
    spec.build()
    (tmp_path / "table.txt").write_text("9.5")
    with pytest.raises(InputError, match=r"table.txt \(now\)"):
        run_here(study, tmp_path / "out")
    with pytest.raises(InputError, match="has changed since this run began"):
        spec.build()


def test_accepted_edit_keeps_the_runs_and_both_versions(tmp_path):
    study = project(tmp_path)
    run_here(study, tmp_path / "out")
    (tmp_path / "pkg/core.py").write_text("A = 0.5  # the decay")
    assert run_here(study, tmp_path / "out", accept_edits=True).stored_runs == 1
    assert run_here(study, tmp_path / "out").stored_runs == 1
    attributes = open_results(tmp_path / "out").attrs
    versions = [*attributes["earlier_sources"], attributes["sources"]]
    assert [e["mine.py:build"]["pkg/core.py"] for e in versions] == [
        "A = 0.5",
        "A = 0.5  # the decay",
    ]
