"""A damped pendulum. Gusts force its velocity, and a camera sees where the bob is."""

import numpy as np

from implicitda.models import Model


def build(damping=0.2, gusts=0.5, dt=0.05):
    def step(state, time):
        angle, velocity = state.T  # one state, or a batch of them
        velocity = velocity - dt * (np.sin(angle) + damping * velocity)
        return np.array([angle + dt * velocity, velocity]).T

    return Model(
        step=step,
        time_step=dt,
        noise_factor=[[0.0], [gusts * np.sqrt(dt)]],  # rank 1: the angle has no noise
        observation=lambda state, time: np.sin(state[..., 0]),
        observation_covariance=0.05**2,
        initial_mean=[0.8, 0.0],
        initial_covariance=[0.05, 0.05],
        variables=["angle", "velocity"],
    )
