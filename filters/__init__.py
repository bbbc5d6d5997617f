"""Filters: a model and observations go in, estimates come out.

Each method has a file, here or in `baselines/`, beside `Filter`, `Stream`, `Belief` and `Window`.
`bases/` has what methods share, `tuning/` the parts by which they tune themselves, and
`numerics/` their mathematics. Of this package, they import only `models`.
"""

from implicitda.filters.base import Filter
from implicitda.filters.baselines.enkf import EnKF
from implicitda.filters.baselines.kalman import Kalman
from implicitda.filters.baselines.letkf import LETKF
from implicitda.filters.baselines.sir import SIR
from implicitda.filters.baselines.variational import StrongVariational, WeakVariational
from implicitda.filters.bases.particle import ParticleFilter, Proposal
from implicitda.filters.belief import Belief, DivergenceError, Estimate, Link
from implicitda.filters.implicit import Implicit, ImplicitDescent, ImplicitSimplified
from implicitda.filters.implicit_ensemble import ImplicitEnsemble
from implicitda.filters.mixture import ImplicitMixture
from implicitda.filters.saveable import saveable
from implicitda.filters.stream import Stream
from implicitda.filters.tuning.advection import Advection
from implicitda.filters.tuning.inflation import AdaptiveInflation
from implicitda.filters.tuning.laplace import Truncation
from implicitda.filters.tuning.local import FiniteSize, Localisation, Relaxation, TrustRegion
from implicitda.filters.tuning.restart import Restart
from implicitda.filters.tuning.sampling import Sampling
from implicitda.filters.tuning.second_order import SecondOrder
from implicitda.filters.tuning.splitting import Splitting
from implicitda.filters.window import Window

__all__ = [
    "LETKF",
    "SIR",
    "AdaptiveInflation",
    "Advection",
    "Belief",
    "DivergenceError",
    "EnKF",
    "Estimate",
    "Filter",
    "FiniteSize",
    "Implicit",
    "ImplicitDescent",
    "ImplicitEnsemble",
    "ImplicitMixture",
    "ImplicitSimplified",
    "Kalman",
    "Link",
    "Localisation",
    "ParticleFilter",
    "Proposal",
    "Relaxation",
    "Restart",
    "Sampling",
    "SecondOrder",
    "Splitting",
    "Stream",
    "StrongVariational",
    "Truncation",
    "TrustRegion",
    "WeakVariational",
    "Window",
    "saveable",
]
