"""Running a filter, on observations as they arrive or on a whole series."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from implicitda.filters.base import Filter
from implicitda.filters.belief import DivergenceError, Estimate, Observation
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
        window = Window.covering(self.model, self.step, observations)
        # Overflow is expected of single particles, and is caught by looking at the results.
        with np.errstate(all="ignore"):
            try:
                estimates = self.filter.update(window, self.belief, self._rng)
                for each in estimates:
                    if not np.isfinite(
                        each.belief.mean + each.belief.std + each.log_likelihood
                    ).all():
                        raise DivergenceError("the estimate is not finite")
            except (DivergenceError, np.linalg.LinAlgError) as error:
                step = observations[-1].step
                raise DivergenceError.at(step, step * self.model.time_step, str(error)) from None
        self.step, self.belief = estimates[-1].step, estimates[-1].belief
        self.log_likelihood += sum(each.log_likelihood for each in estimates)
        return estimates
