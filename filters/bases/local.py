"""What the local ensemble filters share: their options, the forecast, and the inflation.

With `inflation = "auto"` two things act. In each domain and window the prior is widened as far as
the innovations and the ensemble's size ask, by `local.weights`. And each variable takes back a
share of what the data narrowed it by. That share follows the innovations over the whole state, and
makes up for errors that the model does not state. Where they ask for less than none, the first
widening is weakened instead.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from implicitda.filters.base import Filter, Positive, Whole
from implicitda.filters.bases.inflating import Inflation
from implicitda.filters.belief import Belief, Estimate, Link
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.local.advection import Advection
from implicitda.filters.local.domains import Domains, Nearby
from implicitda.filters.local.segments import Segment
from implicitda.filters.local.weights import LARGEST_INFLATION, Problem, Residuals
from implicitda.filters.numerics.members import Rotation, sound_rows
from implicitda.filters.numerics.nonlinearity import is_affine
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.models.parts import observed_positions

_FIRST_RELAXATION, _LEAST_RELAXATION, _MOST_RELAXATION = 0.05, -0.3, 1.2
_SAFE_RELAXATION = 0.5
# Below zero, it trusts the ensemble as if that had exp(-this x relaxation) times the members.
_CONFIDENCE = 4.0
# Too little spread does more harm than too much, so the slope is raised by an allowance.
_LEARNING, _ALLOWANCE = 0.01, 0.03
# No innovation counts for more than this many times its variance.
_WILD = 16.0


@dataclass(frozen=True, eq=False)
class Learnt:
    """The spread goes as `(before / after) ** relaxation`. `segments` lie within the lag."""

    relaxation: float = _FIRST_RELAXATION
    is_linear: bool = True
    advection: Advection = Advection()  # noqa: RUF009
    segments: tuple[Segment, ...] = ()

    def share(self, forecast: Forecast) -> float:
        """The relaxation to use now. A high one on too wide a forecast would feed on itself."""
        is_wide = forecast.variances.sum() > forecast.misfit @ forecast.misfit
        return (
            0.0 if self.is_linear else min(self.relaxation, _SAFE_RELAXATION if is_wide else np.inf)
        )

    def after(self, forecast: Forecast) -> "Learnt":
        """A step up the innovations' likelihood, in the logarithm of the forecast's variance."""
        spread = forecast.variances
        shares = spread / (1 + spread)
        information = shares @ shares / 2
        slope = shares @ (np.minimum(forecast.misfit**2 / (1 + spread), _WILD) - 1) / 2
        slope = min(slope, information + 3 * np.sqrt(information)) + _ALLOWANCE * information
        # It moves faster when high, so that a bad spell is soon forgotten.
        rate = _LEARNING * (1 + 8 * max(self.relaxation, 0))
        relaxation = self.relaxation + rate * slope / (1 + information / 2)
        return replace(
            self, relaxation=float(np.clip(relaxation, _LEAST_RELAXATION, _MOST_RELAXATION))
        )


@dataclass(frozen=True, eq=False)
class Cycle:
    """One window's forecast: `members` `(N, m)` at its end, from its `segment`."""

    window: Window
    domains: Domains
    segment: Segment
    members: Array
    residuals: Residuals
    learnt: Learnt

    @property
    def places(self) -> Array:
        return observed_positions(self.window.model, self.window.start + self.window.length)

    def nearby(self, shift: Array | float = 0.0) -> list[Nearby] | list[None]:
        if self.domains.radius is None:
            return [None]
        places, present = self.places, self.window.likelihoods[0].present
        require(
            not present[len(places) :].any() and len(places) <= len(present),
            f"observation_positions has {len(places)} rows after step {self.segment.start}; "
            "give one for each value",
        )
        return self.domains.near(places, shift)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`fields` `(m, any, N)` has the members at the window's end, then those at its start.

    `inflations` are each part's λ.
    """

    fields: Array
    inflations: list[Array]
    iterations: int = 0


class LocalEnsemble(Filter):
    """`radius` is the taper's half-width, in the model's positions; without one it is global."""

    _smooths: ClassVar[bool] = True
    _needs_gaussian_errors: ClassVar[bool] = True

    particles: Annotated[Whole, Field(ge=2)] = 30
    radius: Positive | None = None
    inflation: Inflation = "auto"

    @abstractmethod
    def _forecast(
        self, window: Window, members: Array, rng: np.random.Generator
    ) -> tuple[Segment, Array]:
        """The window's segment, and the members at its end."""

    @abstractmethod
    def _analyse(self, cycle: Cycle) -> tuple[Outcome, Learnt]:
        """The segments that it hands on are those whose fields follow the first in the outcome."""

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.equally_weighted(model.sample_prior(rng, self.particles))

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        model, likelihood = window.model, window.likelihoods[0]
        learnt = self._learnt(window, belief)
        segment, members = self._forecast(window, belief.centres, rng)
        residuals = likelihood.ensemble_residuals(members)
        usual = max(belief.centres.max(), -belief.centres.min(), model.sensor.state_scale.max())
        rows, lost = sound_rows(members, residuals, rng, np.inf if model.draws_own_noise else usual)
        if lost:
            segment, members, residuals = segment.of_members(rows), members[rows], residuals[rows]
            learnt = replace(learnt, segments=())
        found = Residuals.of(residuals, likelihood.present)
        present = slice(None) if likelihood.present.all() else likelihood.present
        forecast = Forecast(found.misfit[present], found.response[present].T, self.particles)
        if likelihood.size:
            domains = Domains.of(model.size, model.geometry, self.radius)
            cycle = Cycle(window, domains, segment, members, found, learnt)
            estimate = self._concluded(cycle, belief, forecast, rng)
        else:
            after = replace(Belief.equally_weighted(members), carried=replace(learnt, segments=()))
            estimate = Estimate(window.start + window.length, after)
            if window.wants_links:
                link = self._link(segment.members - belief.mean, members, np.eye(self.particles))
                estimate = replace(estimate, link=link)
        return [replace(estimate, lost=lost, innovation=forecast.innovations(window)[0])]

    def _posed(self, problem: Problem, learnt: Learnt) -> tuple[Problem, Array]:
        """The problem to solve, and each domain's λ."""
        if self.inflation != "auto":
            return problem, np.ones(len(problem.gains))
        inflation = problem.finite_size_inflation(np.exp(-_CONFIDENCE * min(learnt.relaxation, 0)))
        return problem.tempered(inflation), inflation

    def check_fits(self, model: Model) -> None:
        super().check_fits(model)
        if self.radius is not None:
            require(
                model.geometry is not None,
                "radius needs to know where the variables are; give Model positions, or leave "
                "radius out",
            )
            require(
                model.sensor.positions is not None,
                "radius needs to know where the observations are; give Model observation_positions",
            )

    def _advice(self, model: Model) -> list[str]:
        return [] if self.radius else self._advice_without_localisation(model)

    def _learnt(self, window: Window, belief: Belief) -> Learnt:
        learnt = belief.carried if isinstance(belief.carried, Learnt) else Learnt()
        if learnt.is_linear:
            # Draws of its own leave the filter's random numbers alone.
            rng, is_tried = (
                np.random.default_rng(window.start),
                self.inflation == "auto" and not self.radius,
            )
            return replace(learnt, is_linear=is_tried and is_affine(window, belief, rng))
        return learnt

    def _concluded(
        self, cycle: Cycle, belief: Belief, forecast: Forecast, rng: np.random.Generator
    ) -> Estimate:
        outcome, learnt = self._analyse(cycle)
        fields, window = outcome.fields, cycle.window
        means = fields.mean(axis=2, keepdims=True)
        rotation = Rotation.drawn(self.particles, rng, None if self.radius else fields)
        link = None
        if window.wants_links:
            link = self._link(fields[:, 1].T - belief.mean, fields[:, 0].T.copy(), rotation.matrix)
        fields -= means
        factors = self._factors(cycle, fields[:, 0], learnt.share(forecast))
        fields = rotation.applied(fields)
        fields *= factors[:, None, None]
        fields += means
        if not learnt.is_linear:
            learnt = learnt.after(forecast)
        learnt = replace(learnt, segments=Segment.filled(learnt.segments, fields[:, 1:]))
        inflations = np.concatenate(outcome.inflations)
        return Estimate(
            window.start + window.length,
            replace(Belief.equally_weighted(fields[:, 0].T.copy()), carried=learnt),
            window.log_normaliser + self._log_likelihood(forecast),
            outcome.iterations,
            inflation=float(np.sqrt(inflations).mean() * factors.mean()),
            restarted=bool(inflations.max() >= 0.99 * LARGEST_INFLATION),
            link=link,
        )

    def _factors(self, cycle: Cycle, anomalies: Array, relaxation: float) -> Array:
        """By which each variable's spread is multiplied after the analysis."""
        if self.inflation != "auto" or relaxation <= 0:
            return np.full(len(anomalies), 1.0 if self.inflation == "auto" else self.inflation)
        before, after = cycle.members.var(axis=0), np.vecdot(anomalies, anomalies) / self.particles
        ratios = np.divide(before, after, out=np.ones(len(after)), where=after > 0)
        return np.asarray(np.maximum(ratios, 1.0) ** (relaxation / 2))

    def _log_likelihood(self, forecast: Forecast) -> float:
        """A local filter has no joint forecast, so each value counts by its own."""
        if self.radius is None:
            return forecast.conditioned.log_likelihood
        spread = forecast.variances
        return -float((np.log1p(spread) + forecast.misfit**2 / (1 + spread)).sum()) / 2

    def _link(self, earlier: Array, later: Array, rotation: Array | None) -> Link:
        link = Link.of_members(earlier, later)
        return replace(link, radius=self.radius, rotation=rotation) if self.radius else link
