"""A verification laid out for its store: a cell is a forecaster, and a twin one of its trials."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implicitda.models.errors import require
from implicitda.pipeline.assimilation.schedule import Schedule
from implicitda.pipeline.assimilation.windows import Windows
from implicitda.pipeline.batches.planning import Design, Job, rough_seconds
from implicitda.pipeline.config.changes import (
    changed_values,
    changes_from,
    refuse_changes,
    sources_of,
)
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.grids.snapshots import record_steps
from implicitda.pipeline.store.folder import provenance
from implicitda.pipeline.store.layout import Layout, labels
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.twins.labels import Grid, shown
from implicitda.pipeline.verifying.baselines import BASELINES
from implicitda.pipeline.verifying.config import Verification
from implicitda.pipeline.verifying.job import BaselineJob, FilterJob
from implicitda.pipeline.verifying.scores import SAMPLES, VARIABLES
from implicitda.pipeline.verifying.targets import Targets
from implicitda.pipeline.verifying.trials import Trials


@dataclass(frozen=True, eq=False)
class Prepared:
    """With its data read, and cut into trials."""

    verification: Verification
    planned: Schedule
    trials: Trials

    @classmethod
    def of(cls, verification: Verification) -> "Prepared":
        task, options = verification.task, verification.options
        planned = task.scheduled(task.read(verification.source.data), 0)
        planned = planned.readings or planned  # a mean would mix the withheld with the rest
        require(planned.has_data.any(), "every value is missing; give data to score filters on")
        with within(verification.source.name):
            for each in verification.filters:
                require(
                    each.build().observations_per_window == 1
                    or (np.diff(planned.steps).all() and not isinstance(planned, Windows)),
                    "points, and readings that share a time, are taken one by one; set window = 1",
                )
            with within("[verify]"):
                may_withhold = not task.model.sensor.is_ragged
                require(
                    may_withhold or options.withhold in (None, False, "time"),
                    "the model's values have no fixed columns, so only times can be withheld",
                )
                trials = Trials.of(
                    Targets.of(planned, options), planned, options, task.seed, may_withhold
                )
            for model in verification.models:
                require(
                    model.size == task.model.size or not isinstance(planned, Windows),
                    "[sweep] must not change the grid",
                )
                first = min(
                    [trials.burn_in] * bool(trials.folds) + [e[0] for e in trials.starts[:1]]
                )
                require(
                    record_steps(model) <= getattr(planned, "origin", 0) + first,
                    "the model is learnt from a record that reaches into the times that are "
                    "scored, so it has seen the answers; set its until earlier, or raise burn_in",
                )
        return cls(verification, planned, trials)

    def design(self, store: Store | None) -> Design:
        verification, trials, stored = (
            self.verification,
            self.trials,
            store.attributes if store else None,
        )
        digest = hashlib.sha256(self.planned.numbers() + trials.fold.tobytes()).hexdigest()
        if stored:
            self._check_same(stored, digest)
        cells = {
            each["key"]: each | {"requested": 0} for each in (stored["cells"] if stored else ())
        }
        asked = {name: _baseline(name) for name in BASELINES} | self._cells()
        cells |= {
            key: entry | {"key": key, "requested": len(trials)} for key, (entry, _) in asked.items()
        }
        names, periods = _names(list(cells.values())), verification.task.model.sensor.periods
        jobs: list[Job] = []
        for row, (key, name) in enumerate(zip(cells, names, strict=True)):
            cells[key]["name"], given = name, (row, name, trials, periods, cells[key]["cost"])
            if key in BASELINES:
                jobs.append(BaselineJob(*given))
            elif key in asked:
                model, filter = asked[key][1]
                jobs.append(FilterJob(*given, verification.task.seed, model, filter, self.planned))
        coordinates = {
            "cell": ("cell", labels(names)),
            "twin": ("twin", np.arange(len(trials))),
            "trial": ("twin", labels(map(trials.name, range(len(trials))))),
            "test": (
                "test",
                labels(
                    [
                        f"withheld {trials.withhold or ''}".strip(),
                        *(f"lead {e:g}" for e in trials.leads),
                    ]
                ),
            ),
            "lead": ("test", np.append(0.0, trials.leads)),
            "platform": ("platform", labels(trials.targets.platforms)),
            "period": ("period", trials.periods),
            "sample": ("sample", np.arange(SAMPLES)),
        }
        attributes = provenance("verification") | {
            "name": verification.name,
            "config": verification.resolved(),
            "sources": sources_of(
                [*verification.task.plugins, *(e.plugin for e in verification.filters)]
            ),
            "data_digest": digest,
            "cells": list(cells.values()),
        }
        layout = Layout(1, coordinates, VARIABLES)
        notes = {
            e for each in verification.filters for e in each.build().notes(verification.task.model)
        }
        sizes = {job.row: layout.bytes_per_run({}) for job in jobs}
        return Design(layout, attributes, jobs, len(trials), sizes, sorted(notes))

    def _cells(self) -> dict[str, tuple[dict[str, Any], Any]]:
        """By a key that a later run finds again: each one's entry, and its model and filter."""
        verification, steps, found = self.verification, self.planned.steps, {}
        gap = max(round(steps[-1] / len(steps)), 1)
        for swept, model in zip(verification.settings, verification.models, strict=True):
            for spec in verification.filters:
                filter = spec.build()
                entry: dict[str, Any] = {
                    "label": spec.label,
                    "method": spec.plugin.name,
                    "options": spec.options,
                }
                entry |= {"swept": swept, "particles": filter.ensemble_size, "gap": gap}
                entry["cost"] = (
                    len(steps) * gap * rough_seconds(model.size, *filter.work(model, gap))
                )
                key = canonical([spec.plugin.name, spec.history.revision, spec.settings, swept])
                found[key] = entry, (verification.model.with_checked(swept), spec)
        return found

    def _check_same(self, stored: Mapping[str, Any], digest: str) -> None:
        """Only filters and swept values may come and go."""
        verification, before = self.verification, stored["config"]
        changes = changes_from(
            before, {"seed": verification.task.seed}, verification.model, verification.sweep
        )
        changes += ["the keys of [sweep]"] * (set(before["sweep"]) != set(verification.sweep))
        changes += changed_values("verify.", before["verify"], verification.options.model_dump())
        refuse_changes(changes or ["the data"] * (stored["data_digest"] != digest))


def _baseline(name: str) -> tuple[dict[str, Any], Any]:
    return {"label": name, "method": name, "swept": {}, "cost": 0.1}, None


def _names(cells: Sequence[Mapping[str, Any]]) -> list[str]:
    """With whatever tells a filter's cells apart."""
    own = cells[len(BASELINES) :]
    names = []
    for cell, series in zip(own, Grid.of(own).series, strict=True):
        counts = {each["particles"] for each in own if each["label"] == cell["label"]}
        told = {"particles": cell["particles"]} if len(counts) > 1 else {}
        names.append(
            " ".join([series, *(f"{k}={shown(e)}" for k, e in (told | cell["swept"]).items())])
        )
    return [*BASELINES, *names]
