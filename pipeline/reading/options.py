"""The `[data]` table of a config."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from implicitda.filters.base import Whole
from implicitda.models.errors import require
from implicitda.pipeline.config.limits import MAX_STEPS
from implicitda.pipeline.config.validation import Section, validate

Key = str | int
"""A column's name, or its number from 1."""


def _keys(given: Any) -> Any:
    for each in given if isinstance(given, list) else [given]:
        if not (isinstance(each, str) or (type(each) is int and each >= 1)):
            raise ValueError("give a column's name in quotes, or its number from 1")
    return given


def _listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


Keys = Annotated[list[Key], BeforeValidator(_keys), BeforeValidator(_listed)]


class FileOptions(Section):
    """What settles a file that is ambiguous."""

    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    encoding: str | None = None
    sheet: str | None = None


class DataOptions(FileOptions):
    time: Annotated[Key | list[Key], BeforeValidator(_keys)]
    start: Any
    step: Any
    columns: Annotated[list[Key], BeforeValidator(_listed)] = Field(default_factory=list)
    errors: Keys = Field(default_factory=list)
    inputs: Keys = Field(default_factory=list)
    by: Annotated[Key, BeforeValidator(_keys)] | None = None
    value: Annotated[Key, BeforeValidator(_keys)] | None = None
    months: Keys = Field(default_factory=list)
    missing: Any = Field(default_factory=list)
    round_times: bool = False
    forecast: Annotated[Whole, Field(ge=0, le=MAX_STEPS)] = 0
    smooth: bool = False
    lag: Annotated[Whole, Field(ge=0)] | None = None

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> "DataOptions":
        found = validate(cls, table)
        require(1 <= len(found.times) <= 6, "time must name one to six columns")
        require((found.by is None) == (found.value is None), "by and value go together")
        if found.months:
            require(len(found.months) == 12, "months must list twelve columns, from January")
            others = found.columns + found.errors + found.inputs + found.times[1:]
            require(not others and found.by is None, "with months, give only the year, as time")
        else:
            require(found.columns, "the key 'columns' is missing; list the observed ones")
            require(
                found.by is not None or all(isinstance(e, str) or e >= 1 for e in found.columns),
                "columns are numbered from 1",
            )
        lists = found.missing.values() if isinstance(found.missing, Mapping) else [found.missing]
        require(
            all(type(e) in (int, float, str) for each in lists for e in _listed(each)),
            "missing must be a number, text, a list of them, or a table of those by column",
        )
        return found

    @property
    def times(self) -> list[Key]:
        return list(_listed(self.time))

    @property
    def numbers(self) -> list[Key]:
        """Every column that is read as numbers, but for the time."""
        values = self.columns if self.value is None else [self.value]
        return [*values, *self.months, *self.errors, *self.inputs]

    @property
    def keys(self) -> list[Key]:
        return [*self.times, *self.numbers, *([] if self.by is None else [self.by])]

    @property
    def smooths(self) -> bool:
        return self.smooth or self.lag is not None

    @property
    def fills(self) -> dict[str | None, list[Any]]:
        """By the column's name or number; None stands for every column."""
        if isinstance(self.missing, Mapping):
            return {str(key): _listed(each) for key, each in self.missing.items()}
        return {None: _listed(self.missing)}

    def recorded(self) -> dict[str, Any]:
        """In JSON's types."""
        start = self.start.isoformat() if hasattr(self.start, "isoformat") else self.start
        fills = {key: list(map(str, each)) for key, each in self.fills.items()}
        return self.model_dump() | {"start": start, "missing": fills.get(None, fills)}
