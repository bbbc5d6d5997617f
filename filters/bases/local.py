"""What the local ensemble filters share: their options, and one cycle around their analysis."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from implicitda.filters.base import Filter, Positive, Whole
from implicitda.filters.bases.self_tuning import Inflation
from implicitda.filters.belief import Belief, Estimate, Link
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.local.domains import Domains, Nearby
from implicitda.filters.local.segments import Segment
from implicitda.filters.local.weights import Problem, Residuals
from implicitda.filters.numerics.linearity import is_affine
from implicitda.filters.numerics.members import Rotation, sound_rows
from implicitda.filters.saveable import saveable
from implicitda.filters.tuning.advection import Travel
from implicitda.filters.tuning.local import FiniteSize, Localisation, Relaxation
from implicitda.filters.tuning.part import Choice, chosen
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.models.parts import observed_positions


@saveable
class LocalState(NamedTuple):
    """`relaxation` is that part's exponent, and `segments` lie within the lag."""

    relaxation: float
    is_linear: bool
    travel: Travel = Travel()
    segments: tuple[Segment, ...] = ()


class _Parts(NamedTuple):
    localisation: Localisation
    finite_size: FiniteSize | None
    relaxation: Relaxation | None


@dataclass(frozen=True, eq=False)
class Prediction:
    """One window's forecast: `members` `(N, m)` at its end, from its `segment`."""

    window: Window
    domains: Domains
    segment: Segment
    members: Array
    residuals: Residuals
    forecast: Forecast
    state: LocalState
    lost: int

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

    `inflations` are each domain's λ. The segments in `state` are those whose fields follow.
    """

    fields: Array
    inflations: list[Array]
    state: LocalState
    iterations: int = 0


class LocalEnsemble(Filter):
    """`radius` is the taper's half-width, in the model's positions; without one it is global."""

    smooths = True
    _needs_gaussian_errors: ClassVar[bool] = True

    particles: Annotated[Whole, Field(ge=2)] = 30
    radius: Positive | None = None
    inflation: Inflation = "auto"
    rotate: bool = True
    localisation: Choice[Localisation] = None
    finite_size: Choice[FiniteSize] = None
    relaxation: Choice[Relaxation] = None

    @model_validator(mode="after")
    def _has_one_radius(self) -> Self:
        if self.radius and self.localisation and self.localisation.radius:
            raise ValueError("give radius by itself or under localisation, not both")
        return self

    @cached_property
    def _parts(self) -> _Parts:
        part, is_auto = self.localisation or Localisation(), self.inflation == "auto"
        radius = None if self.localisation is False else part.radius or self.radius
        return _Parts(
            part.model_copy(update={"radius": radius}),
            chosen(self.finite_size, FiniteSize, is_auto),
            chosen(self.relaxation, Relaxation, is_auto),
        )

    @property
    def _radius(self) -> float | None:
        return self._parts.localisation.radius

    @abstractmethod
    def _forecast(
        self, window: Window, members: Array, rng: np.random.Generator
    ) -> tuple[Segment, Array]:
        """The window's segment, and the members at its end."""

    @abstractmethod
    def _analyse(self, prediction: Prediction) -> Outcome: ...

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        return Belief.equally_weighted(model.sample_prior(rng, self.particles))

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        _, finite_size, relaxation = self._parts
        prediction = self._predicted(window, belief, rng)
        if not window.observed:
            return self._unobserved(prediction, belief)
        outcome = self._analyse(prediction)
        fields, state, forecast = outcome.fields, outcome.state, prediction.forecast
        rotation = Rotation(np.eye(self.particles), rng)
        if self.rotate:
            rotation = Rotation.drawn(self.particles, rng, None if self._radius else fields)
        links = self._links(window, belief, fields, rotation.matrix)
        fields -= (means := fields.mean(axis=2, keepdims=True))
        factors: Array | float = 1.0 if self.inflation == "auto" else self.inflation
        if relaxation and not state.is_linear:
            factors *= relaxation.factors(
                state.relaxation, forecast, prediction.members, fields[:, 0]
            )
            state = state._replace(relaxation=relaxation.learn(state.relaxation, forecast))
        fields = rotation.applied(fields)
        fields *= np.reshape(factors, (-1, 1, 1))
        fields += means
        state = state._replace(segments=Segment.filled(state.segments, fields[:, 1:]))
        inflations = np.concatenate(outcome.inflations)
        [estimate] = window.estimates(
            [Belief(fields[:, 0].T.copy(), belief.weights, carried=state)],
            window.log_normaliser + self._log_likelihood(forecast),
            outcome.iterations,
            prediction.lost,
            innovations=forecast.innovations(window),
            links=links,
            inflation=float(np.sqrt(inflations).mean() * np.mean(factors)),
        )
        is_at_limit = finite_size is not None and inflations.max() >= 0.99 * finite_size.largest
        return [replace(estimate, restarted=bool(is_at_limit))]

    def _predicted(self, window: Window, belief: Belief, rng: np.random.Generator) -> Prediction:
        """Members that blow up are replaced by others."""
        model, likelihood, state = window.model, window.likelihoods[0], self._state(window, belief)
        segment, members = self._forecast(window, belief.centres, rng)
        residuals = likelihood.ensemble_residuals(members)
        usual = max(belief.centres.max(), -belief.centres.min(), model.sensor.state_scale.max())
        rows, lost = sound_rows(members, residuals, rng, np.inf if model.draws_own_noise else usual)
        if lost:
            segment, members, residuals = segment.of_members(rows), members[rows], residuals[rows]
            state = state._replace(segments=())
        found = Residuals.of(residuals, likelihood.present)
        present = slice(None) if likelihood.present.all() else likelihood.present
        forecast = Forecast(found.misfit[present], found.response[present].T, self.particles)
        width = self._parts.localisation.width
        domains = Domains.of(model.size, model.geometry, self._radius, width)
        return Prediction(window, domains, segment, members, found, forecast, state, lost)

    def _unobserved(self, prediction: Prediction, belief: Belief) -> list[Estimate]:
        window, members = prediction.window, prediction.members
        fields = np.stack([members.T, prediction.segment.members.T], axis=1)
        return window.estimates(
            [Belief(members, belief.weights, carried=prediction.state._replace(segments=()))],
            0.0,
            lost=prediction.lost,
            innovations=prediction.forecast.innovations(window),
            links=self._links(window, belief, fields, np.eye(self.particles)),
        )

    def _state(self, window: Window, belief: Belief) -> LocalState:
        state, relaxation = belief.carried, self._parts.relaxation
        if not isinstance(state, LocalState):
            state = LocalState((relaxation or Relaxation()).first, not self._radius)
        if state.is_linear:
            # Draws of its own leave the filter's random numbers alone.
            rng = np.random.default_rng(window.start)
            return state._replace(is_linear=bool(relaxation) and is_affine(window, belief, rng))
        return state

    def _posed(self, problem: Problem, state: LocalState) -> tuple[Problem, Array]:
        """The problem to solve, and each domain's λ."""
        _, finite_size, relaxation = self._parts
        if finite_size is None:
            return problem, np.ones(len(problem.gains))
        return finite_size.apply(
            problem, relaxation.confidence(state.relaxation) if relaxation else 1
        )

    def check_fits(self, model: Model) -> None:
        super().check_fits(model)
        if self._radius is not None:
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
        return [] if self._radius else self._advice_without_localisation(model)

    def _log_likelihood(self, forecast: Forecast) -> float:
        """A local filter has no joint forecast, so each value counts by its own."""
        if self._radius is None:
            return forecast.conditioned.log_likelihood
        spread = forecast.variances
        return -float((np.log1p(spread) + forecast.misfit**2 / (1 + spread)).sum()) / 2

    def _links(
        self, window: Window, before: Belief, fields: Array, rotation: Array | None
    ) -> list[Link] | None:
        if not window.wants_links:
            return None
        link = Link.of_members(fields[:, 1].T - before.mean, fields[:, 0].T.copy())
        return [replace(link, radius=self._radius, rotation=rotation) if self._radius else link]
