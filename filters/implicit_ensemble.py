"""The implicit ensemble filter: minimise F in the span of an ensemble, and sample around it.

Each member has a start, `lag` windows back, and the noise of every step since. The unknowns w
combine the members' anomalies in all of those, so

    F(w) = |w|² / 2λ + |r(w)|² / 2,

with a w and a tapered r for each domain. The linear map of implicit sampling, applied to the
anomalies, gives members around the current w. Running those through the model gives r, and by
regression its derivative, for the next Gauss-Newton step. The domains' pieces are joined into whole
members before each run. The last step is short, and is taken along the regression alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from implicitda.filters.base import MAX_ENSEMBLE_NUMBERS, Count
from implicitda.filters.bases.local import Cycle, Learnt, LocalEnsemble, Outcome
from implicitda.filters.bases.options import explained
from implicitda.filters.local.domains import Domains, Nearby
from implicitda.filters.local.segments import Segment
from implicitda.filters.local.weights import Problem, Residuals, Weights
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.errors import require
from implicitda.models.model import Model

# For the square of a step in deviations of the posterior, for each direction that the data decide:
# below which all is converged, around which a domain is not trusted, and past which the lag ends.
_CONVERGED, _DOUBTFUL, _ASTRAY = 0.1, 2.0, 0.15
# The longest step, in anomalies of a member, and the widest prior with which the model is run.
_LONGEST_STEP, _WIDEST_RUN = 0.7, 4.0
# Members that are narrower than this, beside the prior, mostly show their neighbours' weights.
_NARROWEST_RUN = 0.2
# A run has blown up if it is this many times the size of the forecast.
_BLOWN_UP = 3.0


@dataclass(frozen=True, eq=False)
class _Iterate:
    """One part's problem, linearised about members that the weights `ran` made."""

    problem: Problem
    inflation: Array
    best: Weights
    ran: Weights | None
    left: Array
    damping: Array

    def next_run(self) -> Weights:
        """A domain whose steps do not shrink takes less of them."""
        wanted = self.problem.solved(np.minimum(self.inflation, _WIDEST_RUN))
        origin = 0.0 if self.ran is None else self.ran.centre
        step = wanted.centre - origin
        lengths = np.linalg.norm(step, axis=1) / np.sqrt(step.shape[1] - 1)
        shares = self.damping * _LONGEST_STEP / np.maximum(lengths, _LONGEST_STEP)
        along = np.maximum(wanted.along, _NARROWEST_RUN)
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

    def _forecast(
        self, window: Window, members: Array, rng: np.random.Generator
    ) -> tuple[Segment, Array]:
        model = window.model
        if not model.rank:
            return Segment.of(window, members), window.free_run(members, 0, window.length, rng)
        require(
            self.lag * window.length * members.size <= MAX_ENSEMBLE_NUMBERS / 4,
            f"implicit-ensemble cannot hold the noise of {window.length:,} steps on this model; "
            "use letkf, lag = 1, or fewer particles",
        )
        forcing, states = np.empty((window.length, *members.shape)), members
        for offset, index in enumerate(range(window.start, window.start + window.length)):
            normals = rng.standard_normal((len(members), model.rank))
            forcing[offset] = model.noise_at(states, index).times(normals - normals.mean(axis=0))
            if model.noise_depends_on_state:
                states = model.advance(states, index) + forcing[offset]
        segment = Segment.of(window, members, forcing)
        return segment, states if model.noise_depends_on_state else segment.run(model)

    def _analyse(self, cycle: Cycle) -> tuple[Outcome, Learnt]:
        # The latest segment comes first, here and in the stacked fields.
        segments, domains, advection = (
            (cycle.segment, *cycle.learnt.segments),
            cycle.domains,
            cycle.learnt.advection,
        )
        steps = sum(each.length for each in segments)
        nearby = cycle.nearby(advection.shift(domains, steps))
        prior = _Fields.of(Segment.stacked(cycle.members, segments))
        if nearby[0] is not None:
            start, response = prior.anomalies[:, -segments[-1].width], cycle.residuals.response
            advection = advection.after(domains, nearby[0], cycle.places, start, response, steps)
        iterates = self._linearised(cycle.learnt, cycle.residuals, nearby, [None] * len(nearby))
        plain = fields = prior.finished(domains, iterates)
        ran, count = None, 0
        while count < self.max_iterations and not (count and _most_left(iterates) < _CONVERGED):
            runs = [each.next_run() for each in iterates]
            if (again := _run_again(cycle, segments, prior.sampled(domains, runs))) is None:
                break
            ran, residuals = again
            iterates, count = (
                self._linearised(cycle.learnt, residuals, nearby, iterates, runs),
                count + 1,
            )
        if ran is not None:
            fields = _Fields.of(ran).finished(domains, iterates)
            # Where F has no minimum in reach, the regression on the forecast is the safer guess.
            trust = domains.blended(1 / (1 + (each.left / _DOUBTFUL) ** 2) for each in iterates)
            fields -= plain
            fields *= trust[:, None, None]
            fields += plain
        kept = (
            segments[: self.lag - 1] if ran is not None and _most_left(iterates) < _ASTRAY else ()
        )
        width = 1 + max(sum(each.width for each in kept), cycle.window.wants_links)
        outcome = Outcome(fields[:, :width].copy(), [each.inflation for each in iterates], count)
        return outcome, replace(cycle.learnt, advection=advection, segments=kept)

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        runs = 1 + 3 * self.lag
        return self.particles * (runs + 100 / gap), runs + 100 / gap

    def numbers_held(self, model: Model) -> int:
        return super().numbers_held(model) * (1 + self.lag)

    def _linearised(
        self,
        learnt: Learnt,
        residuals: Residuals,
        nearby: Sequence[Nearby | None],
        earlier: Sequence[_Iterate | None],
        runs: Sequence[Weights] | None = None,
    ) -> list[_Iterate]:
        found = []
        for index, (near, before) in enumerate(zip(nearby, earlier, strict=True)):
            ran = runs[index] if runs else None
            problem, inflation = self._posed(Problem.of(residuals, near, ran), learnt)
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
    cycle: Cycle, segments: Sequence[Segment], fields: Array
) -> tuple[Array, Residuals] | None:
    """`fields` with the states that follow from their start and noise; None if those blow up."""
    likelihood, column = cycle.window.likelihoods[0], fields.shape[1]
    members = fields[:, -segments[-1].width].T.copy()
    for segment in segments[::-1]:
        column -= segment.width
        fields[:, column] = members.T
        forcing = fields[:, column + 1 : column + segment.width].transpose(1, 2, 0)
        members = replace(segment, members=members, forcing=forcing).run(cycle.window.model)
    fields[:, 0] = members.T
    residuals = likelihood.ensemble_residuals(members)
    reach = _BLOWN_UP * (np.abs(cycle.members).max() + np.ptp(cycle.members))
    if not (np.abs(members).max() <= reach and np.isfinite(residuals.sum())):
        return None
    return fields, Residuals.of(residuals, likelihood.present)
