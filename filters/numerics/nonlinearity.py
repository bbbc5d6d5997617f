"""How far a window's model is from linear, measured by running it.

A Gaussian that is carried by derivatives misses what the model does at second order: a shift of
the mean, and variance in directions that may have none. That is why such filters need inflation
when the model is perfect. Here those terms are measured, so that they need no tuning.
"""

import numpy as np

from implicitda.filters.belief import Belief
from implicitda.filters.numerics.cost import Cost
from implicitda.filters.numerics.curvature import Curvature
from implicitda.filters.numerics.factors import deviations
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.parts import step_differences
from implicitda.models.stepping.differences import Differences

_AFFINE_PROBES = 3
# Between these two, the model's own rounding is measured, and may explain a bend.
_ROUNDING, _MOST_ROUNDING, _ROUNDING_MARGIN = 1e-10, 1e-3, 100.0
# Of a variable's usual size. A spread that has collapsed would make any model look linear.
_SMALLEST_PROBE = 0.01
_FEW_PAIRS, _MOST_PAIRS = 10, 32
_MOST_FREE_PAIRS = 128
# Four standard errors of the deviation of that many pairs.
_FREE_MARGIN = 1.25
_BLOWN_UP = 10.0
_FORECAST_PROBES = 12
_SLOPE_STEP = 0.05


def is_affine(window: Window, belief: Belief, rng: np.random.Generator) -> bool:
    """Whether the window's steps and observations keep three points on a line, but for rounding."""
    model, mean, share = window.model, belief.mean, -0.6
    if model.draws_own_noise or not window.is_gaussian:
        return False
    reach = np.maximum(belief.std, _SMALLEST_PROBE * (model.sensor.state_scale + np.abs(mean)))
    shifts = reach * rng.standard_normal((_AFFINE_PROBES, model.size))
    states = np.vstack([mean, mean + shifts, mean + share * shifts])

    def is_straight(values: Array, *differences: Differences) -> bool:
        ahead, behind = np.split(values[1:] - values[0], 2)
        # A value in which larger ones cancel holds nothing but their rounding.
        sizes = np.abs(values).max(axis=0)
        sizes = np.maximum(sizes, 1e-4 * sizes.max(initial=0))
        bend = np.abs(behind - share * ahead)
        if (bend <= _ROUNDING * sizes).all() or not (bend <= _MOST_ROUNDING * sizes).all():
            return bool((bend <= _ROUNDING * sizes).all())
        error = sum(each.rounding.error for each in differences) * np.sqrt(window.length + 1)
        return bool((bend <= _ROUNDING_MARGIN * error * sizes).all())

    now, stepping = 0, step_differences(model)
    for offset, likelihood in zip(window.offsets, window.likelihoods, strict=True):
        for index in range(window.start + now, window.start + offset):
            if model.noise_depends_on_state:
                normals = np.tile(rng.standard_normal(model.rank), (len(states), 1))
                if np.ptp(model.noise_at(states, index).times(normals), 0).any():
                    return False
            states = model.advance(states, index)
        now = offset
        moment = model.timeline.at(window.start + offset)
        if not is_straight(states, stepping):
            return False
        if not (
            likelihood.is_linear
            or is_straight(model.sensor.exact(states, moment), stepping, model.sensor.differences)
        ):
            return False
    return True


def frame(count: int, size: int, rng: np.random.Generator) -> Array:
    """At most `count` random orthonormal rows. Times `sqrt(size)` they pass for normal draws."""
    return np.linalg.qr(rng.standard_normal((size, min(count, size)))).Q.T


