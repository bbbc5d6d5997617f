"""A twin experiment's truth and data.

Twin 7 has one truth for every filter, gap and station count, so comparisons are paired.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import InputError, printable, require
from implicitda.models.keeping import with_own_files
from implicitda.models.model import Model
from implicitda.models.parts import parameters_of, with_parameters
from implicitda.pipeline.batches.seeds import generator


class Truth(NamedTuple):
    """The true `state` at `step`, and the `values` seen. A truth that blew up has NaN for both."""

    step: int
    state: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Twin:
    """True `states` `(times, m)` and `data` `(times, k)` at `steps`."""

    steps: list[int]
    states: Array
    data: Array


def observation_steps(steps: int, gap: int) -> list[int]:
    """Where the gap does not divide the run, the last step is added, with all its data missing."""
    return [*range(gap, steps, gap), steps]


@dataclass(frozen=True, eq=False)
class World:
    """The `model` that makes the truth, as a filter's model sees it.

    It takes `substeps` for each of that one's steps, and has its `variables` at these places.
    `known` are the true values of parameters, where a study gives them.
    """

    model: Model
    substeps: int = 1
    variables: Indices | slice = field(default_factory=lambda: slice(None))
    known: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, truth: Model, model: Model) -> "World":
        substeps = round(model.time_step / truth.time_step)
        require(
            substeps and np.isclose(substeps * truth.time_step, model.time_step, 1e-9, 0),
            f"its time_step = {truth.time_step:g} must divide the model's, {model.time_step:g}",
        )
        require(
            truth.observation_size == model.observation_size,
            f"it observes {truth.observation_size} values, and the model {model.observation_size}; "
            "make them observe the same",
        )
        if truth.variables == model.variables:
            return cls(truth, substeps)
        places = {name: index for index, name in enumerate(truth.variables)}
        if lacking := next((each for each in model.variables if each not in places), None):
            raise InputError(
                f"it has no variable {printable(lacking)}, to score the model's by; give the two "
                "models the same names, by fields or variables"
            )
        return cls(truth, substeps, np.array([places[each] for each in model.variables]))

    def with_drawn_parameters(self, seed: int, twin: int) -> "World":
        """Like its first state, a twin's other parameters come from their prior."""
        if (prior := parameters_of(self.model)) is None:
            return self
        values = prior.sample(generator(seed, twin, "parameters"), 1)[0]
        known = dict(zip(prior.names, values.tolist(), strict=True)) | dict(self.known)
        values = np.array([known[each] for each in prior.names], np.float64)
        return replace(self, model=with_parameters(self.model, values), known=known)


def unfold_twin(world: World, seed: int, twin: int, steps: int, gap: int) -> Iterator[Truth]:
    """The start, which is not observed, and then each observation time as it is needed."""
    forcing, errors = generator(seed, twin, "truth"), generator(seed, twin, "observations")
    model, fine = with_own_files(world.with_drawn_parameters(seed, twin).model, 1), world.substeps
    state, start = model.sample_prior(forcing, 1), 0
    unseen = np.full(model.observation_size, np.nan)
    yield Truth(0, state[0, world.variables], unseen)
    for end in observation_steps(steps, gap):
        seen: Array | None = unseen
        with np.errstate(all="ignore"):
            for index in range(start * fine, end * fine) if np.isfinite(state).all() else ():
                state = model.noisy_step(state, index, forcing)
                # Drawn at every step, so that all gaps see the same error at the same time.
                normals = errors.standard_normal((model.observation_size,))
            if np.isfinite(state).all() and end % gap == 0:
                seen = model.sensor.simulate(state, model.timeline.at(end * fine), normals)
        if seen is None or not np.isfinite(state).all():
            state, seen = np.full_like(state, np.nan), unseen
        yield Truth(end, state[0, world.variables], seen)
        start = end


def simulate_twin(model: Model, seed: int, twin: int, steps: int, gap: int) -> Twin:
    _, *moments = unfold_twin(World(model), seed, twin, steps, gap)
    times, states, data = zip(*moments, strict=True)
    return Twin(list(times), np.array(states), np.array(data))
