"""What a filter is: immutable options, a first belief, and an update."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WrapValidator

from implicitda.filters.belief import Belief, Estimate
from implicitda.filters.window import Window
from implicitda.models.check import cost_of_differences
from implicitda.models.errors import require
from implicitda.models.model import Model

MAX_ENSEMBLE_NUMBERS = 500_000_000


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a whole number, not true or false")
    return value


def or_auto(number: str) -> WrapValidator:
    """One message for an option that is a number or "auto", where pydantic would give two."""

    def check(value: Any, validate: Callable[[Any], Any]) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(f'it should be {number}, or "auto"') from None

    return WrapValidator(check)


Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Count = Annotated[Whole, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]


class Filter(BaseModel):
    """Subclass this for a filter of your own. Its fields are its options in a study file.

    With `outlier_threshold`, a value that is further from its forecast than so many deviations is
    rejected, and treated as missing.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    minimises: ClassVar[bool] = False

    outlier_threshold: Annotated[float, Field(ge=1)] | None = None

    @abstractmethod
    def start(self, model: Model, rng: np.random.Generator) -> Belief:
        """The belief at step 0."""

    @abstractmethod
    def update(self, window: Window, belief: Belief, rng: np.random.Generator) -> list[Estimate]:
        """Carry `belief` through `window`, and return an estimate for each of its observations."""

    @property
    def ensemble_size(self) -> int:
        return int(getattr(self, "particles", 1))

    @property
    def observations_per_window(self) -> int:
        return int(getattr(self, "window", 1))

    def work(self, model: Model, gap: int) -> tuple[float, float]:
        """Roughly how many states it advances for each model step, and in how many calls.

        Only the planning of batches uses this.
        """
        return self.ensemble_size, 1

    def notes(self, model: Model) -> list[str]:
        """What a user should know before running this filter on `model`."""
        is_slow = self.minimises and not (model.has_adjoint or model.has_tangent)
        return [f"Note: {cost_of_differences(model)}."] if is_slow else []

    def numbers_held(self, model: Model) -> int:
        return self.ensemble_size * max(model.size, model.observation_size)

    def check_fits(self, model: Model) -> None:
        require(
            self.numbers_held(model) <= MAX_ENSEMBLE_NUMBERS,
            f"particles = {self.ensemble_size:,} on {model.size:,} variables would hold "
            f"{self.numbers_held(model):,} numbers; the limit is {MAX_ENSEMBLE_NUMBERS:,}, so use "
            "fewer particles or a smaller state",
        )
