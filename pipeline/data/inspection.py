"""`implicitda inspect`: how a file is read, written as a config that runs as it stands."""

import json
import re
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError, require
from implicitda.pipeline.config.validation import shorten, within
from implicitda.pipeline.data.calendars import from_years, in_months
from implicitda.pipeline.data.clock import Clock
from implicitda.pipeline.reading.files import read_series
from implicitda.pipeline.reading.formats.layout import TIME_NAME
from implicitda.pipeline.reading.formats.unpacking import sources
from implicitda.pipeline.reading.options import DataOptions, FileOptions
from implicitda.pipeline.reading.series import Series, show_time
from implicitda.pipeline.reading.survey import Column, Survey, survey
from implicitda.pipeline.reading.times import DAY_OF_YEAR, MONTHS, is_age

_MOST_COLUMNS, _MOST_LISTED, _MOST_MODELLED = 4, 60, 30
_ERROR = re.compile(r"err|unc|sigma|(?<![a-z])(sd|se|std|stdev|sdev|1s)(?![a-z])", re.I)
_NO_VALUE = re.compile(
    r"flag|qc|qual|limit|_cd$|_no$|"
    r"(?<![a-z])(id|site|station|stn|lat|lon|decimal|n?days|hh|bag|z?top|depth)",
    re.I,
)
_UNITS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1), ("millisecond", 1e-3))


