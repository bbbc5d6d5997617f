"""The built-in filters, by the names that study files use. Their order fixes their colours."""

from implicitda.filters.base import Filter
from implicitda.filters.baselines.enkf import EnKF
from implicitda.filters.baselines.kalman import Kalman
from implicitda.filters.baselines.letkf import LETKF
from implicitda.filters.baselines.sir import SIR
from implicitda.filters.baselines.variational import StrongVariational, WeakVariational
from implicitda.filters.implicit import Implicit, ImplicitDescent, ImplicitSimplified
from implicitda.filters.implicit_ensemble import ImplicitEnsemble
from implicitda.filters.mixture import ImplicitMixture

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
