"""The config of `implicitda verify`: that of `assimilate`, with lists, `[sweep]` and `[verify]`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from implicitda.models.errors import require, unknown
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.config import Assimilation, Settings, as_assimilation
from implicitda.pipeline.batches.planning import Work
from implicitda.pipeline.config.filter_spec import FilterSpec, filter_specs
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.source import Config
from implicitda.pipeline.config.validation import plain, validate, within
from implicitda.pipeline.config.values import canonical, combinations
from implicitda.pipeline.verifying.options import VerifyOptions


@dataclass(frozen=True, eq=False)
class Verification:
    """`task` has the first filter, on the first of `settings`, which each have their `models`."""

    source: Config
    task: Assimilation
    options: VerifyOptions
    model: ModelSpec
    sweep: Mapping[str, list[Any]]
    settings: list[dict[str, Any]]
    models: list[Model]
    filters: list[FilterSpec]

    @property
    def name(self) -> str:
        return Path(self.source.name).stem

    def resolved(self) -> dict[str, Any]:
        fixed = {key: each for key, each in self.model.parameters.items() if key not in self.sweep}
        return self.task.resolved() | {
            "model": {"name": self.model.plugin.name, **fixed},
            "sweep": self.sweep,
            "filters": [
                {"name": e.plugin.name, "label": e.label, **e.options} for e in self.filters
            ],
            "verify": self.options.model_dump(),
        }


def load_verification(config: Config) -> Verification:
    with within(config.name):
        file = validate(Settings, config.values)
        require(file.model is not None, "the key 'model' is missing; add it")
        require(file.filters, "add a [[filters]] table")
        filters = filter_specs(file.filters, config.folder)
        with within("[verify]"):
            options = validate(VerifyOptions, file.verify)
        with within("[model]"):
            spec = ModelSpec.from_table(file.model or {}, config.folder)
        with within("[sweep]"):
            settings = combinations(sweep := _sweep(file, spec))
    first = {
        "name": file.filters[0]["name"],
        **{k: e for k, e in filters[0].options.items() if k in filters[0].given},
    }
    task = as_assimilation(
        replace(config, values={**config.values, "filters": [first]}),
        spec.with_checked(settings[0]),
    )
    spec, models = replace(spec, ensemble=task.spec.ensemble), [task.model]
    with within(config.name):
        for swept in settings[1:]:
            with within(f"[model] with {swept}"):
                models.append(spec.with_checked(swept).build())
        for model in models:
            require(
                model.sensor.density is None,
                "observation_log_density gives no forecast of the values to score; use a built-in "
                "observation_distribution, or compare the log likelihoods of assimilate",
            )
            require(
                np.isclose(model.time_step, task.model.time_step),
                "[sweep] must not change time_step",
            )
            for each in filters:
                each.build().check_fits(model)
    return Verification(config, task, options, spec, sweep, settings, models, filters)


def _sweep(file: Settings, spec: ModelSpec) -> dict[str, list[Any]]:
    sweep = {}
    for key, given in file.sweep.items():
        values = plain(key, given)
        require(
            key not in (file.model or {}), f"{key} is also set under [model]; keep one of the two"
        )
        require(spec.takes(key), unknown("key", key, spec.parameter_names()))
        sweep[key] = [
            spec.checked(key, each) for each in (values if isinstance(values, list) else [values])
        ]
        require(
            len(set(map(canonical, sweep[key]))) == len(sweep[key]), f"{key} lists a value twice"
        )
    return sweep


def work(config: Config) -> Work:
    verification = load_verification(config)
    from implicitda.pipeline.verifying.design import Prepared

    return Work(
        "verification", verification.name, partial(Prepared.design, Prepared.of(verification))
    )
