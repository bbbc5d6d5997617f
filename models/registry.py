"""The built-in models, by the names that study files use."""

from collections.abc import Callable

from implicitda.models.builtin.core_flow.model import core_flow
from implicitda.models.builtin.geomagnetic.model import geomagnetic
from implicitda.models.builtin.heat import heat
from implicitda.models.builtin.kuramoto_sivashinsky import kuramoto_sivashinsky
from implicitda.models.builtin.linear import linear
from implicitda.models.builtin.lorenz import lorenz63, lorenz96
from implicitda.models.builtin.program import program
from implicitda.models.builtin.quasi_geostrophic import quasi_geostrophic
from implicitda.models.builtin.two_scale import lorenz96_two_scale
from implicitda.models.model import Model

MODELS: dict[str, Callable[..., Model]] = {
    "core-flow": core_flow,
    "geomagnetic": geomagnetic,
    "heat": heat,
    "kuramoto-sivashinsky": kuramoto_sivashinsky,
    "linear": linear,
    "lorenz63": lorenz63,
    "lorenz96": lorenz96,
    "lorenz96-two-scale": lorenz96_two_scale,
    "program": program,
    "quasi-geostrophic": quasi_geostrophic,
}
