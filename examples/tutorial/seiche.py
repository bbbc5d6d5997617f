"""A lake's water sloshing to and fro: a damped oscillator, pushed by the wind. Time is in hours."""

import numpy as np

from implicitda.models import Model, linear


def build(period: float = 3.0, decay: float = 20.0, wind: float = 1.0, error: float = 0.3) -> Model:
    frequency = 2 * np.pi / period
    return linear(
        drift=[[0, 1], [-(frequency**2), -2 / decay]],
        diffusion=[0, wind**2],  # singular: the wind changes the speed, and never the level itself
        time_step=1 / 6,
        observation=[[1, 0]],
        observation_covariance=error**2,
        initial_mean=[0, 0],
        initial_covariance=100,
    ).replace(variables=["level", "speed"])
