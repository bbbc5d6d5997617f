"""From `Model`'s keywords to its parts, each checked on a few states near the initial mean."""

from itertools import accumulate
from typing import Any

import numpy as np

from implicitda.models.arrays import EIGENVALUE_THRESHOLD, Array, as_vector
from implicitda.models.dynamics import Dynamics
from implicitda.models.errors import require
from implicitda.models.fields import as_fields
from implicitda.models.functions import Asking, adapt, probe_states
from implicitda.models.noise import as_factor, as_noise
from implicitda.models.observing.assembly import as_sensor
from implicitda.models.timeline import Timeline


def assemble(given: dict[str, Any]) -> dict[str, Any]:
    """A model's attributes, from its arguments."""
    time_step, threshold = given["time_step"], given["eigenvalue_threshold"]
    longest = time_step if given["longest_step"] is None else given["longest_step"]
    require(0 < time_step < np.inf, f"time_step must be positive, not {time_step}")
    require(longest >= time_step, f"longest_step must be at least time_step, not {longest}")
    require(0 <= threshold < 1, "eigenvalue_threshold must lie in [0, 1)")
    timeline = Timeline(float(time_step), given["inputs"])
    mean = as_vector("initial_mean", given["initial_mean"])
    size = mean.size
    prior = as_factor(
        "initial", given["initial_factor"], given["initial_covariance"], size, EIGENVALUE_THRESHOLD
    )
    probe = probe_states(mean, _typical_sizes(mean, prior))
    noise = as_noise(given["noise_factor"], given["noise_covariance"], threshold, probe, timeline)
    rows = noise.rows(mean[None], timeline.at(0))
    first_factor = np.ascontiguousarray((rows[0] if noise.depends_on_state else rows).T)
    scale = _typical_sizes(mean, np.hstack([prior, first_factor]))
    probe = probe_states(mean, scale)

    step = adapt("step", given["step"], probe, given["batched"], timeline)
    returned = step.call(probe, timeline.at(0)._replace(rng=np.random.default_rng(0))).shape[1]
    require(returned == size, f"step returns {returned} variables; initial_mean has {size}")
    tangent, adjoint = (
        None if given[name] is None else Asking.of(given[name], 3)
        for name in ("tangent", "adjoint")
    )
    sensor = as_sensor(given, probe, scale, timeline)
    return _names(given, size) | {
        "size": size,
        "rank": first_factor.shape[1],
        "time_step": timeline.time_step,
        "longest_step": float(longest),
        "initial_mean": mean,
        "initial_factor": prior,
        "step": step,
        "observe": sensor.observe,
        "observation_size": sensor.size,
        "has_tangent": tangent is not None,
        "has_adjoint": adjoint is not None,
        "sensor": sensor,
        "_given": given,
        "_timeline": timeline,
        "_dynamics": Dynamics(step, tangent, adjoint, scale),
        "_noise": noise,
        "_first_factor": first_factor,
    }


def _names(given: dict[str, Any], size: int) -> dict[str, Any]:
    fields = as_fields(given["fields"], size)
    ends = accumulate(field.size for field in fields)
    slices = {
        field.name: slice(end - field.size, end) for field, end in zip(fields, ends, strict=True)
    }
    numbered = (f"{field.name}{i}" for field in fields for i in range(field.size))
    variables = tuple(numbered if given["variables"] is None else map(str, given["variables"]))
    require(
        len(variables) == len(set(variables)) == size,
        f"variables must be {size} different names, one for each state variable",
    )
    return {"fields": fields, "field_slices": slices, "variables": variables}


def _typical_sizes(mean: Array, factor: Array) -> Array:
    sizes = np.maximum(np.abs(mean), np.linalg.norm(factor, axis=1))
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)
