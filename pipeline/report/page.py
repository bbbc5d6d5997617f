"""The report: every figure as PNG and PDF, and one HTML file that needs no network."""

import base64
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
from jinja2 import Environment, StrictUndefined

from implicitda.pipeline.config.values import as_toml
from implicitda.pipeline.report.outcome import Outcome
from implicitda.pipeline.report.style import Picture, Plate
from implicitda.pipeline.store.folder import Folder, write_file, writing

_MOST_ROWS = 500


def write_report(
    outcome: Outcome,
    attributes: Mapping[str, Any],
    out: Folder,
    mapped: Callable[..., Iterable[tuple[str, Picture]]],
) -> bytes | None:
    """Returns the first figure as a PNG. `mapped` is `map`, or one that uses other processes."""
    folder = out.path / outcome.figures_in
    earlier = out.note("figures").get("stems", [])
    sections: dict[str, list[dict[str, str]]] = {}
    first, stems = None, []
    settings = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
    for section, picture in mapped(partial(_drawn, settings), outcome.figures()):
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
    tables = {outcome.title: outcome.readable} | outcome.more_tables()
    page = environment.from_string(template).render(
        attributes=attributes,
        outcome=outcome,
        sections=sections,
        tables={title: table for title, table in tables.items() if len(table)},
        most_rows=_MOST_ROWS,
        config=as_toml(attributes["config"]),
    )
    write_file(out.path / "report.html", page)
    return first


def _drawn(settings: Any, entry: tuple[str, Plate]) -> tuple[str, Picture]:
    with matplotlib.rc_context(settings):
        return entry[0], entry[1].drawn()
