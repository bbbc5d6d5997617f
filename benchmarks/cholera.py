"""The model of cholera in Dacca of King, Ionides, Pascual and Bouma (2008), in numpy or JAX.

The state is S, I, R₁, R₂, R₃ and the month's deaths M. Its noise, on transmission, has rank one.
"""

import numpy as np

from implicitda.models import Model, jax_model

START, STEP, STEPS_A_MONTH = 1891.0, 1 / 240, 20
RECOVERY, WANING, FATALITY, MORTALITY, NOISE, ERROR = 20.8, 3 * 19.1, 0.06, 0.02, 3.13, 0.23
SEASONS = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
RESERVOIR = np.array([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0.0])


def build(times, covariates, months, use_jax):
    """`covariates` has, at `times`: the trend, the population's rate and size, and six splines."""
    xp = __import__("jax.numpy").numpy if use_jax else np
    index = np.arange(months * STEPS_A_MONTH + 1)
    trend, growth, people, *splines = (
        np.interp(START + STEP * index, times, e) for e in covariates.T
    )
    contacts = np.exp(-0.00498 * trend + SEASONS @ splines) / people
    reservoir, births = np.exp(np.log(RESERVOIR) @ splines), growth + MORTALITY * people
    table = np.column_stack([contacts, reservoir, births, people, index % STEPS_A_MONTH > 0])

    def known(time):
        return xp.asarray(table)[xp.rint(time / STEP).astype(int)]

    def step(x, time):
        contact, outside, born, _, goes_on = known(time)
        s, i, first, second, third, deaths = xp.maximum(x, 0).T
        infections = (outside + contact * i) * s
        changes = (
            born - infections - MORTALITY * s + WANING * third,
            infections - (FATALITY + MORTALITY + RECOVERY) * i,
            RECOVERY * i - (WANING + MORTALITY) * first,
            WANING * first - (WANING + MORTALITY) * second,
            WANING * second - (WANING + MORTALITY) * third,
            FATALITY * i,
        )
        before = s, i, first, second, third, goes_on * deaths
        return xp.stack([a + STEP * b for a, b in zip(before, changes, strict=True)], axis=-1)

    def noise(x, time):
        size = (
            NOISE * STEP**0.5 / known(time)[3] * xp.maximum(x[..., 0], 0) * xp.maximum(x[..., 1], 0)
        )
        return size[..., None, None] * xp.array([[-1.0], [1], [0], [0], [0], [0]])

    def log_density(x, deaths, time):
        error = ERROR * x[:, 5] + 1e-18
        exact = -(((deaths - x[:, 5]) / error) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * error)
        return np.maximum(exact, np.log(1e-18))

    return (jax_model if use_jax else Model)(
        step=step,
        noise_factor=noise,
        time_step=STEP,
        initial_mean=people[0] * SHARES / SHARES.sum(),
        observation_log_density=log_density,
        observation_size=1,
    )
