"""The examples, the README's commands and the docs' snippets, run as they are written."""

import inspect
import re
import shlex
import shutil
import sys
from importlib import import_module

import pandas as pd
import pytest
from support import ROOT, command, succeed

from implicitda.filters.registry import FILTERS
from implicitda.flows.clusters.profile import LocalProfile, QueueProfile, SchedulerProfile
from implicitda.models.registry import MODELS
from implicitda.pipeline.config.ensemble import EnsembleOptions
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.source import presets
from implicitda.pipeline.fitting.tasks import Sampling, Search
from implicitda.pipeline.points.options import PointOptions
from implicitda.pipeline.points.rows import Code
from implicitda.pipeline.reading.options import Asked, DataOptions
from implicitda.pipeline.twins.variables import SUMMARY_COLUMNS, VARIABLES
from implicitda.pipeline.verifying.options import VerifyOptions

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    return tmp_path


def test_readme_commands_on_the_examples(checkout):
    """`quick` is left to CI, which runs it from the built wheel. The core has its own test."""
    lines = "".join(blocks(PAGES[0], "sh")).splitlines()
    shown = ""
    for line in (each for each in lines if "examples/" in each and "core_flow" not in each):
        program, *arguments = shlex.split(line.removeprefix("uv run "), comments=True)
        shown += succeed(*arguments, program=program, cwd=checkout)
    assert "Note: the model has no adjoint" in shown
    # Large particle filters agree on -3748. Ours varies by about 2 with its random numbers.
    assert abs(float(re.search(r"600 months: (\S+)", shown)[1]) + 3748) < 15
    error, spread = map(float, re.search(r"RMSE (\S+) K, spread (\S+)", shown).groups())
    assert error < 0.245  # tuned optimal interpolation has 0.24
    assert abs(spread / error - 1) < 0.15
    assert (checkout / "results/cholera.png").stat().st_size
    summary = pd.read_csv(checkout / "results/pendulum/summary.csv")
    assert (len(summary), summary["twins"].sum()) == (14, 140)
    assert summary["diverged"].sum() <= 2  # rounding may send a long run elsewhere
    assert len(pd.read_csv(checkout / "results/levels/estimate.csv")) == 14 + 5


def test_tutorial_goes_as_it_says(checkout):
    page, folder = ROOT / "docs/tutorial.md", checkout / "examples/tutorial"
    lines = "".join(blocks(page, "sh")).splitlines()
    results = [command(*shlex.split(line)[1:], cwd=folder) for line in lines]
    assert [each.returncode for each in results] == [0] * 5
    table, warning = re.findall(r"^```\n((?:#  |warning).*?)^```", page.read_text(), re.M | re.S)
    assert table in results[0].stdout
    assert warning.removesuffix("...\n") in results[2].stderr
    assert results[4].stderr == ""
    fitted = pd.read_csv(folder / "results/fit/parameters.csv", index_col=0)
    rows = re.findall(
        r"^\| `(\w+)` \| \S+ \| (\S+) \| (\S+) to (\S+) \| (\S+)", page.read_text(), re.M
    )
    assert len(rows) == len(fitted)
    for name, *quoted, truth in rows:
        found = fitted.loc[name, ["estimate", "lower", "upper"]].tolist()
        assert found == pytest.approx(list(map(float, quoted)), rel=0.02)
        assert found[1] < float(truth) < found[2]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_snippets_run(page, checkout):
    (checkout / "snippets.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    assert succeed("snippets.py", program=sys.executable, cwd=checkout)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [each for each in targets if not (page.parent / each).exists()] == []


def test_every_name_that_users_type_or_read_is_documented():
    parameters = [ModelSpec.from_table({"name": name}, ROOT).parameter_names() for name in MODELS]
    coupling = parameters.pop(list(MODELS).index("program"))
    profiles = LocalProfile, QueueProfile, SchedulerProfile
    expected = {
        "filters.md": [*FILTERS, *(key for each in FILTERS.values() for key in each.model_fields)],
        "models.md": [*MODELS, *(key for each in parameters for key in each)],
        "costly-models.md": coupling,
        "studies.md": presets(),
        "operations.md": [key for each in profiles for key in each.model_fields],
        "own-data.md": DataOptions.model_fields,
        "grids.md": [
            *PointOptions.model_fields.keys() - Asked.model_fields.keys(),
            *(each.name.lower() for each in Code),
        ],
        "restart-files.md": EnsembleOptions.model_fields,
        "verification.md": VerifyOptions.model_fields,
        "fitting.md": [*Sampling.model_fields, *Search.model_fields],
        "format.md": [*VARIABLES, *SUMMARY_COLUMNS],
    }
    for page, names in expected.items():
        text = (ROOT / "docs" / page).read_text("utf-8")
        assert [name for name in names if f"`{name}`" not in text] == [], page


@pytest.mark.parametrize("package", ["models", "filters", "pipeline", "flows"])
def test_help_names_every_argument_of_every_public_name(package):
    module = import_module(f"implicitda.{package}")
    for name in module.__all__:
        public = getattr(module, name)
        assert not public.__doc__.startswith(f"{name}("), name  # a dataclass's own
        if isinstance(public, type) and issubclass(public, Exception):
            continue
        arguments = getattr(public, "model_fields", None) or inspect.signature(public).parameters
        assert [e for e in arguments if not re.search(rf"\b{e}\b", public.__doc__)] == [], name
