"""A twin study laid out for its store: coordinates, constants, and a job for each cell."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.models.model import Model
from implicitda.models.parts import parameters_of
from implicitda.pipeline.batches.planning import Design, default_twins_per_chunk
from implicitda.pipeline.batches.seeds import generator
from implicitda.pipeline.config.values import canonical
from implicitda.pipeline.store.folder import provenance
from implicitda.pipeline.store.layout import Layout, labels, map_coordinates
from implicitda.pipeline.store.runs import Store
from implicitda.pipeline.twins.continuation import continuation
from implicitda.pipeline.twins.job import TwinJob
from implicitda.pipeline.twins.labels import Grid, shown
from implicitda.pipeline.twins.scorer import DECILES
from implicitda.pipeline.twins.study import Study
from implicitda.pipeline.twins.variables import (
    HISTOGRAM_BINS,
    PARAMETERS,
    VARIABLES,
    learnt_variables,
)

_KEPT_TWINS = 3
_PRIOR_SAMPLES = 10
_NOISE_STEPS = 100
_CHUNK_NUMBERS = 2_000_000


def design_study(study: Study, store: Store | None) -> Design:
    stored = store.attributes if store else None
    continued = continuation(study, store)
    entries = continued.attributes["cells"]
    grid, steps = Grid.of(entries), study.protocol.steps
    # States are stored on the variables of the first cell's model.
    first_cell = {key: each for key, each in entries[0]["swept"].items() if each is not None}
    model = study.setting.swept(first_cell).model.build()
    if stored is None:
        fitting = max(1, _CHUNK_NUMBERS // (steps * len(model.fields)))
        per_chunk = study.twins_per_chunk or min(default_twins_per_chunk(study.twins), fitting)
        twins = study.twins
    else:
        per_chunk, twins = stored["twins_per_chunk"], max(stored["twins"], study.twins)
    kept = min(_KEPT_TWINS, per_chunk)

    counted = {
        "twin": range(twins),
        "kept_twin": range(kept),
        "step": range(1, steps + 1),
        "noise_step": range(1, min(steps, _NOISE_STEPS, 1 + _CHUNK_NUMBERS // model.size) + 1),
        "sample": range(_PRIOR_SAMPLES),
        "decile": range(DECILES),
        "bin": range(HISTOGRAM_BINS),
        "edge": range(HISTOGRAM_BINS + 1),
    }
    coordinates = {
        "cell": ("cell", labels(map(grid.name, range(len(grid.series))))),
        **{name: ("cell", _column(values)) for name, values in grid.columns.items()},
        **{name: (name, np.array(values, dtype=np.int64)) for name, values in counted.items()},
        **_state_coordinates(model),
    }
    rng = generator(study.protocol.seed, "portrait")
    increments = rng.standard_normal((len(counted["noise_step"]), model.rank))
    constants = {
        "initial_mean": model.initial_mean,
        "initial_samples": model.sample_prior(rng, _PRIOR_SAMPLES),
        "noise_path": model.add_noise(np.zeros(model.size), increments.cumsum(axis=0)),
    }
    variables = VARIABLES | learnt_variables(entries)
    if prior := parameters_of(model):
        coordinates["parameter"], variables = (
            ("parameter", labels(prior.names)),
            variables | PARAMETERS,
        )
    layout = Layout(per_chunk, coordinates, variables, constants)

    settings = {canonical(cell.swept): study.setting.swept(cell.swept) for cell in study.cells}
    state = hash(model.variables)
    jobs = [
        TwinJob(
            row,
            grid.name(row),
            cell.seconds,
            study.protocol,
            settings[canonical(cell.swept)],
            cell.filter,
            cell.gap,
            kept * (cell.state == state),
        )
        for row, cell in continued.cells.items()
    ]
    sizes = {job.row: layout.bytes_per_run({"step": steps // job.gap}) for job in jobs}
    filters = {canonical([job.filter.label, job.filter.options]): job.filter for job in jobs}
    notes = sorted({note for each in filters.values() for note in each.build().notes(model)})
    if study.twins_per_chunk not in (None, per_chunk):
        notes.append(
            f"Note: this folder keeps its twins_per_chunk = {per_chunk}, which its files are cut "
            f"by. For {study.twins_per_chunk}, choose another --out."
        )
    attributes, notes = provenance("study") | continued.attributes, continued.notes + notes
    design = Design(layout, attributes, jobs, study.twins, sizes, notes, continued.closed)
    return replace(design, time_limit=study.time_limit)


def _state_coordinates(model: Model) -> dict[str, tuple[str, NDArray[Any]]]:
    return {
        "field": ("field", labels(model.field_slices)),
        "axis": ("field", labels(field.axis for field in model.fields)),
        "state": ("state", labels(model.variables)),
        "position": ("state", np.hstack([field.coordinates for field in model.fields])),
        **{name: ("state", values) for name, values in map_coordinates(model).items()},
        "state_field": (
            "state",
            labels(field.name for field in model.fields for _ in range(field.size)),
        ),
    }


def _column(values: list[Any]) -> NDArray[Any]:
    """Numbers stay numbers, with NaN where a filter lacks the option; the rest becomes text."""
    kinds = set(map(type, values))
    if kinds == {bool} or (kinds == {int} and max(map(abs, values)) < 2**63):
        return np.array(values)
    if kinds <= {int, float, type(None)}:
        return np.array(values, dtype=np.float64)
    return labels("" if value is None else shown(value) for value in values)
