"""The config of `implicitda fit`: that of `assimilate`, with `[fit]`, `[search]` and `[mcmc]`."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from implicitda.models.errors import require
from implicitda.pipeline.assimilation.config import Assimilation, as_assimilation
from implicitda.pipeline.batches.planning import Work
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.source import Config
from implicitda.pipeline.config.validation import validate, within
from implicitda.pipeline.fitting.likelihood import Likelihood
from implicitda.pipeline.fitting.parameters import Space
from implicitda.pipeline.fitting.tasks import Fit, Sampling, Search


@dataclass(frozen=True, eq=False)
class FitConfig:
    """`task` has the model at the parameters' start."""

    source: Config
    task: Assimilation
    fit: Fit

    @property
    def name(self) -> str:
        return Path(self.source.name).stem

    def resolved(self) -> dict[str, Any]:
        fit = self.fit
        return self.task.resolved() | {
            "fit": {each.name: each.resolved() for each in fit.likelihood.space.parameters},
            "search": fit.search.model_dump(),
            "mcmc": fit.sampling and fit.sampling.model_dump(),
        }

    @property
    def data_digest(self) -> str:
        planned = self.fit.likelihood.planned
        return hashlib.sha256((planned.readings or planned).numbers()).hexdigest()

    def for_assimilate(self) -> dict[str, Any]:
        """The config as it was written, less the fit, and so that it runs from any folder."""
        task, values = self.task, self.source.values
        written: dict[str, Any] = {
            "seed": task.seed,
            "model": {
                **task.spec.location,
                **values["model"],
                **task.spec.from_anywhere,
            },
            "filters": [{**values["filters"][0], "name": task.filter.plugin.absolute_name}],
            "data": dict(values.get("data", {})),
        }
        if ensemble := task.spec.ensemble:
            written["ensemble"] = {**values["ensemble"], **ensemble.from_anywhere(task.spec.folder)}
        if task.operators:
            written["data"]["operators"] = {k: e.absolute_name for k, e in task.operators.items()}
        written["model"] |= self.fit.likelihood.space.arguments(self.fit.likelihood.space.start)
        return dict(json.loads(json.dumps(written, default=_as_plain)))


def _as_plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def load_fit(config: Config) -> FitConfig:
    tables = config.values
    with within(config.name):
        for name in ("model", "fit", "search", "mcmc"):
            is_optional = name in ("search", "mcmc") and name not in tables
            require(is_optional or isinstance(tables.get(name), Mapping), f"add a [{name}] table")
        with within("[model]"):
            spec = ModelSpec.from_table(tables["model"], config.folder)
        with within("[fit]"):
            space = Space.of(tables["fit"], spec)
        with within("[search]"):
            search = validate(Search, tables.get("search", {}))
        with within("[mcmc]"):
            sampling = validate(Sampling, tables["mcmc"]) if "mcmc" in tables else None
    task = as_assimilation(config, spec.with_checked(space.arguments(space.start)))
    likelihood = Likelihood(
        task.spec, space, task.filter, task.scheduled(task.read(config.data), 0)
    )
    return FitConfig(config, task, Fit(likelihood, task.seed, search, sampling))


def work(config: Config) -> Work:
    fit = load_fit(config)
    from implicitda.pipeline.fitting.design import design_fit

    return Work("fit", fit.name, partial(design_fit, fit))