def inspection(paths: Sequence[Path], given: FileOptions) -> str:
    """The columns are those of the first file, and the times those of all."""
    source = next(sources(paths[0]))
    with within(source.name):
        found = survey(source, given)
        table = _data_table(found) | given.model_dump(exclude_none=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        has_dates = found.has_dates or "months" in table
        options = DataOptions.of(table | {"start": 0, "step": -1})
        series = read_series(paths, options, has_dates)
    grid, steps = _grid(series, is_age(series.time_name))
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
            "[model]": _random_walk(series.values, steps),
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


def _data_table(found: Survey) -> dict[str, Any]:
    keys = [each.key for each in found.time]
    table: dict[str, Any] = {"time": keys if len(keys) > 1 else keys[0]}
    numeric = [each for each in found.others if each.known.size]
    require(numeric, "it has no column of numbers beside the time")
    values = [each for each in numeric if _is_observed(each, found)] or numeric
    names = [each.name[:3].lower() for each in found.others[:12]]
    is_yearly = len(keys) == 1 and found.time[0].counts_within(1000, 2500)
    errors = [each for each in numeric if _ERROR.search(each.name) and each not in values]
    if is_yearly and (names == MONTHS or (names == [""] * 12 and len(found.others) == 12)):
        used = found.others[:12]
        shared = sorted({e for each in used for e in each.suspects + each.words}, key=str)
        return (
            table
            | {"months": [each.key for each in used]}
            | ({"missing": shared} if shared else {})
        )
    group = _grouping(found)
    values = [each for each in values if each is not group] or values
    has_errors = (
        bool(errors) and found.columns.index(errors[0]) == found.columns.index(values[0]) + 1
    )
    used = values[:1] if group or has_errors else values[:_MOST_COLUMNS]
    table["columns"] = [each.key for each in used]
    if group:
        groups = list(dict.fromkeys(group.cells))[:_MOST_COLUMNS]
        table |= {"by": group.key, "value": used[0].key, "columns": groups}
    elif found.time[0].cells and len(set(zip(*(e.cells for e in found.time), strict=True))) < len(
        found.time[0].cells
    ):
        table["round_times"] = True
    if has_errors and (errors[0].known[~np.isin(errors[0].known, errors[0].suspects)] > 0).all():
        table["errors"], used = [errors[0].key], [*used, errors[0]]
    fills = {
        str(each.key): each.suspects + each.words for each in used if each.suspects + each.words
    }
    return table | ({"missing": fills} if fills else {})


def _is_observed(column: Column, found: Survey) -> bool:
    """As against another form of the time, an error bar, a flag or an identifier."""
    name, known = column.name, column.known[~np.isin(column.known, column.suspects)]
    if (
        not known.size
        or any(e.search(name) for e in (TIME_NAME, DAY_OF_YEAR, _ERROR, _NO_VALUE))
        or is_age(name)
    ):
        return False
    years = found.time[0].numbers
    if (
        years is not None
        and column.numbers is not None
        and years.shape == column.numbers.shape
        and (np.floor(column.numbers) == years).all()
    ):
        return False
    if len(known) > 10 and not np.ptp(known):
        return False
    return bool(name) or len(known) < 3 or len(np.unique(known)) > min(3, len(known) / 2)


def _grouping(found: Survey) -> Column | None:
    """The column that tells apart the rows of one time."""
    times = list(zip(*(each.cells for each in found.time), strict=True))
    if len(set(times)) > 0.9 * len(times) or not times:
        return None
    fitting = [e for e in found.others if len(set(zip(times, e.cells, strict=True))) == len(times)]
    best = min(fitting, key=lambda each: len(set(each.cells)), default=None)
    return best if best and len(set(best.cells)) <= 0.6 * len(times) else None


def _grid(series: Series, is_backwards: bool) -> tuple[dict[str, Any], np.ndarray]:
    """`start` and `step`, and each row's step; with fractions, if the times are on no grid."""
    times = series.times
    assert times is not None
    require(
        not pd.isna(times).any(),
        f"{series.place(int(pd.isna(times).argmax()))}: the time is missing",
    )
    distinct, slack = np.unique(times), 0.0
    are_years = (
        times.dtype.kind == "f" and 1000 < distinct[0] <= distinct[-1] < 2500 and not is_backwards
    )
    usual = np.median(np.diff(distinct).astype(float)) if are_years and len(distinct) > 1 else 1.0
    if series.in_years or (
        are_years and (abs(12 * usual - 1) < 0.15 or abs(365 * usual - 1) < 0.3)
    ):
        distinct, slack = from_years(distinct, usual > 0.05), 0.12
    candidates = _candidates(distinct, is_backwards, bool(slack))
    rows = np.searchsorted(np.unique(times), times)
    for start, step in candidates:
        try:
            with warnings.catch_warnings(action="error"):
                steps = Clock.of(start, step, distinct).steps(distinct, str, slack)
        except (InputError, UserWarning):
            continue
        if steps.max() <= 50 * len(steps):
            return {"start": start, "step": step}, steps[rows]
    start, step = candidates[-1]
    return {"start": start, "step": step}, Clock.of(start, step, distinct).elapsed(distinct, str)[
        rows
    ]


def _candidates(times: np.ndarray, is_backwards: bool, are_years: bool) -> list[tuple[Any, Any]]:
    """The last is the usual gap."""
    gaps = np.diff(times) if len(times) > 1 else None
    if times.dtype.kind in "iuf":
        start, sign = (times[-1], -1) if is_backwards else (times[0], 1)
        least, usual = (1.0, 1.0) if gaps is None else (gaps.min(), np.median(gaps))
        tried = (least, 2), (usual, 2), (least, 9), (usual, 9), (usual, 2)
        found = [float(f"{each:.{digits}g}") for each, digits in tried]
        return [(_whole(float(start)), _whole(sign * each)) for each in found]
    seconds = (
        np.array([86400.0]) if gaps is None else pd.to_timedelta(gaps).total_seconds().to_numpy()
    )
    first, usual = show_time(times[0]), float(np.median(seconds))
    candidates = []
    if (months := round(seconds.min() / 2_629_800)) >= 1:
        year, month = divmod(int(in_months(times[:1])[0][0]), 12)
        step = _counted(months, "month") if months % 12 else _counted(months // 12, "year")
        candidates.append((f"{year:04}-{month + 1 if months % 12 else 1:02}-01", step))
    if are_years:
        candidates.append((first[:10], "1 day"))
    return candidates + [(first, _duration(each)) for each in (float(seconds.min()), usual)]


def _whole(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _counted(count: int, unit: str) -> str:
    return f"{count} {unit}" + "s" * (count != 1)


def _duration(seconds: float) -> str:
    unit, length = next((e for e in _UNITS if seconds >= e[1] and not seconds % e[1]), _UNITS[-1])
    return _counted(max(round(seconds / length), 1), unit)


def _random_walk(values: Array, steps: np.ndarray) -> dict[str, Any]:
    """Its variances come from the moments of the differences."""
    order, found = steps.argsort(), []
    for column in values[order].T:
        known, when = column[np.isfinite(column)], steps[order][np.isfinite(column)]
        changes = np.diff(known) if len(known) > 2 else np.ones(2)
        square = float(np.mean(changes**2)) or 1.0
        error = float(np.clip(-np.mean(changes[1:] * changes[:-1]), 0.05 * square, 0.48 * square))
        gap = float(np.mean(np.diff(when))) if len(when) > 1 else 1.0
        found.append(
            [
                (square - 2 * error) / (gap or 1.0),
                error,
                known[0] if known.size else 0.0,
                10 * square,
            ]
        )
    noise, errors, means, spreads = (
        [float(f"{e:.{n}g}") for e in row]
        for row, n in zip(np.transpose(found), (2, 2, 7, 2), strict=True)
    )
    identity = np.eye(len(found), dtype=int)
    dynamics = {"transition": identity.tolist(), "noise_covariance": noise}
    if steps.dtype.kind == "f":
        dynamics = {"drift": (0 * identity).tolist(), "diffusion": noise}
    return {
        "name": "linear",
        **dynamics,
        "observation": identity.tolist(),
        "observation_covariance": errors,
        "initial_mean": means,
        "initial_covariance": spreads,
    }
