"""What our own code asks of a model's parts, and copies with one of them exchanged.

These are functions so that they stay out of `Model`'s public members, which can never change.
"""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from implicitda.models.arrays import MOST_DENSE_NUMBERS, Array
from implicitda.models.external.command import Command
from implicitda.models.model import Model
from implicitda.models.observing.sensor import Sensor
from implicitda.models.records import changed
from implicitda.models.stepping.differences import Differences
from implicitda.models.stepping.dynamics import Unchanging
from implicitda.models.stepping.executor import Executor
from implicitda.models.stepping.fused import Fused
from implicitda.models.uncertainty.bounds import Bounds
from implicitda.models.uncertainty.noise import Constant
from implicitda.models.uncertainty.parameters import Parameters
from implicitda.models.uncertainty.prior import Gaussian, Samples
from implicitda.models.uncertainty.rows import DenseRows


def fused_steps(model: Model) -> Fused | None:
    """What takes many steps at once, if the step is such a one and the noise suits it."""
    if (fused := model._dynamics.fused) is None or type(model) is not Model:
        return None
    if model._parameters or model._bounds:
        return None
    if isinstance(model._noise, Constant):
        suits = fused.is_compiled or model.timeline.times is None
        return fused if suits and isinstance(model._first_noise, DenseRows) else None
    noise = model._given["noise_factor"]
    return fused if Fused.owning(getattr(noise, "function", None)) is fused else None


def fused_noise(model: Model, index: int) -> Array:
    """What that step is given as `noise`, for steps as long as this one."""
    if isinstance(model._noise, Constant):
        return model.noise_rows(model.initial_mean[None], index)
    wants, dt = model._given["noise_factor"].wants, model.timeline.at(index).dt
    return np.array(1.0 if "dt" in wants else np.sqrt(dt / model.time_step))


def takes_differences(model: Model) -> bool:
    return not model.has_tangent and type(model) is Model


def advance_with_tangent(
    model: Model, states: Array, index: int, directions: Array
) -> tuple[Array, Array]:
    """Where the tangent is by differences, both come from one call of the step."""
    if not (directions.size and takes_differences(model)):
        return model.advance(states, index), model.tangent(states, index, directions)
    moment, stepped = model._timeline.at(index), np.empty(states.shape)
    step, differences = model.step.at(moment), model._dynamics.differences
    return stepped, differences(step, states, moment.time, directions, stepped)


def step_differences(model: Model) -> Differences:
    return model._dynamics.differences


def runs_a_program(model: Model) -> bool:
    return isinstance(model.step.asking.function, Command)


def has_constant_noise(model: Model) -> bool:
    return isinstance(model._noise, Constant) and model.timeline.times is None


def has_unchanging_linear_steps(model: Model) -> bool:
    """Whether two steps of one length are known to be the same linear map, with its noise."""
    return (
        type(model) is Model
        and Unchanging.owns(model.step.asking.function)
        and (isinstance(model._noise, Constant) or Unchanging.owns(model._given["noise_factor"]))
        and not callable(model.timeline.inputs)
    )


def is_too_large_to_be_dense(model: Model) -> bool:
    """A large model that has neither positions nor sparse parts was given dense, or thin."""
    parts = [model._first_noise, *([model.prior.rows] if isinstance(model.prior, Gaussian) else [])]
    rank = max((each.rank for each in parts if not isinstance(each, DenseRows)), default=0)
    return model.size * (model.size if model.geometry else rank) > MOST_DENSE_NUMBERS


def observed_positions(model: Model, index: int) -> Array:
    """`(k, dimensions)` at step `index`; fewer rows, if fewer values are observed then."""
    places, moment = model.sensor.positions, model.timeline.at(index)
    assert model.geometry is not None
    assert places is not None
    if isinstance(places, np.ndarray):
        return places
    name = f"observation_positions at time {moment.time:g}"
    return model.geometry.as_positions(name, places.at(moment)(moment.time))


def ordered_members(model: Model, rng: np.random.Generator, count: int) -> Array:
    """Draws from the prior. An ensemble that was given as the prior keeps its order."""
    if isinstance(model.prior, Samples) and len(model.prior.states) == count:
        return model.prior.states.copy()
    draw: Callable[..., Array] = getattr(model.prior, "ordered", model.sample_prior)
    return draw(rng, count)


def parameters_of(model: Model) -> Parameters | None:
    return model._parameters


def bounds_of(model: Model) -> Bounds | None:
    return model._bounds


def grid_of(model: Model) -> Any:
    """A `pipeline.Grid`, or None."""
    return model._given.get("grid")


def given_step(model: Model) -> object:
    return model._given["step"]


def stated_variance(model: Model) -> float | None:
    """Of the points that have no error of their own."""
    variance = model._given["observation_covariance"]
    return float(variance) if isinstance(variance, Real) else None


def with_sensor(model: Model, sensor: Sensor) -> Model:
    return changed(model, sensor=sensor, observe=sensor.observe, observation_size=sensor.size)


def own_size(model: Model) -> int:
    """Less the variables that an augmentation added."""
    return model.size - model._augmented


def with_error_scales(model: Model, scales: Array) -> Model:
    return changed(model, sensor=changed(model.sensor, error_scales=scales, _whitenings={}))


def with_parameters(model: Model, values: Array) -> Model:
    """For a run that knows them, as a twin's truth does."""
    assert model._parameters is not None
    timeline = replace(model.timeline, parameters=model._parameters.named(values))
    return changed(model, _timeline=timeline)


def along(model: Model, first: int, times: Array | None, inputs: Array | None) -> Model:
    """With a row of `times` and of `inputs` for each step from `first` on."""
    return changed(model, _timeline=changed(model.timeline, first=first, times=times, held=inputs))


def spread_over(model: Model, executor: Executor) -> Model:
    """With its steps done by `executor`."""
    step = replace(model.step, executor=executor)
    differences = replace(model._dynamics.differences, function=step)
    dynamics = replace(model._dynamics, step=step, differences=differences)
    return changed(model, step=step, _dynamics=dynamics)


def unaware_of(model: Model, truth: Array) -> Model:
    """With a prior that cannot draw that very state."""
    return changed(model, prior=model.prior.without(truth))
