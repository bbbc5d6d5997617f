"""A small linear model with its data, as arrays that have the rows of data on their last axis."""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.alignment import Observed
from implicitda.filters.numerics.factors import triangle
from implicitda.models.arrays import Array, Indices, Mask
from implicitda.models.model import Model
from implicitda.models.observing.whitening import LinearObservation
from implicitda.models.parts import along, has_unchanging_linear_steps

# Past these, BLAS on one time is quicker than numpy's loops across times.
_MOST_VARIABLES = 10
_MOST_VALUES = 16
_MOST_NUMBERS = 100_000_000


@dataclass(frozen=True, eq=False)
class System:
    """From row to row `x' = x @ transition + shift + w @ noise`, and `x' @ operator ≈ target`.

    Row t has the transition and noise number `kinds[t]`. Its operator `(k, m, rows)` and target are
    whitened, and zero where a value is missing. `log_scales` are the whitenings' log determinants.
    """

    transitions: Array
    noises: Array
    kinds: Indices
    shifts: Array
    operators: Array
    targets: Array
    log_scales: Array

    @staticmethod
    def can_hold(model: Model, rows: int) -> bool:
        sensor, size = model.sensor, model.size
        return (
            has_unchanging_linear_steps(model)
            and sensor.is_linear
            and sensor.is_gaussian
            and sensor.periods is None
            and isinstance(sensor.covariance, np.ndarray)
            and size <= _MOST_VARIABLES
            and sensor.size <= _MOST_VALUES
            and rows * size * (6 * size + 2 * sensor.size) <= _MOST_NUMBERS
        )

    @classmethod
    def of(cls, model: Model, observed: Observed) -> "System":
        gaps, kinds = np.unique(np.diff(observed.steps, prepend=0), return_inverse=True)
        size, usual = model.size, model.timeline.at(0).inputs
        usual = np.zeros(0) if usual is None else usual
        maps, noises = zip(*(_over(model, gap, len(usual)) for gap in gaps.tolist()), strict=True)
        table = np.stack(maps, axis=-1)
        if observed.inputs is None:
            shifts = np.einsum("i,img->mg", usual, table[size:])[:, kinds]
        else:
            held = np.vstack([observed.inputs[:1], observed.inputs[:-1]])
            shifts = np.einsum("ti,imt->mt", held, table[size:, :, kinds])
        noise = np.zeros((max(map(len, noises)), size, len(gaps)))
        for index, rows in enumerate(noises):
            noise[: len(rows), :, index] = rows
        return cls(table[:size], noise, kinds, shifts, *_whitened(model, observed))


def _over(model: Model, gap: float, inputs: int) -> tuple[Array, Array]:
    """The map of `gap` steps, with a row for each variable and input, and the rows of its noise."""
    size, count = model.size, round(gap)
    length = model.time_step
    if model.takes_any_step:
        count = int(gap > 0) and max(int(np.ceil(gap * length / model.longest_step - 1e-9)), 1)
        length *= gap / max(count, 1)
    whole: tuple[Array, Array] = np.eye(size + inputs), np.zeros((0, size + inputs))
    if count:
        times, joint = np.array([0.0, length]), np.eye(size + inputs)
        still = along(model, 0, times, np.zeros((2, inputs)) if inputs else None)
        joint[:size, :size] = still.advance(np.eye(size), 0)
        for row, unit in enumerate(np.eye(inputs), size):
            driven = along(model, 0, times, np.array([unit, unit]))
            joint[row, :size] = driven.advance(np.zeros((1, size)), 0)[0]
        noise = np.zeros((model.rank, size + inputs))
        noise[:, :size] = still.noise_rows(model.initial_mean[None], 0)
        whole = joint, noise
        for digit in f"{count:b}"[1:]:
            whole = _composed(whole, whole)
            whole = _composed(whole, (joint, noise)) if digit == "1" else whole
    return whole[0][:, :size], whole[1][:, :size]


def _composed(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    noise = np.vstack([first[1] @ second[0], second[1]])
    return first[0] @ second[0], triangle(noise) if len(noise) > noise.shape[1] else noise


def deviations(model: Model, observed: Observed) -> Array:
    """Of each value's error, `(k, rows)` or `(k, 1)`."""
    usual: Array = np.sqrt(np.diag(np.asarray(model.observation_covariance)))
    if observed.errors is None:
        return usual[:, None]
    return np.where(np.isnan(observed.errors), usual, observed.errors).T


def _whitened(model: Model, observed: Observed) -> tuple[Array, Array, Array]:
    observe, covariance = model.observe, np.asarray(model.observation_covariance)
    assert isinstance(observe, LinearObservation)
    present: Mask = ~np.isnan(observed.values.T)
    scales = present / deviations(model, observed)
    operators = observe.matrix[..., None] * scales[:, None]
    targets = np.where(present, observed.values.T - observe.offset[:, None], 0.0) * scales
    log_scales = np.log(scales, out=np.zeros_like(scales), where=present).sum(axis=0)
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    if np.tril(correlation, -1).any():
        codes = 2 ** np.arange(len(present)) @ present
        _, firsts, patterns = np.unique(codes, return_index=True, return_inverse=True)
        seen = present.T[firsts]
        kept = seen[:, None] & seen[..., None]
        roots = np.linalg.cholesky(np.where(kept, correlation, np.eye(len(present))))
        inverses = np.linalg.inv(roots).transpose(1, 2, 0)[..., patterns]
        operators = np.einsum("ijt,jmt->imt", inverses, operators)
        targets = np.einsum("ijt,jt->it", inverses, targets)
        log_scales -= np.log(roots.diagonal(0, 1, 2)).sum(axis=1)[patterns]
    return operators, targets, log_scales
