"""Published set-ups that had no part in choosing the method or its constants. Keep it so."""

import numpy as np

from implicitda.models import Model, lorenz96


def runge_kutta(rate, h):
    def step(states, time):
        a = rate(states)
        b = rate(states + h / 2 * a)
        c = rate(states + h / 2 * b)
        return states + h / 6 * (a + 2 * b + 2 * c + rate(states + h * c))

    return step


def short_ring() -> Model:
    """Bocquet, Pires and Wu (2010)."""
    return lorenz96(size=10, observe_every=2, observation_variance=1.5)


def laplace_errors() -> Model:
    """Tödter and Ahrens (2015). The errors have the variance 1, and so the scale √½."""
    model = lorenz96(size=80, observe_every=2, observation_variance=0.5)
    return model.replace(observation_distribution="laplace")


def double_pendulum() -> Model:
    """With equal arms and masses, and both angles seen, as DAPPER sets it up."""

    def rate(states):
        upper, upper_speed, lower, lower_speed = states.T
        sine, cosine = np.sin(lower - upper), np.cos(lower - upper)
        first = lower_speed**2 * sine - 2 * 9.8 * np.sin(upper)
        second = -(upper_speed**2) * sine - 9.8 * np.sin(lower)
        upper_rate = (first - cosine * second) / (2 - cosine**2)
        return np.array([upper_speed, upper_rate, lower_speed, second - cosine * upper_rate]).T

    return Model(
        step=runge_kutta(rate, 0.01),
        initial_mean=np.radians([130, 0, -10, 0]),
        initial_covariance=0.01**2,
        observation_indices=[0, 2],
        observation_covariance=0.1**2,
    )


def competing_species() -> Model:
    """The chaotic Lotka-Volterra model of Vano and others (2006), as DAPPER sets it up."""
    growth = np.array([1, 0.72, 1.53, 1.27])
    rivalry = np.array(
        [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    )
    return Model(
        step=runge_kutta(lambda x: growth * x * (1 - x @ rivalry.T), 0.5),
        initial_mean=[0.25] * 4,
        initial_covariance=0.01**2,
        observation_indices=[1, 3],
        observation_covariance=0.04**2,
    )


def bearings_only() -> Model:
    """Gordon, Salmond and Smith (1993). The state is x, its speed, y and its speed."""
    motion = np.kron(np.eye(2), [[1.0, 1], [0, 1]])
    return Model(
        step=lambda x, t: x @ motion.T,
        noise_factor=0.001 * np.kron(np.eye(2), [[0.5], [1]]),
        initial_mean=[0, 0, 0.4, -0.05],
        initial_covariance=np.square([0.5, 0.005, 0.3, 0.01]),
        observation=lambda x, t: np.arctan2(x[..., 2], x[..., 0]),
        observation_covariance=0.005**2,
        observation_period=2 * np.pi,
    )


# The builder, the gap, the cycles, and the jitter that SIR needs where the model is perfect.
PROBLEMS = {
    "Lorenz-96, 10 variables, half seen": (short_ring, 1, 1300, 0.8),
    "Lorenz-96, 80 variables, Laplace errors": (laplace_errors, 2, 600, 0.8),
    "Double pendulum, seen every second": (double_pendulum, 100, 30, 1.0),
    "Four competing species": (competing_species, 20, 100, 0.5),
    "Bearings-only tracking": (bearings_only, 1, 24, 0.5),
}
