"""The ensemble Kalman filter, without localisation."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from implicitda.filters.base import Whole
from implicitda.filters.belief import Belief, DivergenceError
from implicitda.filters.families.inflating import Analysis, Inflating
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.model import Model

# Past this the identity is lost to rounding beside the Gram matrix.
_CHOLESKY_LIMIT = 1e12


class EnKF(Inflating):
    """`analysis` is by perturbed observations, or by the symmetric square root.

    After it, `inflation` multiplies the anomalies, and `rotate` mixes them by a random rotation
    that keeps their mean and covariance. With `inflation="auto"` it tunes itself. A member that
    blows up is replaced by a copy of another.
    """

    _needs_gaussian_errors: ClassVar[bool] = True

    particles: Annotated[Whole, Field(ge=2)] = 100
    analysis: Literal["perturbed", "square-root"] = "perturbed"
    rotate: bool = False

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.equally_weighted(model.sample_prior(rng, self.particles))

    @property
    def sampling_bias(self) -> float:
        """A gain that is fitted to the members narrows them too much; more so if perturbed."""
        return (0.5 if self.analysis == "square-root" else 2) / (self.particles - 1)

    def analyse(
        self, window: Window, belief: Belief, is_linear: bool, rng: np.random.Generator
    ) -> Analysis:
        likelihood = window.likelihoods[0]
        members = window.free_run(belief.centres, 0, window.length, rng)
        residuals = likelihood.ensemble_residuals(members)
        sound = np.isfinite(np.vecdot(members, members) + np.vecdot(residuals, residuals))
        if not sound.any():
            raise DivergenceError("every member blew up")
        if not sound.all():
            rows = np.where(
                sound, np.arange(len(sound)), rng.choice(np.flatnonzero(sound), len(sound))
            )
            members, residuals = members[rows], residuals[rows]
        misfit = residuals.mean(axis=0)
        spread = residuals - misfit
        forecast = Forecast(misfit, 1 / np.sqrt(len(members) - 1) * spread)
        prior = posterior = Belief.equally_weighted(members)
        fit = square = 0.0
        if likelihood.size:
            inflation = self.fixed_inflation(window)
            members, fit, square = self._conditioned(members, forecast, spread, inflation, rng)
            posterior = Belief.equally_weighted(members)
        estimates = window.estimates(
            [posterior],
            likelihood.log_normaliser + fit,
            lost=int((~sound).sum()),
            innovations=forecast.innovations(window, square),
        )
        before = prior.std if self.is_self_tuning else posterior.std
        return Analysis(estimates, forecast, before / posterior.std)

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        return self.particles * (1 + 1.5 / gap), 1 + 5 / gap

    def _conditioned(
        self,
        members: Array,
        forecast: Forecast,
        spread: Array,
        inflation: float,
        rng: np.random.Generator,
    ) -> tuple[Array, float, float]:
        """The new members, the log likelihood less its normaliser, and the innovation's χ²."""
        scale = 1 / np.sqrt(len(members) - 1)
        mean = members.mean(axis=0)
        anomalies = members - mean
        if self.analysis == "square-root":
            found = forecast.conditioned
            fit, square = found.log_likelihood, found.square
            shift = scale * found.best @ anomalies
            anomalies = found.curvature.root(anomalies.T[None])[0].T
        else:
            perturbations = rng.standard_normal(spread.shape)
            spread += perturbations - perturbations.mean(axis=0)
            misfits = np.vstack([forecast.misfit, spread])
            increments, fit, square = _gain(misfits, forecast, anomalies)
            increments *= scale
            shift = increments[0]
            anomalies += increments[1:]
        if self.rotate:
            anomalies = _rotated(anomalies, rng)
        if inflation != 1:
            anomalies *= inflation
        anomalies += mean + shift
        return anomalies, fit, square


def _gain(misfits: Array, forecast: Forecast, anomalies: Array) -> tuple[Array, float, float]:
    """`-misfits (I + YᵀY)⁻¹ Yᵀ anomalies` for the response Y, with the log density and the χ².

    The system is solved in the smaller of observation and ensemble space.
    """
    # scipy.linalg is slow to import, and most commands never get here.
    from scipy.linalg import cho_factor, cho_solve

    response = forecast.response
    members, observed = response.shape
    if not np.vdot(response, response) < _CHOLESKY_LIMIT:
        found = forecast.conditioned
        curvature = found.curvature
        scaled = misfits @ curvature.left[0].T / (1 + curvature.gains[0])
        return -scaled @ (curvature.rows[0] @ anomalies), found.log_likelihood, found.square
    gram = response.T @ response if observed < members else response @ response.T
    gram.flat[:: len(gram) + 1] += 1
    root = cho_factor(gram, lower=True, check_finite=False)
    if observed < members:
        weights = -cho_solve(root, response.T, check_finite=False)
    else:
        weights = -cho_solve(root, response, check_finite=False).T
    best = misfits[0] @ weights
    left = misfits[0] + best @ response
    square = float(best @ best + left @ left)
    fit = float(-np.log(np.diag(root[0])).sum() - square / 2)
    return np.linalg.multi_dot([misfits, weights, anomalies]), fit, square


def _rotated(anomalies: Array, rng: np.random.Generator) -> Array:
    """Anomalies with the same covariance and zero mean, in a uniformly random orientation."""
    count, size = anomalies.shape
    _, values, axes = np.linalg.svd(anomalies, full_matrices=False)
    rank = min(count - 1, size)
    normals = rng.standard_normal((count, rank))
    frame, triangle = np.linalg.qr(normals - normals.mean(axis=0))
    rotated: Array = frame * (np.sign(np.diag(triangle)) * values[:rank]) @ axes[:rank]
    return rotated
