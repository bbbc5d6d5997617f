"""Filters: a model and observations go in, estimates come out.

Each method has a file, here or in `baselines/`, beside `Filter`, `Stream`, `Belief` and `Window`.
`bases/` has what methods share, `innovations/` what they learn from their errors, and
`numerics/` their parts. Of this package, they import only `models`.
"""

from implicitda.filters.base import Filter
from implicitda.filters.baselines.enkf import EnKF
from implicitda.filters.baselines.kalman import Kalman
from implicitda.filters.baselines.letkf import LETKF
from implicitda.filters.baselines.sir import SIR
from implicitda.filters.baselines.variational import StrongVariational, WeakVariational
from implicitda.filters.bases.particle import ParticleFilter, Proposal
from implicitda.filters.belief import Belief, DivergenceError, Estimate
from implicitda.filters.implicit import Implicit, ImplicitDescent, ImplicitSimplified
from implicitda.filters.implicit_ensemble import ImplicitEnsemble
from implicitda.filters.mixture import ImplicitMixture
from implicitda.filters.stream import Stream
from implicitda.filters.window import Window

__all__ = [
    "LETKF",
    "SIR",
    "Belief",
    "DivergenceError",
    "EnKF",
    "Estimate",
    "Filter",
    "Implicit",
    "ImplicitDescent",
    "ImplicitEnsemble",
    "ImplicitMixture",
    "ImplicitSimplified",
    "Kalman",
    "ParticleFilter",
    "Proposal",
    "Stream",
    "StrongVariational",
    "WeakVariational",
    "Window",
]
