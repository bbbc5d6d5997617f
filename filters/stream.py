"""Running a filter, on observations as they arrive or on a whole series."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from implicitda.filters.base import Filter
from implicitda.filters.belief import DivergenceError, Estimate, Innovation, Observation
from implicitda.filters.innovations.alarm import THRESHOLD, accumulate
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.window import Window
from implicitda.models.errors import InputError, require
from implicitda.models.model import Model


class Stream:
    """A filter at work on a model. `belief` is the distribution of the state at `step`."""

    def __init__(self, model: Model, filter: Filter, seed: int | np.random.Generator = 0) -> None:
        require(isinstance(model, Model), "model must be a Model; call its builder first")
        require(isinstance(filter, Filter), "filter must be a Filter, such as Implicit()")
        filter.check_fits(model)
        self.model = model
        self.filter = filter
        self.step = 0
        self.log_likelihood = 0.0
        self._evidence = 0.0
        self._rng = np.random.default_rng(seed)
        self.belief = filter.start(model, self._rng)

    def assimilate(self, values: ArrayLike, step: int | None = None) -> Estimate:
        """Advance to `step`, by default the next, and take in `values`; NaN means missing."""
        observation = self._checked(self.step + 1 if step is None else step, values, self.step)
        return self._update([observation])[0]

    def forecast(self, step: int | None = None) -> Estimate:
        """Advance without an observation."""
        return self.assimilate(np.full(self.model.observation_size, np.nan), step)

    def run(self, observations: Iterable[tuple[int, ArrayLike]]) -> Iterator[Estimate]:
        """Yield an estimate for each `(step, values)`, in windows as long as the filter asks."""
        remaining = iter(observations)
        while group := list(islice(remaining, self.filter.observations_per_window)):
            window: list[Observation] = []
            for step, values in group:
                earliest = window[-1].step + 1 if window else self.step
                window.append(self._checked(step, values, earliest))
            yield from self._update(window)

    def _checked(self, step: int, values: ArrayLike, earliest: int) -> Observation:
        require(step == int(step), f"step must be a whole number, not {step}")
        require(step >= earliest, f"step {step} is too early; go on from step {earliest}")
        try:
            vector = np.ma.filled(np.ma.array(values, dtype=np.float64, ndmin=1), np.nan)
        except (TypeError, ValueError):
            raise InputError(f"the observation at step {step} must hold numbers") from None
        size = self.model.observation_size
        require(
            vector.shape == (size,),
            f"the observation at step {step} has shape {vector.shape}; the model observes {size}",
        )
        require(not np.isinf(vector).any(), f"the observation at step {step} is infinite; use NaN")
        return Observation(int(step), vector)

    def _update(self, observations: Sequence[Observation]) -> list[Estimate]:
        # Overflow is expected of single particles, and is caught by looking at the results.
        with np.errstate(all="ignore"):
            try:
                estimates = self._judged(observations)
            except (DivergenceError, np.linalg.LinAlgError) as error:
                step = observations[-1].step
                raise DivergenceError.at(step, step * self.model.time_step, str(error)) from None
        self.step, self.belief = estimates[-1].step, estimates[-1].belief
        self.log_likelihood += sum(each.log_likelihood for each in estimates)
        return estimates

    def _judged(self, observations: Sequence[Observation]) -> list[Estimate]:
        """The filter's estimates, with outliers kept from it and its innovations weighed."""
        window = Window.covering(self.model, self.step, observations)
        threshold = self.filter.outlier_threshold
        rejected = np.zeros((len(observations), self.model.observation_size), dtype=bool)
        if threshold is not None:
            screened = self._innovations(window)
            rejected = np.abs([each.standardised for each in screened]) > threshold
        if rejected.any():
            kept = [
                Observation(each.step, np.where(mask, np.nan, each.values))
                for each, mask in zip(observations, rejected, strict=True)
            ]
            window = Window.covering(self.model, self.step, kept)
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
                inconsistent=self._evidence >= THRESHOLD,
            )
        return estimates

    def _innovations(self, window: Window) -> Sequence[Innovation]:
        if not window.observed:
            return Forecast(np.zeros(0), np.zeros((0, 0))).innovations(window)
        # Draws of its own leave the filter's random numbers alone.
        rng = np.random.default_rng(window.start)
        return Forecast.sampled(window, self.belief, rng).innovations(window)
