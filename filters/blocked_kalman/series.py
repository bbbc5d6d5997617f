"""The Kalman filter and smoother over a whole series, in about √rows vectorised steps.

1. Each block is filtered from an unknown start x. That gives its end as a linear function of x with
   noise, and what its data say about x.
2. Those summaries are chained, which gives every block's true start.
3. Each block is filtered again, from there.

The ends from step 3 must meet the starts from step 2; else rounding has grown, and there is no
result. The smoother chains the summaries backwards, and then goes back through each block.
"""

from dataclasses import dataclass, field
from math import isqrt

import numpy as np

from implicitda.filters.alignment import Observed
from implicitda.filters.blocked_kalman.blocks import Blocks, gram, product, take_in, triangular
from implicitda.filters.blocked_kalman.system import System, deviations
from implicitda.filters.numerics.factors import triangle
from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.models.observing.whitening import LinearObservation

# In standard deviations, beside a share of the mean for its own rounding.
_MISMATCH, _ROUNDING = 1e-8, 1e-12


@dataclass(frozen=True, eq=False)
class _Summaries:
    """With x' = [x, 1], block j ends at `x' @ maps[j]` and its data misfit by `misfits[j] @ x'`."""

    maps: Array
    noises: Array
    misfits: Array


@dataclass(eq=False)
class _Pass:
    """For each row of a block. `links` say how a row's standard coordinates give those before."""

    forecasts: list[Array] = field(default_factory=list)
    means: list[Array] = field(default_factory=list)
    rows: list[Array] = field(default_factory=list)
    squares: list[Array] = field(default_factory=list)
    log_variances: list[Array] = field(default_factory=list)
    links: list[tuple[Array, Array, Array]] = field(default_factory=list)


def blocked_kalman(
    model: Model, observed: Observed, smooth: bool = False
) -> "BlockedKalman | None":
    """None if the model is not of a kind for this, or if the result could not be trusted."""
    if not System.can_hold(model, len(observed.steps)):
        return None
    with np.errstate(all="ignore"):
        try:
            found = BlockedKalman(model, observed, smooth)
        except np.linalg.LinAlgError:
            return None
        return found if found.is_sound else None


class BlockedKalman:
    """Its results have a row for each row of data."""

    def __init__(self, model: Model, observed: Observed, smooth: bool) -> None:
        self._model, self._observed = model, observed
        system = System.of(model, observed)
        self._blocks = blocks = Blocks(system, max(isqrt(len(system.kinds)), 1))
        self._summaries = _summarised(blocks, model.size)
        self._starts = _starts(model, self._summaries)
        self._pass = _filtered(blocks, *self._starts, smooth)
        self.counts = (~np.isnan(observed.values)).sum(axis=1)
        self.squares = blocks.joined(self._pass.squares)
        spreads = blocks.joined(self._pass.log_variances) + self.counts * np.log(2 * np.pi)
        self.log_likelihoods = system.log_scales - (self.squares + spreads) / 2

    @property
    def is_sound(self) -> bool:
        means, rows = self._starts
        ends, covariances = self._pass.means[-1], gram(self._pass.rows[-1])
        std = np.sqrt(np.einsum("iib->ib", covariances))
        allowed = _MISMATCH * std + _ROUNDING * np.abs(ends).max(axis=1, keepdims=True)
        apart = np.abs(covariances[..., :-1] - gram(rows[..., 1:]))
        return bool(
            np.isfinite(self.log_likelihoods.sum() + allowed.sum())
            and (np.abs(ends[:, :-1] - means[:, 1:]) <= allowed[:, :-1]).all()
            and (apart <= (allowed[:, None] * (std + allowed))[..., :-1]).all()
        )

    def filtered(self) -> tuple[Array, Array]:
        variances = [np.einsum("imb,imb->mb", each, each) for each in self._pass.rows]
        return self._moments(self._pass.means, variances)

    def innovations(self) -> tuple[Array, Array]:
        """Each value less its forecast, in their combined deviations; and `predicted_values`."""
        observe, joined, found = self._model.observe, self._blocks.joined, self._pass
        assert isinstance(observe, LinearObservation)
        values, errors = self._observed.values, deviations(self._model, self._observed)
        seen = observe.matrix @ joined(found.forecasts)
        if (is_left_out := np.isnan(values).T & (self.counts > 0)).any():
            after = np.concatenate([joined(found.means)[None], joined(found.rows)])
            seen = np.where(is_left_out, observe.matrix @ after, seen)
        means, variances = seen[0].T + observe.offset, np.einsum("ikt,ikt->tk", seen[1:], seen[1:])
        foreseen = np.stack(np.broadcast_arrays(means, np.sqrt(variances), errors.T), axis=1)
        return (values - means) / np.sqrt(variances + errors.T**2), foreseen

    def smoothed(self) -> tuple[Array, Array]:
        found = self._pass
        centre, root = _given_later(self._summaries, found.means[-1], found.rows[-1])
        means, variances = [], []
        for mean, rows, (shift, gain, rest) in zip(
            found.means[::-1], found.rows[::-1], found.links[::-1], strict=True
        ):
            means.append(mean + product(centre, rows)[0])
            spread = product(root, rows)
            variances.append(np.einsum("imb,imb->mb", spread, spread))
            centre = shift + product(centre, gain)
            root = triangular(np.concatenate([rest, product(root, gain)]), len(root))
        return self._moments(means[::-1], variances[::-1])

    def _moments(self, means: list[Array], variances: list[Array]) -> tuple[Array, Array]:
        joined = self._blocks.joined
        return joined(means).T.copy(), np.sqrt(joined(variances)).T.copy()


