"""From `Model`'s keywords to its parts, each checked on a few states near the initial mean."""

import os
from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, as_vector
from implicitda.models.errors import InputError, printable, require
from implicitda.models.fields import as_fields
from implicitda.models.geometry import as_geometry
from implicitda.models.grid_geometry import is_grid
from implicitda.models.observing.assembly import as_sensor
from implicitda.models.stepping.differences import Differences
from implicitda.models.stepping.dynamics import Dynamics
from implicitda.models.stepping.functions import Asking, Batched, adapt, probe_states
from implicitda.models.stepping.timeline import Timeline
from implicitda.models.uncertainty.bounds import Bounds, as_bounds
from implicitda.models.uncertainty.noise import as_noise
from implicitda.models.uncertainty.parameters import as_parameters
from implicitda.models.uncertainty.prior import Prior, Samples, as_prior
from implicitda.models.uncertainty.rows import Rows

# What a new value for an argument makes void.
_VOIDS = {
    "noise_factor": ["noise_covariance"],
    "noise_covariance": ["noise_factor"],
    "initial_factor": ["initial_covariance", "initial_samples"],
    "initial_covariance": ["initial_factor", "initial_samples"],
    "initial_samples": ["initial_factor", "initial_covariance"],
    "step": ["tangent", "adjoint"],
    "grid": ["fields", "positions", "period", "distance"],
    "observation": ["observation_jacobian", "observation_offset", "observation_indices"],
    "observation_indices": ["observation_jacobian", "observation_offset", "observation"],
}


# The functions of the states, with the number of arguments that each must take.
_LEADING = {"step": 2, "tangent": 3, "adjoint": 3, "noise_factor": 1, "noise_covariance": 1}
_LEADING |= {"observation": 2, "observation_jacobian": 2, "observation_log_density": 3}


def assemble(arguments: dict[str, Any]) -> dict[str, Any]:
    """A model's attributes."""
    parameters = as_parameters(arguments["parameters"])
    given: dict[str, Any] = arguments | _asking_for_parameters(arguments, parameters is not None)
    given |= _from_grid(given)
    time_step, threshold = given["time_step"], given["eigenvalue_threshold"]
    longest = time_step if given["longest_step"] is None else given["longest_step"]
    require(0 < time_step < np.inf, f"time_step must be positive, not {time_step}")
    require(longest >= time_step, f"longest_step must be at least time_step, not {longest}")
    require(0 <= threshold < 1, "eigenvalue_threshold must lie in [0, 1)")
    usual = parameters.named(parameters.mean) if parameters else None
    timeline = Timeline(float(time_step), given["inputs"], parameters=usual)
    prior = as_prior(
        *(given[f"initial_{each}"] for each in ("mean", "factor", "covariance", "samples"))
    )
    mean, size, spread = prior.typical, prior.typical.size, prior.spread
    geometry = as_geometry(given["positions"], given["period"], given["distance"], size)
    if given["grid"] is not None:
        geometry = given["grid"]._geometry
        cells = len(geometry.positions)
        require(size == cells, f"the prior has {size:,} variables, and the grid {cells:,} cells")
    names = _names(given, size)
    bounds = as_bounds(given["bounds"], names["field_slices"], names["variables"])
    if bounds:
        _check_prior(prior, bounds, names["variables"])
    inside = bounds.reflected if bounds else np.asarray
    probe = inside(probe_states(mean, _typical_sizes(mean, spread)))
    noise = as_noise(given["noise_factor"], given["noise_covariance"], threshold, probe, timeline)
    first_noise = noise.rows(mean[None], timeline.at(0))
    scale = _typical_sizes(mean, np.hypot(spread, first_noise.norms))
    probe = inside(probe_states(mean, scale))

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
    return names | {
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
        "_given": arguments,
        "_parameters": parameters,
        "_bounds": bounds,
        "_timeline": timeline,
        "_dynamics": Dynamics(step, tangent, adjoint, Differences(step, scale, typical, True)),
        "_noise": noise,
        "_first_noise": first_noise,
    }


def _from_grid(given: dict[str, Any]) -> dict[str, Any]:
    """Its fields, and a prior that may be given as datasets. By default the mean is its own."""
    if (grid := given["grid"]) is None:
        return {}
    require(is_grid(grid), "grid must be a Grid, as implicitda.pipeline.Grid(dataset) makes one")
    for name in _VOIDS["grid"]:
        require(given[name] is None, f"a grid takes the place of {name}; leave that out")
    geometry, names = grid._geometry, ("initial_mean", "initial_samples")
    mean, samples = (grid.pack(e) if hasattr(e, "dims") else e for e in map(given.get, names))
    if mean is None and (samples is None or callable(samples)):
        mean = grid._state
    if mean is not None:
        mean = as_vector("initial_mean", mean, len(geometry.positions))
    fields = dict(zip(geometry.names, np.bincount(geometry.field), strict=True))
    return {"fields": fields, "initial_mean": mean, "initial_samples": samples}


def _asking_for_parameters(given: dict[str, Any], has_some: bool) -> dict[str, Asking]:
    """In a model that has some, an argument `parameters` gets them even if it has a default."""
    offered = "parameters" * has_some
    for name in ("observation_covariance", "observation_indices", "observation_positions"):
        require(
            not callable(given[name])
            or "parameters" not in Asking.of(given[name], 1, offered).wants,
            f"{name} is the same for all states, so it cannot take parameters. For the size of "
            'the errors, give the filter learn = ["observation_error"], or use fit',
        )
    if not has_some:
        return {}
    functions = {
        name: Asking.of(each, leading, offered)
        for name, leading in _LEADING.items()
        if isinstance(each := given[name], Asking) or (callable(each) and type(each) is not Batched)
    }
    built = [each.asking for each in map(given.get, _LEADING) if isinstance(each, Batched)]
    require(
        any("parameters" in each.wants for each in [*functions.values(), *built]),
        "no function of this model takes the parameters; write step(states, time, parameters)",
    )
    return functions


def _check_prior(prior: Prior, bounds: Bounds, variables: Sequence[str]) -> None:
    is_given = isinstance(prior, Samples)
    states = prior.states if isinstance(prior, Samples) else prior.typical[None]
    if (is_outside := bounds.is_outside(states).any(axis=0)).any():
        raise InputError(
            f"{'initial_samples' if is_given else 'initial_mean'} is outside the bounds in "
            f"{printable(variables[int(is_outside.argmax())])}; move it or the bounds"
        )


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
