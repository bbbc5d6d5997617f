"""How a file is read, written as a config that runs as it stands."""

import json
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from implicitda.pipeline.config.validation import shorten, within
from implicitda.pipeline.inspecting.columns import data_table
from implicitda.pipeline.inspecting.grid import find_grid
from implicitda.pipeline.inspecting.walk import random_walk
from implicitda.pipeline.reading.files import read_series
from implicitda.pipeline.reading.formats.unpacking import sources
from implicitda.pipeline.reading.options import DataOptions, FileOptions
from implicitda.pipeline.reading.series import show_time
from implicitda.pipeline.reading.survey import Survey, survey
from implicitda.pipeline.reading.times import is_age

_MOST_LISTED, _MOST_MODELLED = 60, 30


def inspection(paths: Sequence[Path], given: FileOptions) -> str:
    """The columns are those of the first file, and the times those of all."""
    source = next(sources(paths[0]))
    with within(source.name):
        found = survey(source, given)
        table = data_table(found) | given.model_dump(exclude_none=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        has_dates = found.has_dates or "months" in table
        options = DataOptions.of(table | {"start": 0, "step": -1})
        series = read_series(paths, options, has_dates)
    grid, steps = find_grid(series, is_age(series.time_name))
    assert series.times is not None
    ends = series.times[steps.argmin()], series.times[steps.argmax()]
    gaps = np.diff(np.sort(steps))
    spacing = f"on no grid; the usual gap is {grid['step']}"
    if steps.dtype.kind != "f":
        spacing = f"in steps of {grid['step']}, of which {(gaps[gaps > 0] - 1).sum():,} have no row"
    files = shlex.join(map(str, paths)) if len(paths) <= 3 else "FILES"
    notes = [
        f"{source.name}: {found.description}"
        + f"; and {len(paths) - 1} more files" * (len(paths) > 1),
        "",
        *_column_lines(found),
        "",
        f"{len(steps):,} times, from {show_time(ends[0])} to {show_time(ends[1])}, {spacing}.",
        *(f"Note: {each.message}." for each in caught),
        *["Suspect values are listed under missing; take out any that are real."]
        * ("missing" in table),
        "",
        "For a first plot, with a random walk as the model:",
        f"  implicitda inspect {files} > config.toml",
        f"  implicitda assimilate config.toml {files} --out results/first",
    ]
    data = {"time": table.pop("time"), **grid, **table}
    tables = {"[data]": data}
    if (count := series.values.shape[1]) <= _MOST_MODELLED:
        tables = {
            "[model]": random_walk(series.values, steps),
            "[[filters]]": {"name": "kalman"},
        } | tables
    else:
        notes[-3:] = [f"Each time has {count:,} values; add a model that observes those."]
    lines = [f"# {_printable(each)}".rstrip() for each in notes]
    for title, values in tables.items():
        lines += ["", title, *(f"{key} = {_toml(each)}" for key, each in values.items())]
    return "\n".join(lines) + "\n"


def _printable(text: str) -> str:
    return "".join(each if each.isprintable() else " " for each in text)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return (
            "{ " + ", ".join(f"{_toml(key)} = {_toml(each)}" for key, each in value.items()) + " }"
        )
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _column_lines(found: Survey) -> list[str]:
    rows = []
    for number, each in enumerate(found.columns[:_MOST_LISTED], 1):
        real = each.known[~np.isin(each.known, each.suspects)]
        holds = f"{real.min():.6g} to {real.max():.6g}" if real.size else "no numbers"
        if each.numbers is None:
            holds = (
                f"{'dates' if each.is_date else 'text'}, such as {shorten(each.cells[0], 24)}"
                if each.cells
                else ""
            )
        missing = 0 if each.numbers is None else each.numbers.size - each.known.size
        doubts = [f"{e:.7g} ({(each.known == e).sum():,} x)" for e in each.suspects] + each.words
        role = "time; " * (each in found.time)
        rows.append(
            [
                number,
                shorten(each.name, 30),
                (role + "; ".join(filter(None, [holds, each.note]))),
                missing or "",
                ", ".join(doubts) * (not role),
            ]
        )
    rows.insert(0, ["", "column", "holds", "missing", "suspect"])
    widths = [max(len(str(row[index])) for row in rows) for index in range(5)]
    more = [f"and {len(found.columns) - _MOST_LISTED:,} more"] * (len(found.columns) > _MOST_LISTED)
    return [
        "  ".join(str(e).ljust(w) for e, w in zip(row, widths, strict=True)) for row in rows
    ] + more
