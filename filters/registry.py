"""The built-in filters, by the names that study files use. Their order fixes their colours."""

from implicitda.filters.base import Filter
from implicitda.filters.enkf import EnKF
from implicitda.filters.implicit import Implicit, ImplicitDescent, ImplicitSimplified
from implicitda.filters.implicit_ensemble import ImplicitEnsemble
from implicitda.filters.kalman import Kalman
from implicitda.filters.letkf import LETKF
from implicitda.filters.mixture import ImplicitMixture
from implicitda.filters.sir import SIR
from implicitda.filters.variational import StrongVariational, WeakVariational

FILTERS: dict[str, type[Filter]] = {
    "implicit": Implicit,
    "implicit-descent": ImplicitDescent,
    "implicit-simplified": ImplicitSimplified,
    "implicit-mixture": ImplicitMixture,
    "sir": SIR,
    "enkf": EnKF,
    "kalman": Kalman,
    "4dvar-weak": WeakVariational,
    "4dvar-strong": StrongVariational,
    "implicit-ensemble": ImplicitEnsemble,
    "letkf": LETKF,
}
