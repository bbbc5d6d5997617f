"""A twin experiment's truth and data.

Twin 7 has one truth for every filter, gap and station count, so comparisons are paired.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.pipeline.batches.seeds import generator


@dataclass(frozen=True, eq=False)
class Twin:
    """True `states` `(times, m)` and `data` `(times, k)` at `steps`.

    Where the gap does not divide the run, the last step is added, with all its data missing.
    """

    steps: list[int]
    states: Array
    data: Array


def simulate_twin(model: Model, seed: int, twin: int, steps: int, gap: int) -> Twin:
    forcing, errors = generator(seed, twin, "truth"), generator(seed, twin, "observations")
    times = [*range(gap, steps, gap), steps]
    states = np.full((len(times), model.size), np.nan)
    data = np.full((len(times), model.observation_size), np.nan)
    state, start = model.sample_prior(forcing, 1), 0
    with np.errstate(all="ignore"):
        for row, end in enumerate(times):
            for index in range(start, end):
                state = model.noisy_step(state, index, forcing)
                # Drawn at every step, so that all gaps see the same error at the same time.
                normals = errors.standard_normal((model.observation_size,))
            if not np.isfinite(state).all():
                break
            if end % gap == 0:
                if (seen := model.sensor.simulate(state, model.timeline.at(end), normals)) is None:
                    break
                data[row] = seen
            states[row], start = state[0], end
    return Twin(times, states, data)
