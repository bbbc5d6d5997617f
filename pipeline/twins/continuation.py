"""What a store remembers of its study, and which later studies may continue it."""

from collections.abc import Mapping
from typing import Any

from implicitda.pipeline.config.changes import changed_sources, changed_values, refuse_changes
from implicitda.pipeline.config.specs import canonical
from implicitda.pipeline.twins.study import Study


def merged_manifest(
    study: Study, stored: Mapping[str, Any] | None
) -> tuple[dict[str, Any], list[int]]:
    """The manifest with `study`'s cells added, and the row of each of them.

    Stored cells keep their rows, even those that `study` no longer asks for.
    """
    plugins = [study.model.plugin, *(each.plugin for each in study.filters)]
    parameters = dict(study.model.parameters)
    swept = [key for key in study.sweep if key != "gap"]
    cells: list[dict[str, Any]] = []
    sources = {each.name: each.sources for each in plugins if each.sources}
    if stored is not None:
        swept = list(dict.fromkeys([*stored["swept"], *swept]))
        before = stored["config"]
        fixed = {key: value for key, value in before["model"].items() if key not in swept}
        added = {key: None for key in parameters if key not in before["model"] and key not in swept}
        now = {"name": study.model.plugin.name, **parameters}
        refuse_changes(
            changed_values(
                "", {key: before[key] for key in dict(study.protocol)}, dict(study.protocol)
            )
            + changed_values("model.", fixed | (added if study.model.plugin.sources else {}), now)
            + changed_sources(stored["sources"], plugins)
        )
        sources = stored["sources"] | sources
        for cell in stored["cells"]:
            values = before["model"] | cell["swept"]
            cells.append(cell | {"swept": {key: values.get(key) for key in swept}, "requested": 0})

    positions = {_identity(cell): row for row, cell in enumerate(cells)}
    rows = []
    for each in study.cells:
        values = parameters | dict(each.swept)
        cell = {
            "method": each.filter.plugin.name,
            "label": each.filter.label,
            "particles": each.particles,
            "options": each.filter.options,
            "settings": each.filter.settings,
            "gap": each.gap,
            "swept": {key: values.get(key) for key in swept},
            "requested": study.twins,
            "cost": each.seconds,
        }
        rows.append(positions.setdefault(_identity(cell), len(cells)))
        cells[rows[-1] : rows[-1] + 1] = [cell]
    manifest = {"name": study.name, "config": study.resolved(), "sources": sources, "swept": swept}
    return manifest | {"cells": cells}, rows


def _identity(cell: Mapping[str, Any]) -> str:
    return canonical([cell["method"], cell["settings"], cell["gap"], cell["swept"]])
