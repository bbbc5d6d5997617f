"""The option `learn`."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from implicitda.filters.base import Filter
from implicitda.models.errors import require, unknown
from implicitda.models.model import Model
from implicitda.models.observing.distributions import Poisson

SUBJECTS = ("observation_error", "bias", "noise")


def _as_subjects(given: Any) -> bool | tuple[str, ...]:
    """In one form, so that equal choices are stored alike."""
    if isinstance(given, bool):
        return given
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set):
        raise ValueError(f"it should be true, false, or a list from {', '.join(SUBJECTS)}")
    for name in names:
        if name not in SUBJECTS:
            raise ValueError(unknown("thing to learn", name, SUBJECTS))
    return tuple(each for each in SUBJECTS if each in names) or False


class Learning(Filter):
    learn: Annotated[Any, BeforeValidator(_as_subjects)] = False

    @property
    def _asked(self) -> frozenset[str]:
        return frozenset(SUBJECTS * self.learn if isinstance(self.learn, bool) else self.learn)

    def _subjects(self, model: Model) -> frozenset[str]:
        return self._asked - _beyond_reach(model).keys()

    def check_fits(self, model: Model) -> None:
        super().check_fits(model)
        for name, cause in _beyond_reach(model).items():
            require(
                isinstance(self.learn, bool) or name not in self.learn,
                f"learn: {name} cannot be learnt, since {cause}; leave it out, or use fit",
            )

    def notes(self, model: Model) -> list[str]:
        left = _beyond_reach(model).items() if self.learn is True else ()
        return super().notes(model) + [f"Note: {e} is not learnt, since {why}." for e, why in left]


def _beyond_reach(model: Model) -> dict[str, str]:
    if model.sensor.density is not None:
        cause = "observation_log_density does not say how large an innovation should be"
        return {"observation_error": cause, "noise": cause}
    if isinstance(model.sensor.distribution, Poisson):
        return {"observation_error": "the errors of Poisson counts follow from their rate"}
    return {}
