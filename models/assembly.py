"""From `Model`'s keywords to its parts, each checked on a few states near the initial mean."""

import os
from functools import partial
from itertools import accumulate
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.errors import require
from implicitda.models.fields import as_fields
from implicitda.models.geometry import as_geometry
from implicitda.models.observing.assembly import as_sensor
from implicitda.models.stepping.differences import Differences
from implicitda.models.stepping.dynamics import Dynamics
from implicitda.models.stepping.functions import Asking, adapt, probe_states
from implicitda.models.stepping.timeline import Timeline
from implicitda.models.uncertainty.noise import as_noise
from implicitda.models.uncertainty.prior import Prior, as_prior
from implicitda.models.uncertainty.rows import Rows

# What a new value for an argument makes void.
_VOIDS = {
    "noise_factor": ["noise_covariance"],
    "noise_covariance": ["noise_factor"],
    "initial_factor": ["initial_covariance", "initial_samples"],
    "initial_covariance": ["initial_factor", "initial_samples"],
    "initial_samples": ["initial_factor", "initial_covariance"],
    "step": ["tangent", "adjoint"],
    "observation": ["observation_jacobian", "observation_offset", "observation_indices"],
    "observation_indices": ["observation_jacobian", "observation_offset", "observation"],
}


def assemble(given: dict[str, Any]) -> dict[str, Any]:
    """A model's attributes, from its arguments."""
    time_step, threshold = given["time_step"], given["eigenvalue_threshold"]
    longest = time_step if given["longest_step"] is None else given["longest_step"]
    require(0 < time_step < np.inf, f"time_step must be positive, not {time_step}")
    require(longest >= time_step, f"longest_step must be at least time_step, not {longest}")
    require(0 <= threshold < 1, "eigenvalue_threshold must lie in [0, 1)")
    timeline = Timeline(float(time_step), given["inputs"])
    prior = as_prior(
        *(given[f"initial_{each}"] for each in ("mean", "factor", "covariance", "samples"))
    )
    mean, size, spread = prior.typical, prior.typical.size, prior.spread
    geometry = as_geometry(given["positions"], given["period"], given["distance"], size)
    probe = probe_states(mean, _typical_sizes(mean, spread))
    noise = as_noise(given["noise_factor"], given["noise_covariance"], threshold, probe, timeline)
    first_noise = noise.rows(mean[None], timeline.at(0))
    scale = _typical_sizes(mean, np.hypot(spread, first_noise.norms))
    probe = probe_states(mean, scale)

    step = adapt("step", given["step"], probe, given["batched"], timeline)
    require(
        step.width in (None, size), f"step returns {step.width} variables; initial_mean has {size}"
    )
    tangent, adjoint = (
        None if given[name] is None else Asking.of(given[name], 3)
        for name in ("tangent", "adjoint")
    )
    typical = partial(_typical_states, prior, first_noise, scale)
    sensor = as_sensor(given, probe, scale, typical, timeline, geometry)
    return _names(given, size) | {
        "size": size,
        "rank": first_noise.rank,
        "time_step": timeline.time_step,
        "longest_step": float(longest),
        "initial_mean": mean,
        "prior": prior,
        "geometry": geometry,
        "step": step,
        "observe": sensor.observe,
        "observation_size": sensor.size,
        "has_tangent": tangent is not None,
        "has_adjoint": adjoint is not None,
        "sensor": sensor,
        "data_files": _paths(given["data_files"]),
        "_given": given,
        "_timeline": timeline,
        "_dynamics": Dynamics(step, tangent, adjoint, Differences(step, scale, typical, True)),
        "_noise": noise,
        "_first_noise": first_noise,
    }


def voided_by(changes: dict[str, Any], given: dict[str, Any]) -> dict[str, None]:
    for name in changes:
        require(name in given, f"Model has no argument {name!r}")
    return {each: None for name in changes for each in _VOIDS.get(name, [])}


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


def _paths(files: Any) -> tuple[Path, ...]:
    listed = [files] if isinstance(files, str | PathLike) else list(files)
    require(all(isinstance(e, str | PathLike) for e in listed), "data_files must list paths")
    return tuple(Path(os.path.abspath(Path(each).expanduser())) for each in listed)


def _typical_states(prior: Prior, noise: Rows, scale: Array) -> Array:
    rng = np.random.default_rng(0)
    states = prior.sample(rng, 2) + noise.times(rng.standard_normal((2, noise.rank)))
    return states + 1e-3 * scale * rng.random(states.shape)


def _typical_sizes(mean: Array, spread: Array) -> Array:
    sizes = np.maximum(np.abs(mean), spread)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)
