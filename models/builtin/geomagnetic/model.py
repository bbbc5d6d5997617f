"""The geomagnetic test problem of Morzfeld and Chorin: b is observed, and u is not."""

from functools import partial

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.builtin.geomagnetic.induction import induction_step
from implicitda.models.builtin.geomagnetic.legendre import LobattoGrid, lobatto_grid
from implicitda.models.errors import require
from implicitda.models.fields import Field
from implicitda.models.model import Model

_MAX_ORDER = 5000
_MAX_STATIONS = 5000


def geomagnetic(
    *,
    order: int = 300,
    time_step: float = 0.002,
    viscosity: float = 1e-3,
    diffusivity: float = 1.0,
    noise_u: float = 0.01,
    noise_b: float = 1.0,
    noise_modes: int = 5,
    perfect: bool = False,
    initial_spread: float = 1.0,
    b_left: float = -1.0,
    b_right: float = 1.0,
    stations: int = 200,
    station_left: float = -1.0,
    station_right: float = 1.0,
    observation_std: float = 1e-3,
) -> Model:
    """Velocity u and magnetic field b on [-1, 1], driven by spatially smooth noise.

    Each field is forced in `sin(kπx)` and `cos((k - 1/2)πx)`, `k = 1..noise_modes`, with the
    amplitudes `noise_u` and `noise_b` (the paper's g). The prior's spread is `initial_spread` times
    one step's forcing. `perfect` drops the forcing and keeps that prior. The stations are equally
    spaced strictly between `station_left` and `station_right`.

    Both are polynomials of `order`, stepped by `time_step`. u has `viscosity` and is 0 at the ends;
    b has `diffusivity` and is `b_left` and `b_right` there. Only b is seen, to `observation_std`.
    """
    require(4 <= order <= _MAX_ORDER, f"order must be 4 to {_MAX_ORDER}, not {order}")
    require(1 <= stations <= _MAX_STATIONS, f"stations must be 1 to {_MAX_STATIONS}")
    require(0 <= noise_modes <= order, f"noise_modes must be 0 to the order, {order}")
    require(-1 <= station_left < station_right <= 1, "need -1 <= station_left < station_right <= 1")
    require(time_step > 0, f"time_step must be positive, not {time_step}")
    require(observation_std > 0, f"observation_std must be positive, not {observation_std}")
    require(
        min(viscosity, diffusivity, noise_u, noise_b, initial_spread) >= 0,
        "viscosity, diffusivity, noise_u, noise_b and initial_spread cannot be negative",
    )
    grid = lobatto_grid(order)
    x = grid.nodes[1:-1]
    dynamics = induction_step(order, time_step, viscosity, diffusivity, (b_left, b_right))

    k = np.arange(1, noise_modes + 1)
    modes = np.hstack([np.sin(np.pi * np.outer(x, k)), np.cos(np.pi * np.outer(x, k - 0.5))])
    forcing_u = np.sqrt(time_step) * noise_u * modes
    forcing_b = np.sqrt(time_step) * noise_b * modes
    noise_factor = _block_diagonal(dynamics.solve_u @ forcing_u, dynamics.solve_b @ forcing_b)

    initial_u = np.sin(np.pi * x) + 0.4 * np.sin(5 * np.pi * x)
    initial_b = np.cos(np.pi * x) + 2 * np.sin(np.pi * (x + 1) / 4)
    initial_b += (b_left + 1) * (1 - x) / 2 + (b_right - 1) * (1 + x) / 2

    places = np.linspace(station_left, station_right, stations + 2)[1:-1]
    reading = grid.interpolation(places)

    return Model(
        step=dynamics.step,
        tangent=dynamics.tangent,
        adjoint=dynamics.adjoint,
        batched=True,
        time_step=time_step,
        noise_factor=None if perfect else noise_factor,
        initial_mean=np.concatenate([initial_u, initial_b]),
        initial_factor=initial_spread * _block_diagonal(forcing_u, forcing_b),
        observation=np.hstack([np.zeros((stations, order - 1)), reading[:, 1:-1]]),
        observation_offset=reading[:, [0, -1]] @ np.array([b_left, b_right]),
        observation_covariance=observation_std**2,
        positions=np.tile(x, 2),
        observation_positions=places,
        fields=[
            Field("u", x, "x", partial(_evaluate, grid, (0.0, 0.0))),
            Field("b", x, "x", partial(_evaluate, grid, (b_left, b_right))),
        ],
    )


def _evaluate(grid: LobattoGrid, ends: tuple[float, float], values: Array, points: Array) -> Array:
    matrix = grid.interpolation(points)
    evaluated: Array = values @ matrix[:, 1:-1].T + matrix[:, [0, -1]] @ np.array(ends)
    return evaluated


def _block_diagonal(for_u: Array, for_b: Array) -> Array:
    return np.block([[for_u, np.zeros_like(for_b)], [np.zeros_like(for_u), for_b]])
