"""The ensemble Kalman filter, without localisation."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from implicitda.filters.base import Filter, Whole
from implicitda.filters.belief import Belief, DivergenceError, Estimate
from implicitda.filters.kalman import gaussian_update
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.model import Model

# Past this the identity is lost to rounding beside the Gram matrix.
_CHOLESKY_LIMIT = 1e12


class EnKF(Filter):
    """`analysis` is by perturbed observations, or by the symmetric square root.

    After it, `inflation` multiplies the anomalies, and `rotate` mixes them by a random rotation
    that keeps their mean and covariance. A member that blows up is replaced by a copy of another.
    """

    particles: Annotated[Whole, Field(ge=2)] = 100
    analysis: Literal["perturbed", "square-root"] = "perturbed"
    inflation: float = Field(default=1.0, ge=1)
    rotate: bool = False

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.equally_weighted(model.sample_prior(rng, self.particles))

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        likelihood = window.likelihoods[0]
        members = window.free_run(belief.centres, 0, window.length, rng)
        residuals = likelihood.residual(members)
        sound = np.isfinite(np.vecdot(members, members) + np.vecdot(residuals, residuals))
        if not sound.any():
            raise DivergenceError("every member blew up")
        if not sound.all():
            rows = np.where(
                sound, np.arange(len(sound)), rng.choice(np.flatnonzero(sound), len(sound))
            )
            members, residuals = members[rows], residuals[rows]
        log_likelihood = likelihood.log_normaliser
        if likelihood.size:
            members, fit = self._analyse(members, residuals, rng)
            log_likelihood += fit
        beliefs = [Belief.equally_weighted(members)]
        return window.estimates(beliefs, log_likelihood, lost=int((~sound).sum()))

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        return self.particles * (1 + 1.5 / gap), 1 + 5 / gap

    def _analyse(
        self, members: Array, residuals: Array, rng: np.random.Generator
    ) -> tuple[Array, float]:
        scale = 1 / np.sqrt(len(members) - 1)
        mean, misfit = members.mean(axis=0), residuals.mean(axis=0)
        anomalies, spread = members - mean, residuals - misfit
        response = scale * spread
        if self.analysis == "square-root":
            best, curvature, fit = gaussian_update(misfit, response)
            shift = scale * best @ anomalies
            anomalies = curvature.root(anomalies.T[None])[0].T
        else:
            perturbations = rng.standard_normal(spread.shape)
            spread += perturbations - perturbations.mean(axis=0)
            increments, fit = _gain(np.vstack([misfit, spread]), response, anomalies)
            increments *= scale
            shift = increments[0]
            anomalies += increments[1:]
        if self.rotate:
            anomalies = _rotated(anomalies, rng)
        if self.inflation != 1:
            anomalies *= self.inflation
        anomalies += mean + shift
        return anomalies, fit


def _gain(misfits: Array, response: Array, anomalies: Array) -> tuple[Array, float]:
    """`-misfits (I + YᵀY)⁻¹ Yᵀ anomalies` for the response Y, and the first misfit's log density.

    The system is solved in the smaller of observation and ensemble space.
    """
    # scipy.linalg is slow to import, and most commands never get here.
    from scipy.linalg import cho_factor, cho_solve

    members, observed = response.shape
    if not np.vdot(response, response) < _CHOLESKY_LIMIT:
        _, curvature, fit = gaussian_update(misfits[0], response)
        scaled = misfits @ curvature.left[0].T / (1 + curvature.gains[0])
        return -scaled @ (curvature.rows[0] @ anomalies), fit
    gram = response.T @ response if observed < members else response @ response.T
    gram.flat[:: len(gram) + 1] += 1
    root = cho_factor(gram, lower=True, check_finite=False)
    if observed < members:
        weights = -cho_solve(root, response.T, check_finite=False)
    else:
        weights = -cho_solve(root, response, check_finite=False).T
    best = misfits[0] @ weights
    left = misfits[0] + best @ response
    fit = float(-np.log(np.diag(root[0])).sum() - (best @ best + left @ left) / 2)
    return np.linalg.multi_dot([misfits, weights, anomalies]), fit


def _rotated(anomalies: Array, rng: np.random.Generator) -> Array:
    """Anomalies with the same covariance and zero mean, in a uniformly random orientation."""
    count, size = anomalies.shape
    _, values, axes = np.linalg.svd(anomalies, full_matrices=False)
    rank = min(count - 1, size)
    normals = rng.standard_normal((count, rank))
    frame, triangle = np.linalg.qr(normals - normals.mean(axis=0))
    rotated: Array = frame * (np.sign(np.diag(triangle)) * values[:rank]) @ axes[:rank]
    return rotated
