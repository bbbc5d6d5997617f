"""The geomagnetic step, SIR and the EnKF in plain dense numpy, as a yardstick.

Operators are precomputed and all particles move at once; nothing else is tuned. The model's
matrices come from a file, so that a peer in another environment can use the same step.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve

Array = NDArray[np.float64]


class PlainModel:
    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.arrays = dict(arrays)
        self.variance = float(arrays["variance"])

    def step(self, states: Array) -> Array:
        a = self.arrays
        u, b = np.split(states, 2, axis=-1)
        u_slope = u @ a["derivative"].T
        b_slope = b @ a["derivative"].T + a["boundary_slope"]
        new_u = (u + a["time_step"] * (b * b_slope - u * u_slope)) @ a["solve_u"].T
        new_b = (b + a["time_step"] * (b * u_slope - u * b_slope) + a["source"]) @ a["solve_b"].T
        return np.concatenate([new_u, new_b], axis=-1)

    def observe(self, states: Array) -> Array:
        b = np.split(states, 2, axis=-1)[1]
        return b @ self.arrays["stations"].T + self.arrays["offset"]

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        factor = self.arrays["initial_factor"]
        return (
            self.arrays["initial_mean"] + rng.standard_normal((count, factor.shape[1])) @ factor.T
        )

    def forecast(self, states: Array, steps: int, rng: np.random.Generator) -> Array:
        factor = self.arrays["noise_factor"]
        for _ in range(steps):
            states = self.step(states)
            states += rng.standard_normal((len(states), factor.shape[1])) @ factor.T
        return states


def sir(model: PlainModel, data: Array, gap: int, count: int, rng: np.random.Generator) -> Array:
    states, log_weights = model.prior(count, rng), np.zeros(count)
    for observed in data:
        states = model.forecast(states, gap, rng)
        log_weights -= ((model.observe(states) - observed) ** 2).sum(axis=1) / (2 * model.variance)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        estimate = weights @ states
        if 1 / (weights @ weights) < 0.9 * count:
            positions = (np.arange(count) + rng.random()) / count
            states = states[np.searchsorted(np.cumsum(weights)[:-1], positions)]
            log_weights = np.zeros(count)
    return estimate


def enkf(model: PlainModel, data: Array, gap: int, count: int, rng: np.random.Generator) -> Array:
    states = model.prior(count, rng)
    for observed in data:
        states = model.forecast(states, gap, rng)
        predicted = model.observe(states)
        anomalies, spread = states - states.mean(axis=0), predicted - predicted.mean(axis=0)
        innovation = spread.T @ spread + (count - 1) * model.variance * np.eye(len(observed))
        perturbed = observed + np.sqrt(model.variance) * rng.standard_normal(predicted.shape)
        states += (perturbed - predicted) @ solve(innovation, spread.T @ anomalies, assume_a="pos")
    return states.mean(axis=0)
