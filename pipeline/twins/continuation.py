"""What a store remembers of its study, and how a later study continues it.

Stored runs are never lost or computed again. New twins of a stored cell run with the options that
it recorded, whatever the defaults have become. Where that behaviour no longer exists, they go to a
new cell. A cell never mixes two behaviours, and the user is told of either case.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from implicitda.pipeline.config.changes import (
    changed_values,
    changes_from,
    recorded_model,
    refuse_changes,
    sources_of,
)
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.store.layout import is_finished
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.twins.setting import PREFIX
from implicitda.pipeline.twins.study import Cell, Protocol, Study

Entry = dict[str, Any]
"""A cell, as the store's attribute `cells` has it."""


@dataclass(frozen=True)
class Continuation:
    """`attributes` for the store, and the cells to run by their rows.

    `closed` counts cells that are asked for and whole, but that this release could not extend.
    """

    attributes: dict[str, Any]
    cells: dict[int, Cell]
    closed: int = 0
    notes: list[str] = field(default_factory=list)


def continuation(study: Study, store: Store | None) -> Continuation:
    """Stored cells keep their rows, even those that `study` no longer asks for."""
    models = [each.plugin for each in (study.model, study.setting.other) if each]
    sources = sources_of([*models, *(each.plugin for each in study.filters)])
    swept = [key for key in study.sweep if key != "gap"]
    entries: list[Entry] = []
    if store is not None:
        stored = store.attributes
        swept = list(dict.fromkeys([*stored["swept"], *swept]))
        entries = _stored_entries(study, stored, swept)

    wanted = [_entry(study, cell, swept) for cell in study.cells]
    found = _matches(study, wanted, entries)
    finished = cache(lambda: is_finished(store.survey()[0]))  # type: ignore[union-attr]
    cells, filters, notes = {}, [], []
    for index, (cell, entry) in enumerate(zip(study.cells, wanted, strict=True)):
        row, recorded = found.get(index, (len(entries), cell.filter))
        is_current = index not in found or entries[row]["revision"] == entry["revision"]
        if not is_current and finished()[row, : study.twins].sum() < study.twins:
            row, recorded, is_current = len(entries), cell.filter, True
            notes.append(
                f"Note: {cell.filter.label} has changed since this folder's runs of it, so all the "
                "twins run in a new cell. The earlier runs are kept."
            )
        if row == len(entries):
            entries.append(entry)
        entries[row] |= {key: entry[key] for key in ("label", "requested", "cost")}
        filters.append(recorded)
        if is_current:
            cells[row] = replace(cell, filter=recorded)
            notes += cell.filter.note_on(recorded)
    distinct = {canonical([each.plugin.name, each.options]): each for each in filters}
    config = replace(study, filters=list(distinct.values())).resolved()
    attributes = {"name": study.name, "config": config, "sources": sources, "swept": swept}
    closed = len(wanted) - len(cells)
    return Continuation(attributes | {"cells": entries}, cells, closed, [*dict.fromkeys(notes)])


def _stored_entries(study: Study, stored: Mapping[str, Any], swept: list[str]) -> list[Entry]:
    """The stored cells, with a value for each of `swept`. Refuses a study that is another one."""
    before = stored["config"]
    model = recorded_model(before["model"], study.model)
    changes = changes_from(dict(Protocol()) | before, dict(study.protocol), study.model, swept)
    then, now = _of_truth(before.get("truth", {})), _of_truth(study.setting.recorded())
    fixed = {key: then.get(key) for key in {**then, **now} if key not in swept}
    refuse_changes(changes + changed_values("", fixed, now))
    filters = {each.plugin.name: each for each in study.filters}
    entries = []
    for cell in stored["cells"]:
        values = model | then | cell["swept"]
        entry = {"revision": 1, **cell, "requested": 0}
        entry["swept"] = {key: values.get(key) for key in swept}
        if cell["method"] in filters:
            entry["options"] = filters[cell["method"]].completed(cell["options"])
        entries.append(entry)
    return entries


def _of_truth(table: Mapping[str, Any]) -> dict[str, Any]:
    return {PREFIX + key: each for key, each in table.items()}


def _entry(study: Study, cell: Cell, swept: list[str]) -> Entry:
    values = {**study.model.parameters, **_of_truth(study.setting.differences), **cell.swept}
    return {
        "method": cell.filter.plugin.name,
        "revision": cell.filter.history.revision,
        "label": cell.filter.label,
        "particles": cell.particles,
        "options": cell.filter.options,
        "settings": cell.filter.settings,
        "given": sorted(cell.filter.given),
        "gap": cell.gap,
        "swept": {key: values.get(key) for key in swept},
        "requested": study.twins,
        "cost": cell.seconds,
    }


def _matches(
    study: Study, wanted: list[Entry], entries: list[Entry]
) -> dict[int, tuple[int, FilterSpec]]:
    """For each of the study's cells that is stored: its row, and its filter as it was recorded.

    The closest pairs match first, so that a changed default cannot take another table's cell.
    """
    changed = {each.plugin.name: each.history.first_defaults for each in study.filters}

    def family(entry: Entry) -> str:
        """The same for cells that differ at most in options whose defaults have changed."""
        unsettled = changed.get(entry["method"], {})
        options = {key: each for key, each in entry["options"].items() if key not in unsettled}
        return canonical([entry["method"], entry["gap"], entry["swept"], options])

    rows: dict[str, list[int]] = {}
    for row, entry in enumerate(entries):
        rows.setdefault(family(entry), []).append(row)
    pairs = [
        (len(cell.filter.differences(recorded)), -entries[row]["revision"], index, row, recorded)
        for index, cell in enumerate(study.cells)
        for row in rows.get(family(wanted[index]), [])
        if (recorded := _as_recorded(cell, entries[row]))
    ]
    found: dict[int, tuple[int, FilterSpec]] = {}
    taken = set()
    for *_, index, row, recorded in sorted(pairs, key=lambda pair: pair[:4]):
        if index not in found and row not in taken:
            found[index] = row, recorded
            taken.add(row)
    return found


def _as_recorded(cell: Cell, entry: Entry) -> FilterSpec | None:
    recorded = cell.filter.as_recorded(entry["options"], entry.get("given", entry["settings"]))
    return recorded and replace(recorded, settings=entry["settings"])
