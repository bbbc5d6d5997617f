"""The examples, the README's commands and the docs' snippets, run as they are written."""

import re
import shlex
import shutil
import sys

import pandas as pd
import pytest
from support import ROOT, succeed

from implicitda.filters.registry import FILTERS
from implicitda.flows.clusters.profile import LocalProfile, QueueProfile, SchedulerProfile
from implicitda.models.registry import MODELS
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.source import presets
from implicitda.pipeline.fitting.tasks import Sampling, Search
from implicitda.pipeline.reading.options import DataOptions
from implicitda.pipeline.twins.variables import SUMMARY_COLUMNS, VARIABLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.fixture
def checkout(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    return tmp_path


def test_readme_commands_on_the_examples(checkout):
    """`quick` is left to CI, which runs it from the built wheel."""
    lines = "".join(blocks(PAGES[0], "sh")).splitlines()
    shown = ""
    for line in (each for each in lines if "examples/" in each):
        program, *arguments = shlex.split(line.removeprefix("uv run "), comments=True)
        arguments += ["--degree", 3] * ("igrf" in line)
        shown += succeed(*arguments, program=program, cwd=checkout)
    assert "Note: the model has no adjoint" in shown
    assert re.search(r"^2025 .*\d", shown, re.M)
    summary = pd.read_csv(checkout / "results/pendulum/summary.csv")
    assert (len(summary), summary["twins"].sum()) == (14, 140)
    assert summary["diverged"].sum() <= 2  # rounding may send a long run elsewhere
    assert len(pd.read_csv(checkout / "results/levels/estimate.csv")) == 14 + 5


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
        "fitting.md": [*Sampling.model_fields, *Search.model_fields],
        "format.md": [*VARIABLES, *SUMMARY_COLUMNS],
    }
    for page, names in expected.items():
        text = (ROOT / "docs" / page).read_text("utf-8")
        assert [name for name in names if f"`{name}`" not in text] == [], page
