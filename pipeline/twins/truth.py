"""A twin experiment's truth and data.

Twin 7 has one truth for every filter, gap and station count, so comparisons are paired.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.model import Model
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


def unfold_twin(model: Model, seed: int, twin: int, steps: int, gap: int) -> Iterator[Truth]:
    """The start, which is not observed, and then each observation time as it is needed."""
    forcing, errors = generator(seed, twin, "truth"), generator(seed, twin, "observations")
    state, start, unseen = (
        model.sample_prior(forcing, 1),
        0,
        np.full(model.observation_size, np.nan),
    )
    yield Truth(0, state[0], unseen)
    for end in observation_steps(steps, gap):
        seen: Array | None = unseen
        with np.errstate(all="ignore"):
            for index in range(start, end) if np.isfinite(state).all() else ():
                state = model.noisy_step(state, index, forcing)
                # Drawn at every step, so that all gaps see the same error at the same time.
                normals = errors.standard_normal((model.observation_size,))
            if np.isfinite(state).all() and end % gap == 0:
                seen = model.sensor.simulate(state, model.timeline.at(end), normals)
        if seen is None or not np.isfinite(state).all():
            state, seen = np.full_like(state, np.nan), unseen
        yield Truth(end, state[0], seen)
        start = end


def simulate_twin(model: Model, seed: int, twin: int, steps: int, gap: int) -> Twin:
    _, *moments = unfold_twin(model, seed, twin, steps, gap)
    times, states, data = zip(*moments, strict=True)
    return Twin(list(times), np.array(states), np.array(data))
