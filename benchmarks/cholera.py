"""The model of cholera in Dacca of King, Ionides, Pascual and Bouma (2008), in numpy or JAX.

The state is S, I, R₁, R₂, R₃ and the month's deaths M. Its noise, on transmission, has rank one.
"""

import jax.numpy as jnp
import numpy as np

from implicitda.models import Model, jax_model

START, STEP, STEPS_A_MONTH = 1891.0, 1 / 240, 20
RECOVERY, WANING, FATALITY, MORTALITY, NOISE, ERROR = 20.8, 3 * 19.1, 0.06, 0.02, 3.13, 0.23
SEASONS = np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
RESERVOIR = np.array([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0.0])


def build(times, covariates, months, use_jax):
    """`covariates` has, at `times`: the trend, the population's rate and size, and six splines."""
    index = np.arange(months * STEPS_A_MONTH + 1)
    trend, growth, people, *splines = (
        np.interp(START + STEP * index, times, e) for e in covariates.T
    )
    contacts = np.exp(-0.00498 * trend + SEASONS @ splines) / people
    reservoir, births = np.exp(np.log(RESERVOIR) @ splines), growth + MORTALITY * people
    table = np.column_stack(
        [contacts, reservoir, births, NOISE * STEP**0.5 / people, index % STEPS_A_MONTH > 0]
    )

    # All but the infections and the births is linear, from a row's variable to a column's.
    rates = np.diag(
        [0, -FATALITY - RECOVERY, -WANING, -WANING, -WANING, MORTALITY]
    ) - MORTALITY * np.eye(6)
    rates[[1, 2, 3, 4, 1], [2, 3, 4, 0, 5]] = RECOVERY, WANING, WANING, WANING, FATALITY
    linear = np.eye(6) + STEP * rates

    def step(x, time):
        contact, outside, born, _, goes_on = table[round(time / STEP)]
        x = np.maximum(x, 0)
        x[:, 5] *= goes_on
        infections, new = STEP * (outside + contact * x[:, 1]) * x[:, 0], x @ linear
        new[:, 0] += STEP * born - infections
        new[:, 1] += infections
        return new

    def noise(x, time):
        factor = np.zeros((len(x), 6, 1))
        factor[:, 1, 0] = table[round(time / STEP), 3] * np.maximum(x[:, 0] * x[:, 1], 0)
        factor[:, 0] = -factor[:, 1]
        return factor

    def jax_step(x, time):
        contact, outside, born, _, goes_on = jnp.asarray(table)[jnp.rint(time / STEP).astype(int)]
        x = [*jnp.maximum(x[:5], 0), goes_on * x[5]]
        infections = STEP * (outside + contact * x[1]) * x[0]
        new = [sum(rate * x[i] for i, rate in enumerate(column) if rate) for column in linear.T]
        return jnp.stack([new[0] + STEP * born - infections, new[1] + infections, *new[2:]])

    def jax_noise(x, time):
        size = jnp.asarray(table)[jnp.rint(time / STEP).astype(int), 3] * jnp.maximum(
            x[0] * x[1], 0
        )
        return size * jnp.array([[-1.0], [1], [0], [0], [0], [0]])

    def log_density(x, deaths, time):
        error = ERROR * x[:, 5] + 1e-18
        exact = -(((deaths - x[:, 5]) / error) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * error)
        return np.maximum(exact, np.log(1e-18))

    return (jax_model if use_jax else Model)(
        step=jax_step if use_jax else step,
        noise_factor=jax_noise if use_jax else noise,
        time_step=STEP,
        initial_mean=people[0] * SHARES / SHARES.sum(),
        observation_log_density=log_density,
        observation_size=1,
    )
