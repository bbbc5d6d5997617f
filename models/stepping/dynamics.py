"""One step of a model without its noise, and that step's derivatives."""

from dataclasses import dataclass
from functools import cached_property

from implicitda.models.arrays import Array
from implicitda.models.errors import InputError
from implicitda.models.stepping.differences import Differences
from implicitda.models.stepping.functions import Asking, Batched
from implicitda.models.stepping.fused import Fused
from implicitda.models.stepping.timeline import Moment


@dataclass(frozen=True, eq=False)
class Dynamics:
    step: Batched
    given_tangent: Asking | None
    given_adjoint: Asking | None
    differences: Differences

    @cached_property
    def fused(self) -> Fused | None:
        given = self.step.asking, self.given_tangent, self.given_adjoint
        return Fused.owning(*(each and each.function for each in given))

    def tangent(self, states: Array, moment: Moment, directions: Array) -> Array:
        if directions.size == 0:
            return directions
        if self.given_tangent is None:
            return self.differences(self.step.at(moment), states, moment.time, directions)
        moved: Array = self.given_tangent.at(moment)(states, moment.time, directions)
        return moved

    def adjoint(self, states: Array, moment: Moment, covectors: Array) -> Array:
        if self.given_adjoint is None:
            raise InputError("this model has no adjoint; pass adjoint= to Model")
        pulled: Array = self.given_adjoint.at(moment)(states, moment.time, covectors)
        return pulled


class Unchanging:
    """Marks a class whose methods give a step that is linear in the state and the inputs.

    That step and its noise may depend on its length, but not on the time.
    """

    @staticmethod
    def owns(function: object) -> bool:
        return isinstance(getattr(function, "__self__", None), Unchanging)
