"""Sample impoverishment: variables of which resampling has left too few values."""

import numpy as np

from implicitda.filters.belief import Belief
from implicitda.models.arrays import Indices
from implicitda.models.model import Model
from implicitda.models.runs import noisy_run

_FEWEST_VALUES = 5
_PROBES, _PROBE_STEPS = 4, 20
# A variable whose start would have faded to this share by now has rightly lost its spread.
_FORGOTTEN = 1e-3


@np.errstate(all="ignore")
def dwindled_variables(model: Model, last: Belief, steps: int) -> Indices:
    """Those with few values among the particles after `steps`, no noise, and an uncertain start."""
    live = last.support
    distinct = 1 + np.count_nonzero(np.diff(np.sort(live.centres, axis=0), axis=0), axis=0)
    is_few = distinct < min(_FEWEST_VALUES, len(last.weights) / 2)
    if not (is_few.any() and steps):
        return np.zeros(0, dtype=np.intp)
    rng, count = np.random.default_rng(0), min(steps, _PROBE_STEPS)
    starts = model.sample_prior(rng, _PROBES)
    ends = noisy_run(model, starts.repeat(2, axis=0), range(count), rng)
    is_unforced = (ends[::2] == ends[1::2]).all(axis=0)
    left = (np.ptp(ends, axis=0) / np.ptp(starts, axis=0)) ** (steps / count)
    return np.flatnonzero(is_few & is_unforced & (left > _FORGOTTEN))
