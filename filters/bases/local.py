"""What the local ensemble filters share: their options, and one cycle around their analysis."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from implicitda.filters.base import Positive, Whole
from implicitda.filters.bases.prediction import LocalState, Outcome, Prediction
from implicitda.filters.bases.probing import Probing
from implicitda.filters.bases.reaches import (
    KindOptions,
    check_kinds,
    known_keys,
    reach_of_each,
    reaches,
)
from implicitda.filters.bases.self_tuning import Edition, Inflation
from implicitda.filters.bases.spreading import Spreading
from implicitda.filters.belief import Belief, Estimate, Innovation, Link
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.learning.options import Learning
from implicitda.filters.local.domains import Domains, Nearby
from implicitda.filters.local.gridded import ENDLESS, Reach, domains_of
from implicitda.filters.local.placeless import directions_of
from implicitda.filters.local.segments import Segment
from implicitda.filters.local.weights import Problem, Residuals
from implicitda.filters.numerics.linearity import is_affine
from implicitda.filters.numerics.members import sound_rows
from implicitda.filters.tuning.local import FiniteSize, Localisation, Radius, Relaxation
from implicitda.filters.tuning.part import Choice, chosen
from implicitda.filters.tuning.radius import Ladder
from implicitda.filters.window import Window, observed_run, of_seen
from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import require
from implicitda.models.grid_geometry import GridGeometry
from implicitda.models.keeping import copy_members, keeps_members
from implicitda.models.model import Model
from implicitda.models.observing.scattered import Kinds
from implicitda.models.observing.whitening import LinearObservation
from implicitda.models.parts import observed_positions, ordered_members, own_size, parameters_of


class _Parts(NamedTuple):
    localisation: Localisation
    finite_size: FiniteSize | None
    relaxation: Relaxation | None


class LocalEnsemble(Learning):
    """`radius` is the taper's half-width, in the model's positions; without one it is global."""

    smooths = True
    _needs_error_scales: ClassVar[bool] = True
    _is_asynchronous: ClassVar[bool] = True
    _runs_members: ClassVar[bool] = True

    particles: Annotated[Whole, Field(ge=2)] = 30
    radius: Radius = None
    vertical_radius: Positive | None = None
    kinds: Annotated[dict[str, KindOptions] | None, BeforeValidator(known_keys)] = None
    inflation: Inflation = "auto"
    rotate: bool | Literal["auto"] = "auto"
    localisation: Choice[Localisation] = None
    finite_size: Choice[FiniteSize] = None
    relaxation: Choice[Relaxation] = None
    edition: Edition = 2

    @model_validator(mode="after")
    def _has_one_radius(self) -> Self:
        if self.radius and self.localisation and self.localisation.radius:
            raise ValueError("give radius by itself or under localisation, not both")
        return self

    @cached_property
    def _parts(self) -> _Parts:
        part, is_auto = self.localisation or Localisation(), self.inflation == "auto"
        radius = part.radius or self.radius or (ENDLESS if self._needs_a_grid else None)
        radius = None if self.localisation is False else radius
        relaxation = chosen(self.relaxation, Relaxation, is_auto)
        return _Parts(
            part.model_copy(update={"radius": radius}),
            chosen(self.finite_size, FiniteSize, is_auto),
            relaxation and relaxation.beside(self._asked),
        )

    @property
    def _radius(self) -> float | Literal["auto"] | None:
        return self._parts.localisation.radius

    @property
    def _spreading(self) -> Spreading:
        fixed = 1.0 if self.inflation == "auto" else self.inflation
        relaxation, is_local = self._parts.relaxation, bool(self._radius)
        return Spreading(relaxation, fixed, self.rotate, is_local, keeps_ledger=self.edition > 1)

    @property
    def _needs_a_grid(self) -> bool:
        return bool(self.vertical_radius or self.kinds)

    def _forecast(
        self, window: Window, members: Array, rng: np.random.Generator
    ) -> tuple[Segment, Array, Array]:
        """The window's segment, and its `observed_run`."""
        run = partial(window.free_run, rng=rng)
        return Segment.of(window, members), *observed_run(window, members, run)

    @abstractmethod
    def _analyse(self, prediction: Prediction) -> Outcome: ...

    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        draw = ordered_members if self.edition > 1 else type(model).sample_prior
        return Belief.equally_weighted(draw(model, rng, self.particles))

    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        prediction, judged, lost = self._predicted(window, belief, rng)
        innovations = judged.innovations(window)
        if not window.observed:
            return self._unobserved(prediction, belief, innovations, lost)
        (outcome, first), forecast = self._in_two_stages(prediction), prediction.forecast
        if (scattered := window.model.sensor.scattered) and scattered.is_asynchronous:
            centres = prediction.domains.blended(outcome.centres)[scattered.nearest] + first
            judged.analysed = moved_mean(judged.seen, centres)
        fields, links = outcome.fields, self._links(prediction, belief, outcome.fields)
        spreading = self._spreading
        if keeps_members(window.model):  # a mixture of members would not fit their hidden states
            spreading = replace(spreading, rotate=False)
        exponent, following = spreading.exponents(outcome.state, forecast)
        state, factor, rotation = spreading.apply(prediction, exponent, outcome, rng)
        state = state._replace(relaxation=following)
        if links and self._radius and rotation is not None:
            links = [replace(links[0], rotation=rotation)]
        inflations, finite_size = np.concatenate(outcome.inflations), self._parts.finite_size
        [estimate] = window.estimates(
            [Belief(fields[:, 0].T.copy(), belief.weights, carried=state)],
            prediction.window.log_normaliser + self._log_likelihood(forecast),
            outcome.iterations,
            lost,
            innovations=innovations,
            links=links,
            inflation=float(np.sqrt(inflations).mean() * factor),
        )
        is_at_limit = finite_size is not None and inflations.max() >= 0.99 * finite_size.largest
        return [replace(estimate, restarted=bool(is_at_limit), learnt=self._learnt(state))]

    def _predicted(
        self, window: Window, belief: Belief, rng: np.random.Generator
    ) -> tuple[Prediction, Forecast, int]:
        """With Gaussian errors in its window. Members that blow up are replaced, and counted."""
        model, likelihood, state = window.model, of_seen(window), self._state(window, belief)
        segment, members, seen = self._forecast(window, belief.centres, rng)
        residuals, sensor = likelihood.surprise(seen), model.sensor
        usual = max(belief.centres.max(), -belief.centres.min(), sensor.state_scale.max())
        usual = np.inf if model.draws_own_noise else usual
        rows, lost = sound_rows(members, residuals, sensor.is_linear, rng, usual, self.edition > 1)
        if lost:
            copy_members(model, rows)
            members, seen, residuals = members[rows], seen[rows], residuals[rows]
            segment, state = segment.of_members(rows), state._replace(segments=())
        forecast = Forecast.of_members(residuals)
        if not (is_gaussian := likelihood.is_gaussian):
            likelihood = likelihood.as_gaussian(seen)
            window = replace(window, likelihoods=(likelihood,))
            residuals = likelihood.ensemble_residuals(seen)
        is_placed = self.edition > 1 and self._radius
        turned = likelihood.in_place if is_placed else np.asarray
        matrix = sensor.observe.matrix if isinstance(sensor.observe, LinearObservation) else None
        found = Residuals.of(turned(residuals), likelihood.present)
        reach = reach_of_each(self.kinds, model)
        if self._radius == "auto" and window.observed:
            state = state._replace(ladder=self._followed(state, window, members, found, reach))
        own = self._reaches(radius) if (radius := self._radius_in(state)) else ()
        prediction = Prediction(
            window,
            domains_of(model.size, model.geometry, own, self._parts.localisation.width),
            segment,
            members,
            lambda others: turned(likelihood.ensemble_residuals(others)),
            matrix if is_placed else None,
            found,
            state,
            reach,
        )
        if sensor.scattered and is_gaussian:  # the same numbers, of which there may be very many
            forecast = prediction.forecast
        forecast.is_local, forecast.is_informed = bool(self._radius), prediction.is_informed
        if self.learn or sensor.scattered:
            forecast.mean, forecast.seen = members.mean(axis=0), seen
        return prediction, forecast, lost

    def _radius_in(self, state: LocalState) -> float | None:
        if self._radius != "auto":
            return self._radius
        return state.ladder.radius if state.ladder else ENDLESS

    @property
    def _widening(self) -> float:
        return self._parts.localisation.widening

    def _reaches(self, radius: float) -> tuple[Reach, ...]:
        return reaches(Reach(radius, self.vertical_radius or ENDLESS), self.kinds)

    def _followed(
        self,
        state: LocalState,
        window: Window,
        members: Array,
        found: Residuals,
        reach: Indices | int,
    ) -> Ladder:
        model, [rows] = window.model, window.likelihoods[0].present.nonzero()
        assert model.geometry is not None
        places = observed_positions(model, window.start + window.length)
        rows, sizes = rows[rows < len(places)], [each.size for each in model.fields]
        reach = reach if isinstance(reach, int) else reach[rows]
        given = places[rows], found.response[rows], reach, self._reaches, self._widening
        probing = Probing(model.geometry, *given)
        fields = np.arange(len(sizes)).repeat(sizes)[: own_size(model)]
        return probing.followed(state.ladder, members, fields)

    def _learnt(self, state: LocalState) -> dict[str, Array]:
        if self._radius != "auto":
            return {}
        return {"radius": np.array(self._radius_in(state) if state.ladder else np.nan)}

    def _with_members(self, belief: Belief, change: Callable[[Array], Array]) -> Belief:
        if isinstance(state := belief.carried, LocalState):
            segments = tuple(replace(each, members=change(each.members)) for each in state.segments)
            belief = replace(belief, carried=state._replace(segments=segments))
        return super()._with_members(belief, change)

    def _placeless(self, model: Model, members: Array) -> Array:
        """The directions `(p, N)` in which the variables that have no position differ."""
        if not (self._radius and model.geometry and model.geometry.placeless.size):
            return np.zeros((0, len(members)))
        return directions_of(members[:, model.geometry.placeless])

    def _in_two_stages(self, prediction: Prediction) -> tuple[Outcome, Array | float]:
        """With the first stage's mean w."""
        if not len(axes := self._placeless(prediction.window.model, prediction.members)):
            return self._analyse(prediction), 0.0
        given, along, centre = prediction.given_placeless(axes)
        outcome = self._analyse(given)
        outcome.fields[:] += along[:, : outcome.fields.shape[1]]
        return outcome, centre

    def _unobserved(
        self, prediction: Prediction, belief: Belief, innovations: Sequence[Innovation], lost: int
    ) -> list[Estimate]:
        window, members = prediction.window, prediction.members
        fields = np.stack([members.T, prediction.segment.members.T], axis=1)
        [estimate] = window.estimates(
            [Belief(members, belief.weights, carried=prediction.state._replace(segments=()))],
            0.0,
            lost=lost,
            innovations=innovations,
            links=self._links(prediction, belief, fields),
        )
        return [replace(estimate, learnt=self._learnt(prediction.state))]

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

    def _transformed(
        self,
        anomalies: Array,
        domains: Domains,
        pooled: Residuals,
        nearby: Iterable[Nearby | None],
        state: LocalState,
    ) -> Outcome:
        """The LETKF's analysis of the stacked members, whose array it takes over."""
        fields = np.repeat(anomalies.mean(axis=2, keepdims=True), self.particles, axis=2)
        anomalies -= fields
        inflations, centres = [], []
        for part, near in zip(domains.parts, nearby, strict=True):
            problem, inflation = self._posed(Problem.of(pooled, near), state)
            inflations.append(inflation)
            centres.append((weights := problem.solved(inflation)).centre)
            part.add(weights.members(part.gathered(anomalies)), fields)
        return Outcome(fields, inflations, centres, state)

    def check_fits(self, model: Model) -> None:
        super().check_fits(model)
        if self._needs_a_grid:
            require(
                isinstance(model.geometry, GridGeometry),
                "vertical_radius and kinds need a model with a grid; give Model one",
            )
        if self.kinds:
            check_kinds(self.kinds, model, None)
        if self._radius is not None:
            require(
                model.geometry is not None,
                "radius needs to know where the variables are; give Model positions, or leave "
                "radius out",
            )
            require(
                model.sensor.positions is not None or model.sensor.takes_points,
                "radius needs to know where the observations are; give Model observation_positions",
            )
            assert model.geometry is not None
            constants = parameters_of(model)
            count = len(model.geometry.placeless) + len(constants.names if constants else ())
            require(
                2 * count < self.particles,
                f"{count:,} variables have no position, and each takes up a member; use over "
                f"{2 * count:,} particles, or give more of them positions",
            )

    def _check_kinds(self, model: Model, kinds: Kinds) -> None:
        if self.kinds:
            check_kinds(self.kinds, model, kinds)

    def _advice(self, model: Model) -> list[str]:
        return [] if self._radius else self._advice_without_localisation(model)

    def _log_likelihood(self, forecast: Forecast) -> float:
        """A local filter has no joint forecast, so each value counts by its own."""
        if self._radius is None:
            return forecast.conditioned.log_likelihood
        return forecast.log_likelihood_one_by_one

    def _links(self, prediction: Prediction, before: Belief, fields: Array) -> list[Link] | None:
        if not prediction.window.wants_links:
            return None
        link = Link.of_members(fields[:, 1].T - before.mean, fields[:, 0].T.copy())
        if (radius := self._radius_in(prediction.state)) is None:
            return [link]
        still = np.eye(self.particles)
        return [replace(link, radius=radius, rotation=still, vertical_radius=self.vertical_radius)]


def moved_mean(seen: Array | None, centres: Array) -> Array:
    """The mean of the values `(N, k)`, after each has been moved by its own w."""
    assert seen is not None
    mean = seen.mean(axis=0)
    moves = np.einsum("nk,kn->k", seen, centres) - mean * centres.sum(axis=1)
    return np.asarray(mean + moves / np.sqrt(len(seen) - 1))
