"""The Kuramoto-Sivashinsky equation `u_t = -u u_x - u_xx - u_xxxx` on a ring.

It is solved in Fourier space by the fourth-order exponential time differencing of Cox and Matthews
(2002), with the coefficients averaged over a circle as by Kassam and Trefethen (2005).
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implicitda.models.arrays import Array, selection
from implicitda.models.errors import require
from implicitda.models.fields import Field
from implicitda.models.model import Model

Spectrum = NDArray[np.complexfloating[Any, Any]]

_MAX_SIZE = 1_000_000
_CIRCLE_POINTS = 16


class _Scheme:
    """One step is four evaluations of the advection, each a product on the grid."""

    def __init__(self, size: int, length: float, time_step: float) -> None:
        self._size = size
        wavenumbers = 2 * np.pi / length * np.arange(size // 2 + 1)
        rates = time_step * (wavenumbers**2 - wavenumbers**4)
        z = rates[:, None] + np.exp(1j * np.pi * (np.arange(_CIRCLE_POINTS) + 0.5) / _CIRCLE_POINTS)
        # The last mode of an even grid has no slope that the grid can show.
        advection = -0.5j * time_step * wavenumbers * (2 * np.arange(len(wavenumbers)) != size)
        self._decay, self._half_decay = np.exp(rates), np.exp(rates / 2)
        self._stage, self._first, self._middle, self._last = (
            advection * each.mean(axis=1).real
            for each in (
                (np.exp(z / 2) - 1) / z,
                (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
                2 * (np.exp(z) * (z - 2) + 2 + z) / z**3,
                (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
            )
        )

    def step(self, states: Array, time: float) -> Array:
        return self._sweep(states, lambda u: u * u)

    def tangent(self, states: Array, time: float, directions: Array) -> Array:
        slopes = iter(self._slopes(states))
        return self._sweep(directions, lambda u: next(slopes) * u)

    def adjoint(self, states: Array, time: float, covectors: Array) -> Array:
        slopes, end = self._slopes(states), np.fft.rfft(covectors)
        stage, first, middle, last = (
            each.conj() for each in (self._stage, self._first, self._middle, self._last)
        )

        def back(index: int, spectrum: Spectrum) -> Spectrum:
            return np.fft.rfft(slopes[index] * self._on_grid(spectrum))

        c = back(3, last * end)
        b = back(2, middle * end + 2 * stage * c)
        a = back(1, middle * end + stage * b) + self._half_decay * c
        start = back(0, first * end + stage * (a - c))
        return self._on_grid(start + self._decay * end + self._half_decay * (a + b))

    def _sweep(self, values: Array, product: Callable[[Array], Array]) -> Array:
        start = np.fft.rfft(values)
        halfway, at_start = self._half_decay * start, np.fft.rfft(product(values))
        a = halfway + self._stage * at_start
        at_a = np.fft.rfft(product(self._on_grid(a)))
        at_b = np.fft.rfft(product(self._on_grid(halfway + self._stage * at_a)))
        c = self._half_decay * a + self._stage * (2 * at_b - at_start)
        at_c = np.fft.rfft(product(self._on_grid(c)))
        advected = self._first * at_start + self._middle * (at_a + at_b) + self._last * at_c
        return self._on_grid(self._decay * start + advected)

    def _slopes(self, states: Array) -> list[Array]:
        """The derivative of u² at each of the four stages, as `(n, 1, m)`."""
        slopes = []

        def square(u: Array) -> Array:
            slopes.append(2 * u[:, None])
            return u * u

        self._sweep(states, square)
        return slopes

    def _on_grid(self, spectrum: Spectrum) -> Array:
        return np.fft.irfft(spectrum, self._size)


def kuramoto_sivashinsky(
    *,
    size: int = 128,
    length: float = 32 * np.pi,
    time_step: float = 0.5,
    spin_up: float = 150.0,
    noise: float = 0.0,
    observed: Sequence[int] | None = None,
    observation_variance: float = 1.0,
    initial_variance: float = 0.001,
) -> Model:
    """u at `size` points of a ring of `length`; `observed` lists indices, by default all.

    The prior's mean is `cos θ (1 + sin θ)` around the ring, run for `spin_up` time units. `noise`
    is the standard deviation per root of time at each point. Positions count the points.

    The equation is `u_t = -u u_x - u_xx - u_xxxx`, stepped by `time_step`. The prior has
    `initial_variance` at each point, and the errors `observation_variance`.
    """
    require(8 <= size <= _MAX_SIZE, f"size must be 8 to {_MAX_SIZE}, not {size}")
    require(min(length, time_step) > 0, "length and time_step must be positive")
    require(observation_variance > 0, "observation_variance must be positive")
    require(
        min(noise, initial_variance, spin_up) >= 0,
        "noise, initial_variance and spin_up cannot be negative",
    )
    require(spin_up <= 1e6 * time_step, "spin_up is over a million steps; shorten it")
    require(observed is None or len(observed), "observed must list at least one variable")
    scheme = _Scheme(size, length, time_step)
    angles = 2 * np.pi * np.arange(1, size + 1) / size
    mean = np.cos(angles) * (1 + np.sin(angles))
    with np.errstate(all="ignore"):
        for _ in range(round(spin_up / time_step)):
            mean = scheme.step(mean, 0.0)
    require(np.isfinite(mean).all(), "the spin-up blew up; raise size or shorten time_step")
    return Model(
        step=scheme.step,
        tangent=scheme.tangent,
        adjoint=scheme.adjoint,
        batched=True,
        time_step=time_step,
        noise_factor=noise * np.sqrt(time_step) * selection("all", None, size),
        initial_mean=mean,
        initial_factor=np.sqrt(initial_variance) * selection("all", None, size),
        observation=selection("observed", observed, size),
        observation_covariance=observation_variance,
        positions=np.arange(size),
        period=size,
        fields=[Field("u", angles * length / (2 * np.pi), "x")],
    )
