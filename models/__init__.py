"""State-space models: the `Model` class, a checker for it, and the built-in models."""

from implicitda.models.autodiff import jax_model
from implicitda.models.check import Finding, check_model
from implicitda.models.errors import InputError
from implicitda.models.fields import Field
from implicitda.models.geomagnetic import geomagnetic
from implicitda.models.heat import heat
from implicitda.models.linear import linear
from implicitda.models.lorenz import lorenz63, lorenz96
from implicitda.models.model import Model

__all__ = [
    "Field",
    "Finding",
    "InputError",
    "Model",
    "check_model",
    "geomagnetic",
    "heat",
    "jax_model",
    "linear",
    "lorenz63",
    "lorenz96",
]
