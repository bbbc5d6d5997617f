"""The ensemble Kalman filter, without localisation."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, model_validator

from implicitda.filters.base import Whole
from implicitda.filters.bases.options import explained
from implicitda.filters.bases.self_tuning import SelfTuning
from implicitda.filters.belief import Belief, Link
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.learning.options import Learning
from implicitda.filters.local.domains import Domains
from implicitda.filters.local.ledger import beyond_chance
from implicitda.filters.numerics.members import rotated, sound_rows
from implicitda.filters.tuning.cycle import Analysis
from implicitda.filters.window import Window, observed_run, of_seen
from implicitda.models.arrays import Array
from implicitda.models.keeping import copy_members, keeps_members
from implicitda.models.model import Model

# Past this the identity is lost to rounding beside the Gram matrix.
_CHOLESKY_LIMIT = 1e12

_Move = Callable[[Array], tuple[Array, Array]]
"""The analysis, for any variables that the members carry: `members -> (mean, anomalies)`."""


@explained
class EnKF(Learning, SelfTuning):
    """The ensemble Kalman filter, with no localisation.

    It only runs the model, and assumes a near-Gaussian forecast. A member that blows up is replaced
    by a copy of another. With `learn`, its `inflation` is "auto" unless you set it.
    """

    _needs_error_scales: ClassVar[bool] = True
    _is_asynchronous: ClassVar[bool] = True
    _runs_members: ClassVar[bool] = True

    particles: Annotated[Whole, Field(ge=2)] = 100
    analysis: Literal["perturbed", "square-root"] = "perturbed"
    rotate: bool = False

    @model_validator(mode="before")
    @classmethod
    def _follow_learn(cls, given: Any) -> Any:
        """Or sampling error would soon leave a learnt bias with no spread."""
        learns = isinstance(given, Mapping) and given.get("learn")
        return {"inflation": "auto", **given} if learns else given

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.equally_weighted(model.sample_prior(rng, self.particles))

    def _sampling_bias(self) -> float:
        """A gain that is fitted to the members narrows them too much; more so if perturbed."""
        return (0.5 if self.analysis == "square-root" else 2) / (self.particles - 1)

    def _analyse(
        self, window: Window, belief: Belief, is_linear: bool, rng: np.random.Generator
    ) -> Analysis:
        likelihood, starts = of_seen(window), belief.centres
        members, seen = observed_run(window, starts, partial(window.free_run, rng=rng))
        residuals = likelihood.surprise(seen)
        rows, lost = sound_rows(members, residuals, window.model.sensor.is_linear, rng)
        if lost:
            copy_members(window.model, rows)
            starts, members, seen, residuals = (e[rows] for e in (starts, members, seen, residuals))
        untamed = None
        if not likelihood.is_gaussian:
            untamed = Forecast.of_members(residuals)
            likelihood = likelihood.as_gaussian(seen)
            residuals = likelihood.ensemble_residuals(seen)
        misfit = residuals.mean(axis=0)
        spread = residuals - misfit
        forecast = Forecast(misfit, 1 / np.sqrt(len(members) - 1) * spread)
        judged = untamed or forecast
        prior = posterior = Belief.equally_weighted(members)
        if self.learn:
            whole = Domains.of(members.shape[1], None, None)
            judged.is_informed = partial(beyond_chance, members, forecast.response.T, whole, [None])
        if self.learn or window.model.sensor.scattered:
            judged.mean, judged.seen = prior.mean, seen
        fit, square, inflation = 0.0, 0.0, self._fixed_inflation(window)
        pair = [starts - belief.mean, members] if window.wants_links else []
        if likelihood.size:
            move, fit, square = self._conditioning(forecast, spread, rng)
            pair = [np.add(*move(each)) for each in pair]
            mean, anomalies = move(members)
            judged.analysed = move(seen)[0] if window.model.sensor.scattered else None
            if self.rotate and not keeps_members(window.model):
                anomalies = rotated(anomalies, rng)
            if inflation != 1:
                anomalies *= inflation
            anomalies += mean
            posterior = Belief.equally_weighted(anomalies)
        estimates = window.estimates(
            [posterior],
            likelihood.log_normaliser + fit,
            lost=lost,
            innovations=judged.innovations(window, square),
            links=[Link.of_members(*pair)] if pair else None,
            inflation=inflation,
        )
        return Analysis(estimates, forecast, lambda: prior.std / posterior.std)

    def _advice(self, model: Model) -> list[str]:
        return self._advice_without_localisation(model)

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        return self.particles * (1 + 1.5 / gap), 1 + 5 / gap

    def _conditioning(
        self, forecast: Forecast, spread: Array, rng: np.random.Generator
    ) -> tuple[_Move, float, float]:
        """The analysis, the log likelihood less its normaliser, and the innovation's χ²."""
        scale = 1 / np.sqrt(len(spread) - 1)
        if self.analysis == "square-root":
            found = forecast.conditioned

            def by_the_root(members: Array) -> tuple[Array, Array]:
                mean = members.mean(axis=0)
                anomalies = members - mean
                shift = scale * found.best @ anomalies
                return mean + shift, found.narrowed(anomalies)

            return by_the_root, found.log_likelihood, found.square
        perturbations = rng.standard_normal(spread.shape)
        spread += perturbations - perturbations.mean(axis=0)
        gain, fit, square = _gain(np.vstack([forecast.misfit, spread]), forecast)

        def by_perturbations(members: Array) -> tuple[Array, Array]:
            mean = members.mean(axis=0)
            anomalies = members - mean
            increments = gain(anomalies)
            increments *= scale
            anomalies += increments[1:]
            return mean + increments[0], anomalies

        return by_perturbations, fit, square


def _gain(misfits: Array, forecast: Forecast) -> tuple[Callable[[Array], Array], float, float]:
    """The product with `-misfits (I + YᵀY)⁻¹ Yᵀ` for the response Y, the log density and the χ².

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
        return lambda rows: -scaled @ (curvature.rows[0] @ rows), found.log_likelihood, found.square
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
    return lambda rows: np.linalg.multi_dot([misfits, weights, rows]), fit, square
