"""A wind-driven double gyre in a square ocean, as set up by Sakov and Oke (2008).

    q_t = -ψ_x - ε (ψ_x q_y - ψ_y q_x) - A Δ³ψ - 2π sin(2πy),    q = Δψ - F ψ

ψ and each of its Laplacians are zero on the coast. The Jacobian is Arakawa's, a sine transform
gives ψ from q, and the step is fourth-order Runge-Kutta. Fields are flat, with x running fastest,
so that every stencil is a shift of one contiguous array.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from implicitda.models.arrays import Array, Indices
from implicitda.models.errors import require
from implicitda.models.model import Model

_FROUDE, _ROSSBY = 1600.0, 1e-5
# The time between the states that are kept of the free run.
_SPACING = 50.0


@dataclass(frozen=True)
class _Ocean:
    nodes: int
    time_step: float
    dissipation: float

    @cached_property
    def _sea(self) -> Array:
        return np.pad(np.ones((self.nodes - 2,) * 2), 1).ravel()

    @cached_property
    def _wind(self) -> Array:
        y = np.repeat(np.linspace(0, 1, self.nodes), self.nodes)
        return np.asarray(-2 * np.pi * np.sin(2 * np.pi * y))

    @cached_property
    def _inverse_helmholtz(self) -> Array:
        cells = self.nodes - 1
        rates = (2 * cells * np.sin(np.pi / 2 * np.arange(1, cells) / cells)) ** 2
        return np.asarray(-1 / (rates[:, None] + rates + _FROUDE) / (2 * cells) ** 2)

    def step(self, states: Array, time: float) -> Array:
        """One state at a time, which stays in cache."""
        return np.array([self._step(each * self._sea) for each in states])

    def _step(self, psi: Array) -> Array:
        q, length = self._laplacian(psi) - _FROUDE * psi, self.time_step
        total = rate = self._rate(psi, q)
        for share, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
            stage = q + share * length * rate
            rate = self._rate(self._stream(stage), stage)
            total += weight * rate
        return self._stream(q + length / 6 * total)

    def _stream(self, q: Array) -> Array:
        # scipy.fft is slow to import, and most commands never get here.
        from scipy.fft import dstn

        spectrum = dstn(q.reshape(self.nodes, -1)[1:-1, 1:-1], 1)
        spectrum *= self._inverse_helmholtz
        psi = np.zeros((self.nodes, self.nodes))
        psi[1:-1, 1:-1] = dstn(spectrum, 1, overwrite_x=True)
        return psi.ravel()

    def _laplacian(self, field: Array) -> Array:
        n, result = self.nodes, -4 * field
        inner = result[n:-n]
        inner += field[: -2 * n]
        inner += field[2 * n :]
        inner += field[n - 1 : -n - 1]
        inner += field[n + 1 : 1 - n]
        result *= self._sea
        result *= (n - 1) ** 2
        return result

    def _rate(self, psi: Array, q: Array) -> Array:
        n, cells = self.nodes, self.nodes - 1
        psi_x, q_x, psi_y, q_y = (_across(e, shift) for shift in (1, n) for e in (psi, q))
        jacobian = psi_x * q_y - psi_y * q_x
        jacobian += _across(psi * q_y - q * psi_y, 1)
        jacobian += _across(q * psi_x - psi * q_x, n)
        friction = self._laplacian(self._laplacian(q + _FROUDE * psi))
        rate = self._wind - cells / 2 * psi_x
        rate -= _ROSSBY * cells**2 / 12 * jacobian
        rate -= self.dissipation * friction
        rate *= self._sea
        return rate


def _across(field: Array, shift: int) -> Array:
    """The next value less the one before. Where that wraps around a row, both are on the coast."""
    result = np.zeros_like(field)
    np.subtract(field[2 * shift :], field[: -2 * shift], out=result[shift:-shift])
    return result


@lru_cache(maxsize=2)
def _free_run(ocean: _Ocean, spin_up: float, samples: int) -> Array:
    state: Array = np.zeros((1, ocean.nodes**2))
    kept = []
    with np.errstate(all="ignore"):
        for length in [spin_up] + [_SPACING] * (samples - 1):
            for _ in range(round(length / ocean.time_step)):
                state = ocean.step(state, 0.0)
            require(
                np.isfinite(state).all(),
                "the free run blew up; raise dissipation or shorten time_step",
            )
            kept.append(state[0])
    return np.array(kept)


def _draw(
    ocean: _Ocean, spin_up: float, samples: int, rng: np.random.Generator, count: int
) -> Array:
    """From any step of the free run, and from different stretches of it as far as they last."""
    states = _free_run(ocean, spin_up, samples)[np.resize(rng.permutation(samples), count)]
    delays = rng.integers(max(round(_SPACING / ocean.time_step), 1), size=count)
    for step in range(delays.max(initial=0)):
        states[delays > step] = ocean.step(states[delays > step], 0.0)
    return states


def _tracks(size: int, count: int, time_step: float, time: float) -> Indices:
    shift = np.random.default_rng(round(time / time_step)).integers(size // count)
    return np.asarray(np.arange(count) * size // count + shift)


def quasi_geostrophic(
    *,
    nodes: int = 129,
    time_step: float = 1.25,
    dissipation: float = 2e-12,
    spin_up: float = 3500.0,
    samples: int = 400,
    observations: int = 300,
    observation_variance: float = 4.0,
) -> Model:
    """The stream function ψ on `nodes` by `nodes` points, seen along tracks that move.

    The prior is a free run from rest: after `spin_up` units of time, `samples` stretches of 50. It
    is made when it is first drawn from, which takes about a minute. Positions count the nodes.

    It is a wind-driven double gyre with the friction `dissipation`, stepped by `time_step`. Each
    time has `observations` values, with `observation_variance`.
    """
    size = nodes**2
    require(9 <= nodes <= 2049, f"nodes must be 9 to 2049, not {nodes}")
    require(1 <= observations <= size, f"observations must be 1 to {size:,}")
    require(
        min(time_step, observation_variance) > 0,
        "time_step and observation_variance must be positive",
    )
    require(dissipation >= 0, "dissipation cannot be negative")
    require(0 <= spin_up <= 1e6 * time_step, "spin_up must be from 0 to a million steps")
    require(1 <= samples <= 500_000_000 // size, f"samples must be 1 to {500_000_000 // size:,}")
    ocean = _Ocean(nodes, time_step, dissipation)
    return Model(
        step=ocean.step,
        batched=True,
        time_step=time_step,
        initial_mean=np.zeros(size),
        initial_samples=partial(_draw, ocean, spin_up, samples),
        observation_indices=partial(_tracks, size, observations, time_step),
        observation_covariance=observation_variance,
        positions=np.transpose(np.divmod(np.arange(size), nodes)[::-1]),
        fields={"psi": size},
    )
