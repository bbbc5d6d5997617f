"""How the flow and the field are spread over their coefficients, and how they vary in time."""

from typing import NamedTuple

import numpy as np

from implicitda.models.arrays import Array, Mask
from implicitda.models.builtin.core_flow.harmonics import (
    CORE,
    EARTH,
    flow_operator,
    gauss_grid,
    harmonics,
    indices,
)

# In nT: the Earth's axial dipole, and the root mean square of its degree 3 at the surface.
_DIPOLE, _OCTUPOLE = -29_400.0, 5000.0


class Oscillator(NamedTuple):
    """A damped one, forced through its rate: the `noise` on that keeps its variance at 1."""

    transition: Array
    noise: float
    stationary_root: Array

    @classmethod
    def of(cls, period: float, memory: float, time_step: float) -> "Oscillator":
        from scipy.linalg import expm, solve_discrete_lyapunov

        frequency = 2 * np.pi / period
        transition = expm(time_step * np.array([[0, frequency], [-frequency, -2 / memory]]))
        stationary = solve_discrete_lyapunov(transition, np.diag([0.0, 1.0]))
        noise = float(stationary[0, 0] ** -0.5)
        return cls(transition, noise, noise * np.linalg.cholesky(stationary))


def deviations_at_surface(degree: int, sizes: Array | float) -> Array:
    """Of coefficients, whose degrees have these root mean square fields at the Earth's surface."""
    degrees = indices(degree)[0]
    return np.asarray(sizes / np.sqrt((degrees + 1) * (2 * degrees + 1)))


def deviations_from_core(degree: int, third: float, slope: float) -> Array:
    """The same for a size at the core that goes as `degree**slope`, with degree 3's as `third`."""
    degrees = indices(degree)[0]
    falls = (CORE / EARTH) ** (degrees - 3.0)
    return deviations_at_surface(degree, third * (degrees / 3) ** slope * falls)


def made_up_field(degree: int) -> Array:
    """With the Earth's dipole and spectrum."""
    deviations = deviations_from_core(degree, _OCTUPOLE, 0.0)
    field = deviations * np.random.default_rng(0).standard_normal(len(deviations))
    field[0] = _DIPOLE
    return field


def flows_kept(degree: int, symmetric: bool) -> Mask:
    """Of the toroidal and then the poloidal coefficients."""
    is_odd = indices(degree).sum(axis=0) % 2 == 1
    return np.asarray(np.concatenate([is_odd, ~is_odd]) | (not symmetric))


def flow_factor(degree: int, flows: Mask, slope: float, geostrophy: float) -> Array:
    """Of flows with a mean square speed of 1, whose energy goes as `degree**-slope`.

    Poloidal amplitudes are halved, and `∇·(u cos θ)` is penalised with the weight `geostrophy`.
    """
    if not flows.any():
        return np.zeros((0, 0))
    own = indices(degree)[0]
    degrees, squares = np.tile(own, 2)[flows], np.tile(own * (own + 1.0), 2)[flows]
    halved = np.repeat([1.0, 0.5], len(own))[flows]
    deviations = halved / np.sqrt(squares * degrees ** float(slope))
    latitudes, longitudes, weights = gauss_grid(2 * degree + 2)
    values, north = harmonics(degree, latitudes, longitudes)[0], np.radians(latitudes)[:, None]
    divergence = np.hstack([0 * values, -own * (own + 1) * values])
    southward = flow_operator(degree, latitudes, longitudes)[:, 0]
    misfit = (divergence * np.sin(north) - southward * np.cos(north))[:, flows] * deviations
    sizes, axes = np.linalg.eigh(misfit.T @ (weights[:, None] * misfit))
    kept = 1 / np.sqrt(1 + geostrophy * np.maximum(sizes, 0) / (sizes.mean() + 1e-20))
    factor = deviations[:, None] * (axes * kept) @ axes.T
    return np.asarray(factor / np.sqrt(squares / (2 * degrees + 1) @ (factor**2).sum(axis=1)))
