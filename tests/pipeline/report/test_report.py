import re

import pandas as pd
import pytest
from matplotlib.text import Text
from scipy.stats import ttest_rel
from support import linear_study, run_here, status_of

from implicitda.pipeline import open_results
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.twins.outcome import study_plates
from implicitda.pipeline.twins.report.findings import finding
from implicitda.pipeline.twins.report.results import Results
from implicitda.pipeline.twins.report.wording import readable_table
from implicitda.pipeline.twins.summary import summarise

HOSTILE = '=cmd|"<script>$\\oops{$</script>'
FIELD_STUDY = linear_study(
    twins=3,
    model={"name": "geomagnetic", "order": 30},
    sweep={"gap": [5, 2], "stations": [9, 4]},
    filters=[
        {"name": "enkf", "particles": [30, 60]},
        {"name": "sir", "particles": 9, "label": HOSTILE},
    ],
)
SINGLE_CELL = linear_study(twins=1, sweep={"gap": 3}, filters=[{"name": "enkf"}])


def results_of(out):
    store = Store(Folder.at(out))
    status = store.survey()[0]
    return Results(store, status, summarise(store, status).table)


@pytest.fixture(scope="module")
def reported(tmp_path_factory):
    out = tmp_path_factory.mktemp("reported")
    run_here(FIELD_STUDY, out, report=True)
    return out


def test_page_is_one_file_with_every_figure(reported):
    page = (reported / "report.html").read_text()
    stems = {file.stem for file in (reported / "figures").glob("*.png")}
    assert stems == {file.stem for file in (reported / "figures").glob("*.pdf")}
    assert stems >= {"overview", "paired", "error-particles-2", "error-cost-1", "histograms"}
    assert stems >= {"over-time", "spread", "rank-histograms", "crps", "twin", "prior", "noise"}
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * len(stems)
    assert page.index("At gap=5") < page.index("<img") < page.index("order = 30")


def test_labels_stay_text(reported):
    page = (reported / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert set(pd.read_csv(reported / "summary.csv")["filter"]) == {"enkf", f"'{HOSTILE}"}


@pytest.mark.parametrize(
    ("twins", "rival", "words"),
    [
        (30, {"name": "sir", "particles": 1}, "kalman has the lowest"),
        (5, {"name": "enkf", "particles": 2000}, "no clear winner"),
        (1, {"name": "sir", "particles": 1}, "no clear winner"),
    ],
)
def test_winner_is_named_only_where_the_paired_interval_shows_one(tmp_path, twins, rival, words):
    run_here(linear_study(twins=twins, burn_in=1, filters=[{"name": "kalman"}, rival]), tmp_path)
    sentences = finding(results_of(tmp_path))
    assert words in sentences[0]
    scores = open_results(tmp_path)["rmse"].values[..., 0]  # by filter, then gap
    clear = [twins > 1 and ttest_rel(*pair).pvalue < 0.05 for pair in (scores[::2], scores[1::2])]
    assert ("are tied" not in sentences[0]) == clear[1]
    assert (f"tied in {2 - sum(clear)}" in " ".join(sentences)) == (not all(clear))


def test_inconsistent_runs_are_counted_everywhere_and_stay_in_the_means(tmp_path):
    study = {
        "twins": 3,
        "steps": 200,
        "burn_in": 100,
        "model": {"name": "lorenz96", "size": 12, "initial_variance": 9},
        "filters": [{"name": "enkf", "particles": 2}],
    }
    run_here(study, tmp_path)
    row, results = pd.read_csv(tmp_path / "summary.csv").iloc[0], results_of(tmp_path)
    assert (row["inconsistent"], row["diverged"]) == (3, 0)
    assert row["rmse"] == pytest.approx(open_results(tmp_path)["rmse"].mean().item())
    assert readable_table(results)["inconsistent"].tolist() == ["3"]
    assert "3 inconsistent" in finding(results)[0]
    assert "inconsistent: 3 of" in status_of(tmp_path)
    for _, plate in study_plates(results):
        texts = " ".join(text.get_text() for text in plate.figure.findobj(Text))
        assert "3 inconsistent" in texts or plate.stem == "prior", plate.stem


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("study", [FIELD_STUDY, SINGLE_CELL])
def test_no_panel_is_empty_and_no_label_is_cut_off(study, tmp_path):
    run_here(study, tmp_path)
    for _, plate in study_plates(results_of(tmp_path)):
        figure = plate.figure
        figure.draw_without_rendering()
        assert all(axes.has_data() for axes in figure.axes), plate.stem
        labels = [
            text
            for axes in figure.axes
            for text in (axes.title, axes.xaxis.label, axes.yaxis.label)
        ]
        labels += [text for legend in figure.legends for text in legend.findobj(Text)]
        for text in filter(Text.get_text, labels):
            corners = text.get_window_extent().corners()
            assert all(figure.bbox.padded(1).contains(*each) for each in corners), text


@pytest.mark.parametrize("batches", [0, 2])
def test_partial_study_is_reported_as_partial(tmp_path, batches):
    run_here(linear_study(), tmp_path, batches, report=True)
    assert "Partial study" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "figures/overview.png").exists() == bool(batches)
