"""The report: every figure as PNG and PDF, and one HTML file that needs no network."""

import base64
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
import pandas as pd
from jinja2 import Environment, StrictUndefined

from implicitda.pipeline.config.values import as_toml
from implicitda.pipeline.report import accuracy, calibration, states
from implicitda.pipeline.report.drawing import Drawing
from implicitda.pipeline.report.results import Results
from implicitda.pipeline.report.style import Picture, Plate
from implicitda.pipeline.store.folder import Folder, write_file, writing
from implicitda.pipeline.store.runs import Store

_MOST_ROWS = 500
_SECTIONS = {
    "Error and cost": (accuracy.overview, accuracy.paired_differences),
    "Accuracy in detail": (accuracy.by_condition, accuracy.histograms, accuracy.over_time),
    "Calibration of the uncertainty": (
        calibration.spread_against_error,
        calibration.rank_histograms,
        calibration.crps,
    ),
    "The problem": (states.maps, states.reconstruction, states.prior, states.noise),
}


def study_plates(results: Results) -> Iterator[tuple[str, Plate]]:
    drawing = Drawing(results)
    for section, makers in _SECTIONS.items():
        for make in makers:
            if not results.cells.empty or make in (states.prior, states.noise):
                yield from ((section, plate) for plate in make(drawing))


def write_report(
    store: Store,
    out: Folder,
    notice: str,
    finding: list[str],
    plates: Iterable[tuple[str, Plate]],
    tables: Mapping[str, pd.DataFrame],
    mapped: Callable[..., Iterable[tuple[str, Picture]]],
) -> bytes | None:
    """Returns the first figure as a PNG. `mapped` is `map`, or one that uses other processes."""
    folder = out.path / "figures"
    earlier = out.note("figures").get("stems", [])
    sections: dict[str, list[dict[str, str]]] = {}
    first, stems = None, []
    settings = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    for section, picture in mapped(partial(_drawn, settings), plates):
        picture.save(folder)
        first = first or picture.png
        stems.append(picture.stem)
        data = base64.b64encode(picture.png).decode()
        image = {"data": data, "caption": picture.caption, "stem": picture.stem}
        sections.setdefault(section, []).append(image)
    # A figure from an earlier report would pass for a current one.
    for stale in folder.glob("*.p[nd][gf]"):
        if stale.stem in earlier and stale.stem not in stems:
            with writing(stale):
                stale.unlink()
    out.write_note("figures", {"stems": stems})

    template = Path(__file__).with_name("page.html.jinja").read_text(encoding="utf-8")
    environment = Environment(autoescape=True, undefined=StrictUndefined)
    page = environment.from_string(template).render(
        attributes=store.attributes,
        notice=notice,
        finding=finding,
        sections=sections,
        tables={title: table for title, table in tables.items() if len(table)},
        most_rows=_MOST_ROWS,
        config=as_toml(store.attributes["config"]),
    )
    write_file(out.path / "report.html", page)
    return first


def _drawn(settings: Any, entry: tuple[str, Plate]) -> tuple[str, Picture]:
    with matplotlib.rc_context(settings):
        return entry[0], entry[1].drawn()