def _summarised(blocks: Blocks, size: int) -> _Summaries:
    maps: Array = np.repeat(np.eye(size + 1, size)[..., None], blocks.count, axis=2)
    rows: Array = np.zeros((0, size, blocks.count))
    misfits: list[Array] = [np.zeros((size + 1, blocks.count))] * (size + 1)
    for stage in blocks.stages():
        maps = product(maps, stage.transition)
        maps[-1] += stage.shift
        rows = triangular(np.concatenate([product(rows, stage.transition), stage.noise]), size)
        for operator, target in zip(stage.operators, stage.targets, strict=True):
            misfits.append(take_in(maps, rows, operator, target)[0])
    shortened = triangle(np.array(misfits).transpose(2, 0, 1))[:, :size]
    return _Summaries(maps.transpose(2, 0, 1), rows.transpose(2, 0, 1), shortened)


def _conditioned(mean: Array, rows: Array, misfits: Array) -> tuple[Array, Array]:
    """The mean and the rows of a, where `mean + a @ rows` has these misfits. Blocks come first."""
    slopes = misfits[..., :-1].mT
    left, values, right = np.linalg.svd(rows @ slopes)
    shrinking = 1 / np.hypot(1, values)[..., None]
    misfit = mean @ slopes + misfits[..., -1:].mT
    return -misfit @ right.mT @ (values[..., None] * shrinking**2 * left.mT), shrinking * left.mT


def _starts(model: Model, summaries: _Summaries) -> tuple[Array, Array]:
    size = model.size
    prior = model.prior.moments
    means = [prior.typical[None]]
    rows = [triangle(np.vstack([prior.rows.dense, np.zeros((size, size))]))]
    for index in range(len(summaries.maps) - 1):
        centre, root = _conditioned(means[-1], rows[-1], summaries.misfits[index])
        linear, shift = summaries.maps[index, :-1], summaries.maps[index, -1]
        means.append((means[-1] + centre @ rows[-1]) @ linear + shift)
        moved = np.vstack([root @ rows[-1] @ linear, summaries.noises[index]])
        rows.append(triangle(moved))
    return np.stack(means, axis=-1)[0], np.stack(rows, axis=-1)


def _filtered(blocks: Blocks, mean: Array, rows: Array, smooth: bool) -> _Pass:
    """To smooth, further columns follow the standard coordinates of the row before."""
    size, found = len(mean), _Pass()
    for stage in blocks.stages():
        joint = np.zeros((1 + size + len(stage.noise), size * (1 + smooth), blocks.count))
        joint[0, :size] = product(mean[None], stage.transition)[0] + stage.shift
        joint[1 : size + 1, :size] = product(rows, stage.transition)
        joint[size + 1 :, :size] = stage.noise
        if smooth:
            joint[1 : size + 1, size:] = np.eye(size)[..., None]
        means, rows = joint[:1].copy(), triangular(joint[1:], size)
        found.forecasts.append(np.concatenate([means[:, :size], rows[:, :size]]))
        square, log_variance = np.zeros((2, blocks.count))
        for operator, target in zip(stage.operators, stage.targets, strict=True):
            [residual], variance = take_in(means, rows, operator, target)
            square += residual * residual
            log_variance += np.log(variance)
        if smooth:
            found.links.append((means[:, size:], rows[:, size:], joint[1:, size:].copy()))
        mean, rows = means[0, :size], rows[:, :size]
        found.means.append(mean)
        found.rows.append(rows)
        found.squares.append(square)
        found.log_variances.append(log_variance)
    return found


def _given_later(summaries: _Summaries, means: Array, rows: Array) -> tuple[Array, Array]:
    """The mean and the rows of each block's last standard coordinates, given the later blocks."""
    count, size, _ = summaries.noises.shape
    later = np.zeros((count, size, size + 1))
    stacked = np.eye(3 * size, 2 * size + 1) * (np.arange(2 * size + 1) < size)
    for index in range(count - 1, 0, -1):
        slopes, middle = later[index, :, :-1], stacked[size : 2 * size]
        middle[:] = slopes @ np.vstack([summaries.noises[index], summaries.maps[index]]).T
        middle[:, -1] += later[index, :, -1]
        stacked[2 * size :, size:] = summaries.misfits[index]
        later[index - 1] = triangle(stacked)[size : 2 * size, size:]
    centre, root = _conditioned(means.T[:, None], rows.transpose(2, 0, 1), later)
    return centre.transpose(1, 2, 0), root.transpose(1, 2, 0)
