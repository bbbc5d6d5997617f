"""A fit laid out for its store: a cell is a task, and a twin one of its records."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import takewhile
from typing import Any

import numpy as np

from implicitda.pipeline.batches.planning import Design, rough_seconds
from implicitda.pipeline.config.changes import (
    changed_values,
    changes_from,
    recorded_filter,
    refuse_changes,
    sources_of,
)
from implicitda.pipeline.fitting.config import FitConfig
from implicitda.pipeline.fitting.numerics.chains import SEGMENT
from implicitda.pipeline.fitting.tasks import Fit, Records, Task, part_name
from implicitda.pipeline.store.folder import provenance
from implicitda.pipeline.store.layout import RUN_VARIABLES, Layout, Record, Status, Variable, labels
from implicitda.pipeline.store.runs import Store

_RUN = ("cell", "twin")
VARIABLES = RUN_VARIABLES | {
    "point": Variable((*_RUN, "draw", "parameter"), "a peak, a profile's points, or draws"),
    "log_likelihood": Variable((*_RUN, "draw"), "at each point"),
    "evaluations": Variable(_RUN, "runs of the filter", np.int64),
    "width": Variable((*_RUN, "parameter"), "of a peak, along one parameter"),
    "covariance": Variable((*_RUN, "parameter", "other"), "inverse of a peak's curvature"),
    "roughness": Variable(_RUN, "scatter of the log likelihood about a smooth function"),
    "noise": Variable(_RUN, "scatter of the log likelihood with the random numbers"),
    "doubts": Variable(_RUN, "the filter's warnings at the peak", str),
    "limit": Variable(_RUN, "where this side of the interval ends"),
    "is_closed": Variable(
        _RUN, "1 if the data end it there, and no bound; or if a climb is over", np.int8
    ),
}


def stored_records(store: Store, status: np.ndarray | None = None) -> Records:
    """A task's records up to the first that is not done."""
    rows = {cell["name"]: row for row, cell in enumerate(store.attributes["cells"])}

    @cache
    def records(name: str) -> Sequence[Record]:
        marks = store.read("status", rows[name]) if status is None else status[rows[name]]
        count = len(list(takewhile(lambda mark: mark == Status.DONE, marks)))
        arrays = {each: store.read(each, (rows[name], slice(count))) for each in VARIABLES}
        return [{key: each[twin] for key, each in arrays.items()} for twin in range(count)]

    return records


@dataclass(frozen=True, eq=False)
class FitJob:
    row: int
    seconds: float
    fit: Fit
    task: Task

    @property
    def name(self) -> str:
        return self.task.name

    @property
    def inputs(self) -> str:
        return self.task.name

    def run(self, twin: int, shared: dict[Any, Any]) -> Record:
        """`shared["spread"]`, if it is there, puts a model's members on workers."""
        fit = replace(
            self.fit, likelihood=replace(self.fit.likelihood, spread=shared.get("spread"))
        )
        return fit.run(self.task, twin, stored_records(shared["store"]))

    def measure(self) -> float:
        likelihood, started = self.fit.likelihood, time.thread_time()
        likelihood.at(likelihood.space.start, np.random.default_rng(0))
        return (time.thread_time() - started) * self.fit.evaluations(self.task)


def design_fit(config: FitConfig, store: Store | None) -> Design:
    notes: list[str] = []
    cells: dict[str, dict[str, Any]] = {}
    if store is not None:
        config, notes = _as_stored(config, store.attributes)
        cells = {each["name"]: each | {"requested": 0} for each in store.attributes["cells"]}
        config = replace(config, fit=replace(config.fit, may_have_parts=part_name(0) in cells))
    fit, task = config.fit, config.task
    filter, steps = fit.likelihood.filter, fit.likelihood.planned.steps
    gap = max(round(steps[-1] / len(steps)), 1)
    seconds = len(steps) * gap * rough_seconds(task.model.size, *filter.work(task.model, gap))
    jobs = []
    for each in fit.tasks:
        cost = seconds * fit.evaluations(each)
        cells[each.name] = {"name": each.name, "requested": len(each.stages), "cost": cost}
        jobs.append(FitJob(list(cells).index(each.name), cost, fit, each))
    twins = max(store.twins if store else 0, *(len(each.stages) for each in fit.tasks))
    coordinates = {
        "cell": ("cell", labels(cells)),
        "twin": ("twin", np.arange(twins)),
        "draw": ("draw", np.arange(SEGMENT)),
        **{name: (name, labels(fit.likelihood.space.names)) for name in ("parameter", "other")},
    }
    attributes = provenance("fit") | {
        "name": config.name,
        "config": config.resolved(),
        "for_assimilate": config.for_assimilate(),
        "sources": sources_of(task.plugins),
        "given": sorted(task.filter.given),
        "revision": task.filter.history.revision,
        "data_digest": config.data_digest,
        "warmup": fit.sampling.warmup if fit.sampling else store and store.attributes["warmup"],
        "cells": list(cells.values()),
    }
    layout = Layout(1, coordinates, VARIABLES)
    sizes = {job.row: layout.bytes_per_run({}) for job in jobs}
    stages = {job.row: job.task.stages for job in jobs}
    return Design(
        layout, attributes, jobs, twins, sizes, notes + filter.notes(task.model), 0, stages
    )


def _as_stored(config: FitConfig, stored: Mapping[str, Any]) -> tuple[FitConfig, list[str]]:
    """With the filter's recorded options. Only starts, chains and draws may change."""
    before, now, task = stored["config"], config.resolved(), config.task
    recorded, changes = recorded_filter(stored, task.filter)
    changes += changes_from(before, {"seed": task.seed}, task.spec)
    changes += ["the data"] * (stored["data_digest"] != config.data_digest)
    changes += ["the parameters, or their order"] * (list(before["fit"]) != list(now["fit"]))
    kept = {"intervals": before["search"].get("intervals", "profile")}
    changes += changed_values("search.", kept, now["search"])
    has_chains = stored["warmup"] is not None
    if has_chains and now["mcmc"]:
        changes += changed_values("mcmc.", {"warmup": stored["warmup"]}, now["mcmc"])
    for name, table in before["fit"].items():
        fixed = {
            key: table.get(key) for key in ["start", "lower", "upper"] + ["prior"] * has_chains
        }
        changes += changed_values(f"fit.{name}.", fixed, now["fit"].get(name, table))
    refuse_changes(changes)
    fit = replace(config.fit, likelihood=replace(config.fit.likelihood, method=recorded))
    config = replace(config, task=replace(task, filter=recorded), fit=fit)
    return config, task.filter.note_on(recorded)
