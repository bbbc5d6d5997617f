"""State-space models: the `Model` class and a checker for it; `builtin/` has the ready-made ones.

This is the lowest layer. It imports numpy and scipy, and neither stores nor prints.
"""

from implicitda.models.autodiff import jax_model
from implicitda.models.builtin.core_flow.model import core_flow
from implicitda.models.builtin.geomagnetic.model import geomagnetic
from implicitda.models.builtin.heat import heat
from implicitda.models.builtin.kuramoto_sivashinsky import kuramoto_sivashinsky
from implicitda.models.builtin.linear import linear
from implicitda.models.builtin.lorenz import lorenz63, lorenz96
from implicitda.models.builtin.program import program
from implicitda.models.builtin.quasi_geostrophic import quasi_geostrophic
from implicitda.models.builtin.two_scale import lorenz96_two_scale
from implicitda.models.check import Finding, check_model
from implicitda.models.errors import InputError
from implicitda.models.fields import Field
from implicitda.models.model import Model

__all__ = [
    "Field",
    "Finding",
    "InputError",
    "Model",
    "check_model",
    "core_flow",
    "geomagnetic",
    "heat",
    "jax_model",
    "kuramoto_sivashinsky",
    "linear",
    "lorenz63",
    "lorenz96",
    "lorenz96_two_scale",
    "program",
    "quasi_geostrophic",
]
