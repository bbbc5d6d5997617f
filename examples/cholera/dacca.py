"""The model of cholera in Dacca of King, Ionides, Pascual and Bouma (2008), with their estimates.

The state has the susceptible S, the infected I, three stages of immunity, and the month's deaths.
Its noise, on transmission, has rank one. The monthly deaths from 1891 to 1940 and the covariates
are those of that paper, as the pypomp package ships them.
"""

from functools import cache, partial
from importlib.metadata import PackageNotFoundError, distribution

import numpy as np

from implicitda.models import Model

START, STEP, STEPS_A_MONTH = 1891.0, 1 / 240, 20
MORTALITY = 0.02
SEASONS = [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]
RESERVOIR = np.array([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
SHARES = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0.0])


@cache
def read(name, columns):
    try:
        file = distribution("pypomp").locate_file(f"pypomp/data/dacca/{name}.csv")
    except PackageNotFoundError:
        raise SystemExit("The record comes with another package: pip install pypomp") from None
    return np.loadtxt(file, delimiter=",", skiprows=1, usecols=columns)


def deaths():
    return read("dacca", 2)


def schedule(seasons=SEASONS, trend=-0.00498, noise=3.13):
    """For each step: contacts, the reservoir, births, the noise, and whether the month goes on."""
    index, times = np.arange(len(deaths()) * STEPS_A_MONTH + 1), read("covart", 1)
    years, growth, people, *splines = (
        np.interp(START + STEP * index, times, each) for each in read("covars", range(1, 10)).T
    )
    contacts = np.exp(trend * years + np.dot(seasons, splines)) / people
    reservoir, births = np.exp(np.log(RESERVOIR) @ splines), growth + MORTALITY * people
    shocks = noise * STEP**0.5 / people
    return np.column_stack([contacts, reservoir, births, shocks, index % STEPS_A_MONTH > 0])


def linear_part(recovery=20.8, waning=19.1, fatality=0.06):
    """All of a step but the infections and the births, from a row's variable to a column's."""
    stage = 3 * waning
    rates = np.diag([0, -fatality - recovery, *[-stage] * 3, MORTALITY]) - MORTALITY * np.eye(6)
    rates[[1, 2, 3, 4, 1], [2, 3, 4, 0, 5]] = recovery, stage, stage, stage, fatality
    return np.eye(6) + STEP * rates


def log_density(share, x, reported, time):
    error = share * x[:, 5] + 1e-18
    exact = -(((reported - x[:, 5]) / error) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * np.abs(error))
    return np.maximum(exact, np.log(1e-18))


def setting(error=0.23):
    """All of the model's arguments but its step and its noise."""
    return {
        "time_step": STEP,
        "initial_mean": read("covars", 3)[0] * SHARES / SHARES.sum(),
        "observation_log_density": partial(log_density, error),
        "observation_size": 1,
        "variables": ["S", "I", "R1", "R2", "R3", "deaths"],
    }


def build(
    recovery=20.8,
    waning=19.1,
    fatality=0.06,
    noise=3.13,
    error=0.23,
    trend=-0.00498,
    seasons=SEASONS,
):
    table, linear = schedule(seasons, trend, noise), linear_part(recovery, waning, fatality)

    def step(x, time):
        contact, outside, born, _, goes_on = table[round(time / STEP)]
        x = np.maximum(x, 0)
        x[:, 5] *= goes_on
        infections, new = STEP * (outside + contact * x[:, 1]) * x[:, 0], x @ linear
        new[:, 0] += STEP * born - infections
        new[:, 1] += infections
        return new

    def noise_factor(x, time):
        factor = np.zeros((len(x), 6, 1))
        factor[:, 1, 0] = table[round(time / STEP), 3] * np.maximum(x[:, 0] * x[:, 1], 0)
        factor[:, 0] = -factor[:, 1]
        return factor

    return Model(step=step, noise_factor=noise_factor, **setting(error))
