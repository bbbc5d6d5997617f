"""The config of `implicitda assimilate`."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from implicitda.filters.base import Whole
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.limits import MAX_STEPS, Seed
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.text import read_toml
from implicitda.pipeline.config.validation import Section, validate, within


class DataOptions(Section):
    """The `[data]` table. The last four keys settle what a file leaves ambiguous."""

    time: str
    start: Any
    step: Any
    columns: list[str] = Field(min_length=1)
    errors: list[str] = Field(default_factory=list)
    inputs: list[str] = Field(default_factory=list)
    missing: Any = Field(default_factory=list)
    forecast: Annotated[Whole, Field(ge=0, le=MAX_STEPS)] = 0
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    encoding: str | None = None

    @property
    def names(self) -> list[str]:
        """Every column that is read, but for the time."""
        return [*self.columns, *self.errors, *self.inputs]

    @property
    def fill_values(self) -> list[Any]:
        return self.missing if isinstance(self.missing, list) else [self.missing]


class _AssimilationFile(Section):
    seed: Seed = 0
    model: dict[str, Any]
    filters: list[dict[str, Any]]
    data: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Assimilation:
    file: Path
    seed: int
    spec: ModelSpec
    model: Model
    filter: FilterSpec
    data: DataOptions

    def resolved(self) -> dict[str, Any]:
        start = self.data.start
        return {
            "seed": self.seed,
            "model": {"name": self.spec.plugin.name, **self.spec.parameters},
            "filters": [{"name": self.filter.plugin.name, **self.filter.options}],
            "data": self.data.model_dump()
            | {"start": start.isoformat() if isinstance(start, date) else start}
            | {"missing": [str(each) for each in self.data.fill_values]},
        }


def load_assimilation(path: Path) -> Assimilation:
    values, folder = read_toml(path), path.absolute().parent
    with within(path):
        file = validate(_AssimilationFile, values)
        with within("[data]"):
            data = validate(DataOptions, file.data)
            require(
                all(type(each) in (int, float, str) for each in data.fill_values),
                "missing must be a number, text, or a list of them",
            )
        with within("[[filters]]"):
            filters = [
                each for table in file.filters for each in FilterSpec.from_table(table, folder)
            ]
            require(len(filters) == 1, "assimilate runs one filter; give one entry, with no lists")
        with within("[model]"):
            spec = ModelSpec.from_table(file.model, folder)
            model = spec.build()
        filters[0].build().check_fits(model)
    return Assimilation(path, file.seed, spec, model, filters[0], data)
