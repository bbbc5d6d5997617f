"""The config of `implicitda assimilate`."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.limits import Seed
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.source import Config
from implicitda.pipeline.config.text import read_toml
from implicitda.pipeline.config.validation import Section, validate, within
from implicitda.pipeline.reading.options import DataOptions

if TYPE_CHECKING:
    from implicitda.pipeline.data.schedule import Schedule


class _AssimilationFile(Section):
    seed: Seed = 0
    model: dict[str, Any]
    filters: list[dict[str, Any]]
    data: dict[str, Any]
    # For `implicitda fit`, so that one file serves both.
    fit: Any = None
    search: Any = None
    mcmc: Any = None


@dataclass(frozen=True, eq=False)
class Assimilation:
    name: str
    seed: int
    spec: ModelSpec
    model: Model
    filter: FilterSpec
    data: DataOptions

    def read(self, file: Path) -> Callable[[int | None], "Schedule"]:
        """The file's schedule, of its earliest so many rows or of all."""
        # pandas is slower to import than a config is to check.
        from implicitda.pipeline.data.clock import Clock
        from implicitda.pipeline.data.schedule import schedule
        from implicitda.pipeline.reading.files import read_series

        with within(f"{self.name}: [data]"):
            clock = Clock.of(self.data.start, self.data.step)
        series = read_series(file, self.data, clock.has_dates)

        def earliest(rows: int | None) -> "Schedule":
            with within(file):
                return schedule(self.model, series, clock, self.data.forecast, rows)

        return earliest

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
    return as_assimilation(Config(str(path), read_toml(path), path.absolute().parent))


def as_assimilation(config: Config, spec: ModelSpec | None = None) -> Assimilation:
    """`spec` stands in for the config's model."""
    with within(config.name):
        file = validate(_AssimilationFile, config.values)
        with within("[data]"):
            data = validate(DataOptions, file.data)
            require(
                all(type(each) in (int, float, str) for each in data.fill_values),
                "missing must be a number, text, or a list of them",
            )
        with within("[[filters]]"):
            tables = (FilterSpec.from_table(each, config.folder) for each in file.filters)
            filters = [each for table in tables for each in table]
            require(len(filters) == 1, "one filter runs on data; give one entry, with no lists")
        with within("[model]"):
            spec = spec or ModelSpec.from_table(file.model, config.folder)
            model = spec.build()
        filters[0].build().check_fits(model)
        if data.smooths:
            filters[0].build().check_smooths(data.lag)
    return Assimilation(config.name, file.seed, spec, model, filters[0], data)
