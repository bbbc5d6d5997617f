"""The `[data]` table of a config."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from implicitda.filters.base import Whole
from implicitda.models.errors import require
from implicitda.pipeline.config.limits import MAX_STEPS
from implicitda.pipeline.config.validation import Section, validate, within

Key = str | int
"""A column's name, or its number from 1."""


def _keys(given: Any) -> Any:
    for each in given if isinstance(given, list) else [given]:
        if not (isinstance(each, str) or (type(each) is int and each >= 1)):
            raise ValueError("give a column's name in quotes, or its number from 1")
    return given


def listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


Keys = Annotated[list[Key], BeforeValidator(_keys), BeforeValidator(listed)]

USUAL_MARKS = "*#†‡"
_MOST_WIDTHS = 10_000


def _widths(given: Any) -> Any:
    """Text such as "11 4 31*(5 3)" repeats a width, or a group of them."""
    if not isinstance(given, str):
        return given
    item, found = r"(?:(\d{1,4})\*)?(?:(\d+)|\(([\d\s,]+)\))", []
    if re.sub(item, "", given).strip(" ,"):
        raise ValueError('give numbers of characters, as in "11 4 2 31*(5 3)"')
    for count, one, group in re.findall(item, given):
        found += [*map(int, re.findall(r"\d+", one or group))] * int(count or 1)
    return found


Widths = Annotated[
    list[Annotated[Whole, Field(ge=1)]],
    Field(min_length=2, max_length=_MOST_WIDTHS),
    BeforeValidator(_widths),
]


class Across(Section):
    """Columns that follow each other in time, by `step`, or else have times for names."""

    first: Annotated[Key, BeforeValidator(_keys)]
    last: Annotated[Key, BeforeValidator(_keys)] | None = None
    every: Annotated[Whole, Field(ge=1)] = 1
    step: str | Annotated[float, Field(gt=0)] | None = None


class FileOptions(Section):
    """What settles a file that is ambiguous."""

    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    encoding: str | None = None
    sheet: str | None = None
    widths: Widths | None = None


class Asked(FileOptions):
    """What is wanted of an assimilation, whatever the form of its data."""

    round_times: bool = False
    forecast: Annotated[Whole, Field(ge=0, le=MAX_STEPS)] = 0
    smooth: bool = False
    lag: Annotated[Whole, Field(ge=0)] | None = None
    quantiles: Annotated[list[float], BeforeValidator(listed)] = Field(default_factory=list)
    members: Any = False
    paths: Any = False

    @property
    def smooths(self) -> bool:
        return self.smooth or self.lag is not None or bool(self.paths)


class DataOptions(Asked):
    time: Annotated[Key | list[Key], BeforeValidator(_keys)] = Field(default_factory=list)
    start: Any
    step: Any
    columns: Annotated[list[Key], BeforeValidator(listed)] = Field(default_factory=list)
    errors: Keys = Field(default_factory=list)
    inputs: Keys = Field(default_factory=list)
    by: Annotated[Key, BeforeValidator(_keys)] | None = None
    value: Annotated[Key, BeforeValidator(_keys)] | None = None
    months: Keys = Field(default_factory=list)
    across: Across | None = None
    where: dict[str, str | int | float] = Field(default_factory=dict)
    marks: dict[str, Literal["use", "missing"]] = Field(default_factory=dict)
    replicates: bool = False
    missing: Any = Field(default_factory=list)

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "DataOptions":
        if isinstance(across := table.get("across"), Mapping):
            with within("across"):
                validate(Across, across)
        found = validate(cls, table)
        if found.across is None or found.across.step is not None:
            require("time" in table, "the key 'time' is missing; add it")
            require(1 <= len(found.times) <= 6, "time must name one to six columns")
        else:
            require(not found.times, 'with time, across needs a step, such as step = "1 day"')
        if found.runs_across:
            key = "months" if found.months else "across"
            require(not (found.months and found.across), "give months or across, not both")
            require(len(found.months) in (0, 12), "months must list twelve columns, from January")
            require(not (found.months and found.times[1:]), "with months, time is the year alone")
            require(
                not (found.errors or found.inputs or found.value),
                f"with {key}, leave out errors, inputs and value",
            )
            require(
                bool(found.columns) == (found.by is not None),
                f"with {key}, by and columns go together: the column of names, and those wanted",
            )
        else:
            require((found.by is None) == (found.value is None), "by and value go together")
            require(found.columns, "the key 'columns' is missing; list the observed ones")
            require(
                found.by is not None or all(isinstance(e, str) or e >= 1 for e in found.columns),
                "columns are numbered from 1",
            )
        lists = found.missing.values() if isinstance(found.missing, Mapping) else [found.missing]
        require(
            all(type(e) in (int, float, str) for each in lists for e in listed(each)),
            "missing must be a number, text, a list of them, or a table of those by column",
        )
        return found

    @property
    def times(self) -> list[Key]:
        return list(listed(self.time))

    @property
    def numbers(self) -> list[Key]:
        """Every column that is read as numbers, but for the time."""
        values = self.columns if self.by is None else [] if self.value is None else [self.value]
        return [*values, *self.months, *self.errors, *self.inputs]

    @property
    def keys(self) -> list[Key]:
        ends = [self.across.first, self.across.last or self.across.first] if self.across else []
        return [*self.times, *self.numbers, *dict.fromkeys(ends), *(e for e, _ in self.choices)]

    @property
    def runs_across(self) -> bool:
        return bool(self.months or self.across)

    @property
    def choices(self) -> list[tuple[Key, list[Any]]]:
        """Columns, each with the cells that a row may have there. `by` comes last."""
        chosen = [(int(e) if e.isdigit() else e, [cell]) for e, cell in self.where.items()]
        return [*chosen, *([] if self.by is None else [(self.by, self.columns)])]

    @property
    def mark_meanings(self) -> dict[str, str]:
        return dict.fromkeys(USUAL_MARKS, "use") | self.marks

    @property
    def fills(self) -> dict[str | None, list[Any]]:
        """By the column's name or number; None stands for every column."""
        if isinstance(self.missing, Mapping):
            return {str(key): listed(each) for key, each in self.missing.items()}
        return {None: listed(self.missing)}

    def recorded(self) -> dict[str, Any]:
        """In JSON's types."""
        start = self.start.isoformat() if hasattr(self.start, "isoformat") else self.start
        fills = {key: list(map(str, each)) for key, each in self.fills.items()}
        return self.model_dump() | {"start": start, "missing": fills.get(None, fills)}
