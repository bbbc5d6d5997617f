"""Running a filter, on observations as they arrive or on a whole series."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from implicitda.filters.alignment import Arrival, Place, placed
from implicitda.filters.base import Filter
from implicitda.filters.belief import DivergenceError, Estimate, Innovation, Observation
from implicitda.filters.innovations.cusum import THRESHOLD, accumulate
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.smoothing.smoother import Smoothed, Smoother
from implicitda.filters.window import Window
from implicitda.models.errors import require
from implicitda.models.model import Model

Rows = Iterable[tuple[int, ArrayLike | None] | Mapping[str, Any]]
_STATE = ("step", "belief", "log_likelihood", "_place", "_evidence")


class Stream:
    """A `filter` at work on a `model`, for observations that arrive one by one.

        stream = Stream(lorenz63(), ImplicitMixture(), seed=0)
        estimate = stream.assimilate([1.2, float("nan"), 24.0], step=25)
        ahead = stream.forecast(step=50).belief.mean

    `belief` is the state's distribution at `step` and `time`, and `log_likelihood` that of all the
    data so far. `seed` is a number or a numpy generator. `pipeline.save_stream` saves a stream.
    """

    def __init__(self, model: Model, filter: Filter, seed: int | np.random.Generator = 0) -> None:
        require(isinstance(model, Model), "model must be a Model; call its builder first")
        require(isinstance(filter, Filter), "filter must be a Filter, such as Implicit()")
        filter.check_fits(model)
        self.model = model
        self.filter = filter
        self.step = 0
        self.log_likelihood = 0.0
        self._place = Place()
        self._evidence = 0.0
        self._rng = np.random.default_rng(seed)
        self.belief = filter.start(model, self._rng)

    @property
    def time(self) -> float:
        """The model's time at `step`."""
        return replace(self._place, step=self.step).time_on(self.model)

    def assimilate(
        self,
        values: ArrayLike | None,
        step: int | None = None,
        *,
        time: float | None = None,
        errors: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
    ) -> Estimate:
        """Advance to `step`, by default the next, and take in `values`; NaN or None means missing.

        A model that takes any step can go to a `time` instead. `errors` are this observation's
        standard deviations, and `inputs` hold from it until others are given.
        """
        return self._update([Arrival(values, step, time, errors, inputs)])[0]

    def forecast(self, step: int | None = None, *, time: float | None = None) -> Estimate:
        """Advance without an observation."""
        return self.assimilate(None, step, time=time)

    def run(self, observations: Rows) -> Iterator[Estimate]:
        """Yield an estimate for each, in windows as long as the filter asks.

        Each is a pair `(step, values)`, or a mapping of `assimilate`'s arguments.
        """
        return estimates_of(self, observations, wants_links=False)

    def smooth(self, observations: Rows, lag: int | None = None) -> Iterator[Smoothed]:
        """Like `run`, but yield each time's state given the next `lag` rows too; by default all.

        Each has a `step`, `time`, `mean` and `std`, and comes as soon as those rows have.
        """
        self.filter.check_smooths(lag)
        smoother, geometry = Smoother(lag, self.belief), self.model.geometry
        for estimate in estimates_of(self, observations, wants_links=True):
            if smoothed := smoother.add(estimate, geometry):
                yield smoothed
        yield from smoother.remaining(geometry)

    def _update(self, arrivals: Sequence[Arrival], wants_links: bool = False) -> list[Estimate]:
        observations, places = placed(self.model, replace(self._place, step=self.step), arrivals)
        times = [each.time_on(self.model) for each in places]
        # Overflow is expected of single particles, and is caught by looking at the results.
        with np.errstate(all="ignore"):
            try:
                estimates = self._judged(observations, times, wants_links)
            except (DivergenceError, np.linalg.LinAlgError) as error:
                step, time = observations[-1].step, times[-1]
                raise DivergenceError.at(step, time, str(error), self.model) from None
        self.step, self.belief, self._place = estimates[-1].step, estimates[-1].belief, places[-1]
        self.log_likelihood += sum(each.log_likelihood for each in estimates)
        return estimates

    def _judged(
        self, observations: Sequence[Observation], times: Sequence[float], wants_links: bool
    ) -> list[Estimate]:
        """The filter's estimates, with outliers kept from it and its innovations weighed."""
        window = Window.covering(self.model, self.step, observations, wants_links)
        threshold = self.filter.outlier_threshold
        rejected = np.zeros((len(observations), self.model.observation_size), dtype=bool)
        if threshold is not None:
            screened = self._innovations(window)
            rejected = np.abs([each.standardised for each in screened]) > threshold
        if rejected.any():
            kept = [
                replace(each, values=np.where(mask, np.nan, each.values))
                for each, mask in zip(observations, rejected, strict=True)
            ]
            window = Window.covering(self.model, self.step, kept, wants_links)
        estimates = list(self.filter.update(window, self.belief, self._rng))
        for each in estimates:
            if not np.isfinite(each.belief.mean + each.belief.std + each.log_likelihood).all():
                raise DivergenceError("the estimate is not finite")
        innovations: Sequence[Innovation] = [e.innovation for e in estimates if e.innovation]
        if len(innovations) < len(estimates):
            innovations = self._innovations(window)

        for row, (innovation, mask) in enumerate(zip(innovations, rejected, strict=True)):
            if mask.any():
                # A filter that rejects most of what it sees must not pass for one that agrees.
                mostly = mask.sum() >= window.likelihoods[row].size
                whole = np.where(mask, screened[row].standardised, innovation.standardised)
                innovation = replace(screened[row] if mostly else innovation, standardised=whole)
            self._evidence = accumulate(self._evidence, innovation.statistic, innovation.degrees)
            estimates[row] = replace(
                estimates[row],
                innovation=innovation,
                rejected=mask,
                time=times[row],
                inconsistent=self._evidence >= THRESHOLD,
            )
        return estimates

    def _innovations(self, window: Window) -> Sequence[Innovation]:
        if not window.observed:
            return Forecast(np.zeros(0), np.zeros((0, 0))).innovations(window)
        # Draws of its own leave the filter's random numbers alone.
        rng = np.random.default_rng(window.start)
        return Forecast.sampled(window, self.belief, rng).innovations(window)


def estimates_of(stream: Stream, observations: Rows, wants_links: bool) -> Iterator[Estimate]:
    """What `run` and `smooth` rest on."""
    remaining = map(Arrival.of, observations)
    while group := list(islice(remaining, stream.filter.observations_per_window)):
        yield from stream._update(group, wants_links)


def snapshot_of(stream: Stream) -> dict[str, Any]:
    """All that the stream has learnt, in plain values, arrays and records."""
    return {name: vars(stream)[name] for name in _STATE} | {"rng": stream._rng.bit_generator.state}


def resumed(model: Model, filter: Filter, snapshot: Mapping[str, Any]) -> Stream:
    kind = getattr(np.random, snapshot["rng"]["bit_generator"])
    stream = Stream(model, filter, np.random.Generator(kind()))
    vars(stream).update({name: snapshot[name] for name in _STATE})
    stream._rng.bit_generator.state = snapshot["rng"]
    return stream
