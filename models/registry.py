"""The built-in models, by the names that study files use."""

from collections.abc import Callable

from implicitda.models.geomagnetic import geomagnetic
from implicitda.models.heat import heat
from implicitda.models.linear import linear
from implicitda.models.lorenz import lorenz63, lorenz96
from implicitda.models.model import Model

MODELS: dict[str, Callable[..., Model]] = {
    "geomagnetic": geomagnetic,
    "heat": heat,
    "linear": linear,
    "lorenz63": lorenz63,
    "lorenz96": lorenz96,
}
