"""The implicit ensemble filter: minimise F in the span of an ensemble, and sample around it.

Each member has a start, `lag` windows back, and the noise of every step since. The unknowns w
combine the members' anomalies in all of those, so

    F(w) = |w|² / 2λ + |r(w)|² / 2,

with a w and a tapered r for each domain. The linear map of implicit sampling, applied to the
anomalies, gives members around the current w. Running those through the model gives r, and by
regression its derivative, for the next Gauss-Newton step. The domains' pieces are joined into whole
members before each run. The last step is short, and is taken along the regression alone.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from implicitda.filters.base import MAX_ENSEMBLE_NUMBERS, Count
from implicitda.filters.bases.local import LocalEnsemble
from implicitda.filters.bases.options import explained
from implicitda.filters.bases.prediction import LocalState, Outcome, Prediction
from implicitda.filters.local.domains import Domains, Nearby, Neighbourhoods
from implicitda.filters.local.segments import Segment
from implicitda.filters.local.weights import Problem, Residuals, Weights
from implicitda.filters.tuning.advection import Advection
from implicitda.filters.tuning.local import UNLIMITED, TrustRegion
from implicitda.filters.tuning.part import Choice, chosen
from implicitda.filters.window import Window, observed_run
from implicitda.models.arrays import Array
from implicitda.models.errors import require
from implicitda.models.model import Model

# A run has blown up if it is this many times the size of the forecast.
_BLOWN_UP = 3.0
_FOR_THE_LAG = 2**0.5


@dataclass(frozen=True, eq=False)
class _Iterate:
    """One part's problem, linearised about members that the weights `ran` made."""

    problem: Problem
    inflation: Array
    best: Weights
    ran: Weights | None
    left: Array
    damping: Array

    def next_run(self, region: TrustRegion) -> Weights:
        """A domain whose steps do not shrink takes less of them."""
        wanted = self.problem.solved(np.minimum(self.inflation, region.widest_run))
        origin = 0.0 if self.ran is None else self.ran.centre
        step = wanted.centre - origin
        lengths = np.linalg.norm(step, axis=1) / np.sqrt(step.shape[1] - 1)
        shares = self.damping * np.fmin(region.longest_step / lengths, 1.0)
        along = np.maximum(wanted.along, region.narrowest_run)
        return replace(wanted, centre=origin + shares[:, None] * step, along=along)

    def finished(self, anomalies: Array) -> Array:
        if self.ran is None:
            return self.best.members(anomalies)
        return self.best.members(self.ran.unspread(anomalies), self.ran.centre)