def second_order_correction(
    cost: Cost,
    unknowns: Array,
    curvature: Curvature,
    derivatives: tuple[Array, list[Array]],
    rng: np.random.Generator,
    is_free: bool,
    is_slight: bool,
) -> tuple[Array, list[Array]]:
    """Carry `N(unknowns, H⁻¹)` to the observation times, with its terms of second order.

    Pairs of opposite draws are run through the model. What the `derivatives` miss of a draw would
    also have changed its residuals, so a Newton step takes back the part that the data forbid.
    The rest is new variance where a pair has it in common, and else corrects the derivative.
    A forecast that `is_free` of any data takes the draws' own spread, which levels off where the
    derivative's would grow for ever. Fewer pairs do where all this `is_slight`.
    Returns the centres `(times, n, m)`, and the rows `(n, any, m)` for each time.
    """
    (count, size), (jacobian, sensitivities) = unknowns.shape, derivatives
    most = _FEW_PAIRS if is_slight else _MOST_PAIRS
    axes = frame(_MOST_FREE_PAIRS if is_free else most, size, rng)
    shifts = curvature.root(np.broadcast_to(np.sqrt(size) * axes, (count, *axes.shape)))
    shifts = np.concatenate([shifts, -shifts], axis=1)
    states, residuals = cost.outcomes(unknowns[:, None] + np.pad(shifts, ((0, 0), (1, 0), (0, 0))))
    unforeseen = residuals[:, 1:] - residuals[:, :1] - shifts @ jacobian.mT
    if not cost.window.is_gaussian:  # such residuals only stand for a quadratic at one point
        unforeseen[:] = 0.0
    # Where the data would not allow a draw at all, the expansion says little, and counts for less.
    strain = np.maximum(*np.split(np.vecdot(unforeseen, unforeseen), 2, axis=1))
    trust = 1 / (1 + strain / max(cost.window.observed, 1))
    foreseen = shifts - curvature.regress(unforeseen)
    centres, rows = states[:, :, 0].copy(), []
    for centre, moved, sensitivity in zip(centres, states[:, :, 1:], sensitivities, strict=True):
        spread = curvature.root_of_rows(sensitivity)
        ahead, behind = np.split(moved - centre[:, None] - foreseen @ sensitivity, 2, axis=1)
        usual = np.abs(centre) + cost.model.sensor.state_scale + deviations(spread)
        # A draw that blows up says nothing about the others.
        is_sound = (np.abs(ahead) + np.abs(behind) < _BLOWN_UP * usual[:, None]).all(axis=2)
        pairs = trust[..., None] / 2 * np.array([ahead + behind, ahead - behind])
        even, odd = np.where(is_sound[..., None] & np.isfinite(pairs), pairs, 0.0)
        shift = even.mean(axis=1)
        centre += shift
        counted = np.ones(count) if is_free else _noise_like(axes @ spread)
        share = np.sqrt(counted / len(axes))[:, None, None]
        spread += axes.T @ odd / np.sqrt(size)
        if is_free and len(axes) < size:
            drawn = _FREE_MARGIN * np.sqrt(size / len(axes)) * np.linalg.norm(axes @ spread, axis=1)
            spread *= np.fmin(drawn / np.linalg.norm(spread, axis=1), 1.0)[:, None]
        rows.append(np.concatenate([spread, share * (even - shift[:, None])], axis=1))
    return centres, rows


def _noise_like(rows: Array) -> Array:
    """How often the variance of second order counts: `2 (1 - 1/n)²` for n directions in effect.

    Products of many variables act as noise, and as they last from one window to the next, they
    count for more than once. The square of a single variable is no new uncertainty at all: later
    data that narrow the variable remove it too.
    """
    spread = np.linalg.norm(rows, axis=1, keepdims=True)
    scaled = rows / np.where(spread > 0, spread, 1.0)
    gram = scaled @ scaled.mT
    total = np.maximum(np.einsum("nii->n", gram), 1.0)
    return np.asarray(2 * (1 - np.einsum("nij,nij->n", gram, gram) / total**2) ** 2)


def missed_by_a_line(cost: Cost, rng: np.random.Generator) -> Array:
    """For each problem, the share of the forecast's variance that its derivative misses.

    It is the sum of that share in the last state, and in the residuals with their errors.
    """
    count, size = len(cost.starts), cost.model.size
    axes = np.sqrt(cost.size) * frame(_FORECAST_PROBES, cost.size, rng)
    draws = np.vstack([axes, -axes])[:_FORECAST_PROBES]
    points = np.vstack([np.zeros(cost.size), draws, _SLOPE_STEP * draws])
    states, residuals = cost.outcomes(np.broadcast_to(points, (count, *points.shape)))
    outcomes = np.concatenate([states[-1], residuals], axis=2)
    whole, short = np.split(outcomes[:, 1:] - outcomes[:, :1], 2, axis=1)
    variance, missed = (whole**2).mean(axis=1), ((whole - short / _SLOPE_STEP) ** 2).mean(axis=1)
    in_state = missed[:, :size].sum(axis=1) / np.maximum(variance[:, :size].sum(axis=1), 1e-300)
    in_residuals = missed[:, size:].sum(axis=1) / (1 + variance[:, size:].sum(axis=1))
    return np.asarray(in_state + in_residuals)
