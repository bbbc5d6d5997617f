"""The built-in model, set up for the measurements."""

import tomllib
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from measurements import EPOCH_DEGREE, START, STEP, igrf, measurements

from implicitda.models import core_flow
from implicitda.pipeline import assimilate

PRIORS = Path(__file__).with_name("priors.toml")
# Huber's constant, in standard deviations.
OUTLYING = 2.0


def priors(flow):
    return tomllib.loads(PRIORS.read_text())["flow" if flow else "no_flow"]


def at_the_sites(data, degree, flow, **settings):
    return core_flow(
        degree=degree,
        flow_degree=min(degree, 12) * flow,
        time_step=STEP,
        field=igrf(degree).loc[START].to_numpy(),
        observed_degree=min(degree, EPOCH_DEGREE),
        sites=data.sites,
        change_sites=data.observatories,
        **settings,
    )


def robust_errors(data, degree):
    """The stated errors, widened where a simple forecast from the earlier rows misses a value.

    They also take in the degrees that a small model lacks.
    """
    lacking = [each for each in igrf(13).columns if each[0] > degree]
    errors = data.errors.copy()
    if lacking:
        whole, rest = at_the_sites(data, 13, False), igrf(13).loc[[1995, 2000], lacking]
        state = np.zeros(whole.size)
        state[whole.field_slices["field"]][-len(lacking) :] = rest.loc[2000]
        state[whole.field_slices["change"]][-len(lacking) :] = rest.diff().loc[2000] / 5
        measured = ~errors.columns.str.startswith("igrf")
        unresolved = whole.observe(state[None], 0.0)[0, -measured.sum() :]
        errors.loc[:, measured] = np.hypot(
            errors.loc[:, measured], _by_platform(errors, unresolved)
        )
    model = at_the_sites(data, degree, False, subgrid=30.0, subgrid_slope=1.2, subgrid_period=50.0)
    with warnings.catch_warnings(action="ignore"):  # it is there to meet the outliers
        found = assimilate(
            model, "kalman", data.values.to_numpy(), times=STEP * errors.index, errors=errors.values
        )
    return errors * np.fmax(abs(found["innovation"].to_numpy()) / OUTLYING, 1)


def _by_platform(errors, values):
    """The root mean square of each column's platform."""
    platforms = errors.columns[-len(values) :].str.split("_").str[0]
    codes = platforms.factorize()[0]
    return np.sqrt(np.bincount(codes, values**2) / np.bincount(codes))[codes]


@cache
def _errors(degree):
    return robust_errors(measurements(degree), degree)


def with_errors(data, errors, degree, flow, satellite_error, ground_error, **settings):
    """The error bars are part of the model, so that the factors on them can be fitted."""
    factors = np.where(errors.columns.str.startswith("ground"), ground_error, satellite_error)
    factors[errors.columns.str.startswith("igrf")] = 1.0
    variances = dict(zip(errors.index, (errors * factors).fillna(1.0).to_numpy() ** 2, strict=True))
    return at_the_sites(data, degree, flow, **settings).replace(
        observation_covariance=lambda time: variances.get(round(time / STEP), 1.0)
    )


def build(degree=13, flow=True, **changes):
    """With the frozen priors, but for `changes`."""
    settings = priors(flow) | changes
    return with_errors(measurements(degree), _errors(degree), degree, flow, **settings)
