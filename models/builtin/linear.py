"""A linear Gaussian model, for which the Kalman filter is exact."""

from numpy.typing import ArrayLike

from implicitda.models.arrays import EIGENVALUE_THRESHOLD, as_matrix, as_vector, times
from implicitda.models.model import Model


def linear(
    *,
    transition: ArrayLike,
    noise_covariance: ArrayLike,
    observation: ArrayLike,
    observation_covariance: ArrayLike,
    initial_mean: ArrayLike,
    initial_covariance: ArrayLike,
    eigenvalue_threshold: float = EIGENVALUE_THRESHOLD,
) -> Model:
    """`x' = transition @ x + noise` and `z = observation @ x + error`; variables x0, x1, ..."""
    size = as_vector("initial_mean", initial_mean).size
    matrix = as_matrix("transition", transition, size, size)
    return Model(
        step=lambda states, time: states @ matrix.T,
        tangent=lambda states, time, directions: times(directions, matrix.T),
        adjoint=lambda states, time, covectors: times(covectors, matrix),
        batched=True,
        noise_covariance=noise_covariance,
        eigenvalue_threshold=eigenvalue_threshold,
        observation=observation,
        observation_covariance=observation_covariance,
        initial_mean=initial_mean,
        initial_covariance=initial_covariance,
    )