@explained
class ImplicitEnsemble(LocalEnsemble):
    """An iterative, local ensemble filter that needs no derivatives and no tuning.

    Set `particles` and, for a large state, `radius`. Each observation corrects the states and the
    noise of the last `lag` windows, which are run again up to `max_iterations` times.
    """

    _reruns: ClassVar[bool] = True

    lag: Count = 2
    max_iterations: Count = 8
    advection: Choice[Advection] = None
    trust_region: Choice[TrustRegion] = None

    def _forecast(
        self, window: Window, members: Array, rng: np.random.Generator
    ) -> tuple[Segment, Array, Array]:
        model = window.model
        if not model.rank:
            return super()._forecast(window, members, rng)
        require(
            self.lag * window.length * members.size <= MAX_ENSEMBLE_NUMBERS / 4,
            f"implicit-ensemble cannot hold the noise of {window.length:,} steps on this model; "
            "use letkf, lag = 1, or fewer particles",
        )
        return Segment.drawn(window, members, self._placeless(model, members), rng)

    def _analyse(self, prediction: Prediction) -> Outcome:
        state, domains, window = prediction.state, prediction.domains, prediction.window
        region = chosen(self.trust_region, TrustRegion, True) or TrustRegion(**UNLIMITED)
        # The latest segment comes first, here and in the stacked fields.
        segments = (prediction.segment, *state.segments)
        prior = _Fields.of(Segment.stacked(prediction.members, segments))
        nearby, state = self._upstream(prediction, segments, prior)
        iterates = self._linearised(state, prediction.pooled, nearby, [None] * len(nearby))
        plain = fields = prior.finished(domains, iterates)
        ran, count, left = None, 0, np.inf
        while count < self.max_iterations and not left < region.converged:
            runs = [each.next_run(region) for each in iterates]
            if (again := _run_again(prediction, segments, prior.sampled(domains, runs))) is None:
                break
            ran, residuals = again
            iterates = self._linearised(state, residuals, nearby, iterates, runs)
            count, left = count + 1, _most_left(iterates)
        if ran is not None:
            fields = _Fields.of(ran).finished(domains, iterates)
            # Where F has no minimum in reach, the regression on the forecast is the safer guess.
            trust = domains.blended(1 / (1 + (e.left / region.doubtful) ** 2) for e in iterates)
            fields -= plain
            fields *= trust[:, None, None]
            fields += plain
        kept = segments[: self.lag - 1] if left < region.astray else ()
        width = 1 + max(sum(each.width for each in kept), window.wants_links)
        inflations = [each.inflation for each in iterates]
        centres, state = [each.best.centre for each in iterates], state._replace(segments=kept)
        return Outcome(fields[:, :width].copy(), inflations, centres, state, count)

    @property
    def _widening(self) -> float:
        """Its data correct an earlier state, of which they speak from further away."""
        return float(super()._widening * _FOR_THE_LAG)

    def _upstream(
        self, prediction: Prediction, segments: Sequence[Segment], prior: "_Fields"
    ) -> tuple[Neighbourhoods | list[None], LocalState]:
        """The observations that speak of each domain at the lag's start."""
        state, domains = prediction.state, prediction.domains
        advection, steps = chosen(self.advection, Advection, True), sum(e.length for e in segments)
        nearby = prediction.nearby(
            advection.shift(state.travel, domains, steps) if advection else 0.0
        )
        if advection and (first := next(iter(nearby))) is not None:
            start, response = prior.anomalies[:, -segments[-1].width], prediction.residuals.response
            given = domains, first, prediction.places, start, response, steps
            state = state._replace(travel=advection.learn(state.travel, *given))
        return nearby, state

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        runs = 1 + 3 * self.lag
        return self.particles * (runs + 100 / gap), runs + 100 / gap

    def numbers_held(self, model: Model) -> int:
        return super().numbers_held(model) * (1 + self.lag)

    def _linearised(
        self,
        state: LocalState,
        residuals: Residuals,
        nearby: Iterable[Nearby | None],
        earlier: Sequence[_Iterate | None],
        runs: Sequence[Weights] | None = None,
    ) -> list[_Iterate]:
        found = []
        for index, (near, before) in enumerate(zip(nearby, earlier, strict=True)):
            ran = runs[index] if runs else None
            problem, inflation = self._posed(Problem.of(residuals, near, ran), state)
            best = problem.solved(inflation)
            step = best.centre - (0.0 if ran is None else ran.centre)
            left = problem.square(step, inflation) / np.maximum(problem.degrees, 1.0)
            damping = (
                np.ones(len(left))
                if before is None
                else before.damping / (1 + (left > before.left))
            )
            found.append(_Iterate(problem, inflation, best, ran, left, damping))
        return found


def _most_left(iterates: Sequence[_Iterate]) -> float:
    """Among very many domains, the few worst must not hold up the rest."""
    left = np.sort(np.concatenate([each.left for each in iterates]))
    return float(left[-1 - len(left) // 50])


@dataclass(frozen=True, eq=False)
class _Fields:
    """`(m, any, N)`, as `Segment.stacked` lays them out."""

    means: Array
    anomalies: Array

    @classmethod
    def of(cls, fields: Array) -> "_Fields":
        """It takes `fields` over."""
        means = fields.mean(axis=2, keepdims=True)
        fields -= means
        return cls(means, fields)

    def sampled(self, domains: Domains, runs: Sequence[Weights]) -> Array:
        return self._joined(domains, [each.members for each in runs])

    def finished(self, domains: Domains, iterates: Sequence[_Iterate]) -> Array:
        return self._joined(domains, [each.finished for each in iterates])

    def _joined(self, domains: Domains, moves: Sequence[Callable[[Array], Array]]) -> Array:
        fields = np.repeat(self.means, self.anomalies.shape[2], axis=2)
        for part, move in zip(domains.parts, moves, strict=True):
            part.add(move(part.gathered(self.anomalies)), fields)
        return fields


def _run_again(
    prediction: Prediction, segments: Sequence[Segment], fields: Array
) -> tuple[Array, Residuals] | None:
    """`fields` with the states that follow from their start and noise; None if those blow up."""
    column, window = fields.shape[1], prediction.window
    members = fields[:, -segments[-1].width].T.copy()
    for segment in segments[::-1]:
        column -= segment.width
        fields[:, column] = members.T
        forcing = fields[:, column + 1 : column + segment.width].transpose(1, 2, 0)
        run = partial(replace(segment, forcing=forcing).run, window.model)
        if segment is segments[0]:
            members, seen = observed_run(window, members, run)
        else:
            members = run(members, 0, segment.length)
    fields[:, 0] = members.T
    residuals = prediction.whitened(seen)
    reach = _BLOWN_UP * (np.abs(prediction.members).max() + np.ptp(prediction.members))
    if not (np.abs(members).max() <= reach and np.isfinite(residuals.sum())):
        return None
    return fields, prediction.pool(Residuals.of(residuals, window.likelihoods[0].present))
