"""Between a model with parameters, bounds or things to learn, and a filter that knows of none.

The filter runs an augmented model, with the errors and the noise that have been learnt so far.
Users see only the model's own variables, and the filter's belief is carried along behind those.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.belief import Belief, Estimate
from implicitda.filters.innovations.forecast import Forecast
from implicitda.filters.learning.bounded import Truncated, members_within
from implicitda.filters.learning.learner import Learner, Lessons
from implicitda.filters.learning.parameters import fading, rejuvenated
from implicitda.filters.learning.widening import widened
from implicitda.filters.numerics.linearity import is_affine
from implicitda.filters.saveable import saveable
from implicitda.filters.window import Window
from implicitda.models.arrays import Array
from implicitda.models.augmented import Augmentation
from implicitda.models.errors import InputError
from implicitda.models.model import Model
from implicitda.models.observing.scattered import Scattered
from implicitda.models.parts import parameters_of, with_error_scales, with_sensor
from implicitda.models.records import changed
from implicitda.models.uncertainty.bounds import Bounds, within

# In deviations. A mean that the data put this far outside speaks against the bounds.
_FAR_OUTSIDE = 3.0
_STAND_INS = 200


@saveable
class Inner(NamedTuple):
    belief: Belief
    lessons: Lessons
    nonlinear_windows: int = 0


def inner_belief(belief: Belief) -> Belief:
    """The filter's own."""
    return belief.carried.belief if isinstance(belief.carried, Inner) else belief


@dataclass(frozen=True, eq=False)
class Working:
    given: Model
    filter: Filter

    @cached_property
    def augmentation(self) -> Augmentation:
        family = self.filter._family
        has_bias = "bias" in self._learner.subjects
        return Augmentation(self.given, has_bias, family == "gaussians", family == "particles")

    @cached_property
    def _learner(self) -> Learner:
        return Learner(self.given, self.filter._subjects(self.given))

    def start(self, rng: np.random.Generator) -> Belief:
        self.filter.check_fits(self.augmentation.model)
        belief = self.filter.start(self.augmentation.model, rng)
        return changed(self.shown(belief), carried=Inner(belief, self._learner.start()))

    def posed(self, belief: Belief, scattered: Scattered | None) -> tuple[Model, Inner]:
        """What the filter is to get."""
        if not isinstance(inner := belief.carried, Inner):
            raise InputError(
                "this stream's belief holds no parameters and nothing that was learnt; give the "
                "model that it began with, and do not replace its belief"
            )
        noise = self._learner.noise(inner.lessons)
        scales = self._learner.error_scales(inner.lessons)
        model = self.augmentation.model if noise is None else self.augmentation.with_noise(noise)
        if scattered:
            sensor = self.given.sensor.of_window(scattered)
            if self.augmentation.model is not self.given:
                sensor = self.augmentation.sensor(sensor, model.sensor.differences.typical)
            model = with_sensor(model, sensor)
            scales = None if scales is None else scales[scattered.kind]
        return model if scales is None else with_error_scales(model, scales), inner

    def concluded(
        self,
        window: Window,
        before: Inner,
        estimates: Sequence[Estimate],
        forecast: Forecast | None,
        rng: np.random.Generator,
    ) -> list[Estimate]:
        """The filter's `estimates` as users see them."""
        learner, lessons, last = self._learner, before.lessons, estimates[-1]
        beliefs = [self._mended(each.belief) for each in estimates]
        carried, windows = beliefs[-1], before.nonlinear_windows
        is_informative = window.observed and before.belief.flat is None
        if is_informative and forecast and learner.subjects:
            lessons = learner.learnt(lessons, window, before.belief, last, forecast)
            if rows := learner.bias_rows(lessons):
                carried = widened(carried, rows, self.augmentation.slices[2], self.filter, rng)
        if is_informative and (prior := parameters_of(self.given)):
            constants = self.augmentation.slices[1]
            if self.filter._family == "particles":
                carried = rejuvenated(carried, self.within(carried).centres[:, constants], rng)
            elif windows or not is_affine(window, before.belief, np.random.default_rng(0)):
                rows = fading(carried.marginal(constants), prior.std, windows := windows + 1)
                carried = widened(carried, rows, constants, self.filter, rng)
        found, learnt = [], learner.summed_up(lessons)
        for each, belief in zip(estimates, beliefs, strict=True):
            whole = self.within(belief)
            inner = Inner(carried if each is last else belief, lessons, windows)
            shown = changed(self.shown(belief, whole), carried=inner)
            known = {**each.learnt, **self._added(whole), **learnt}
            is_pressed = self._is_pressed(each.belief)
            found.append(changed(each, belief=shown, learnt=known, is_pressed=is_pressed))
        return found

    def within(self, belief: Belief) -> Belief:
        """A filter's or a smoother's belief, with all its variables, inside the bounds."""
        if (bounds := self._bounds) is None:
            return belief
        if belief.flat is not None:
            return Belief(
                bounds.clipped(belief.centres), belief.weights, belief.factors, flat=belief.flat
            )
        if self.filter._family == "particles":
            return Belief(bounds.reflected(belief.centres), belief.weights)
        if self.filter._family == "ensemble" and belief.factors is not None:  # a smoother's
            draws = belief.sample(np.random.default_rng(0), _STAND_INS)
            draws = (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300)
            belief = Belief.equally_weighted(belief.mean + belief.std * draws)
        if belief.factors is None or not belief.factors.size:
            return Belief(members_within(belief.centres, bounds), belief.weights, belief.factors)
        return Truncated.of(belief, bounds)

    def paths_within(self, points: Array, belief: Belief) -> Array:
        """The states of `points` that were drawn from `belief`, as `within` has them."""
        if self._bounds and self.filter._family == "gaussians":
            points = within(points, belief.mean, belief.std, self._bounds)
        return self.shown(Belief.equally_weighted(points)).centres

    def shown(self, belief: Belief, whole: Belief | None = None) -> Belief:
        """Of the state alone."""
        return (whole or self.within(belief)).marginal(self.augmentation.slices[0])

    @property
    def _bounds(self) -> Bounds | None:
        return self.augmentation.all_bounds

    def _mended(self, belief: Belief) -> Belief:
        """An ensemble goes on from inside the bounds. The others only show themselves there."""
        if not (self._bounds and self.filter._family == "ensemble" and belief.factors is None):
            return belief
        return self.filter._with_members(belief, partial(members_within, bounds=self._bounds))

    def _is_pressed(self, belief: Belief) -> bool:
        if not self._bounds or self.filter._family == "particles":
            return False
        excess = np.abs(belief.mean - self._bounds.clipped(belief.mean))
        return bool((excess > _FAR_OUTSIDE * belief.std + 1e-9 * np.abs(belief.mean)).any())

    def _added(self, whole: Belief) -> dict[str, Array]:
        """The augmented variables, by the names that results have."""
        _, constants, bias = self.augmentation.slices
        found: dict[str, Array] = {}
        if parameters_of(self.given):
            own = whole.marginal(constants)
            lower, upper = own.quantiles([0.025, 0.975])
            found |= {"parameter_mean": own.mean, "parameter_std": own.std}
            found |= {"parameter_lower": lower, "parameter_upper": upper}
        if self.augmentation.has_bias:
            found |= {"bias": whole.mean[bias], "bias_std": whole.std[bias]}
        return found
