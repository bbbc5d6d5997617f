"""Several readings at one time, as their weighted mean.

For independent Gaussian errors with precisions w, the mean z̄ = Σ w z / Σ w, with the variance
1 / Σ w, says all that the readings say about the state. Their likelihood is that of the mean, times
a factor for their scatter about it, which depends on the errors alone.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from implicitda.filters.alignment import Observed
from implicitda.models.arrays import Array, Indices
from implicitda.models.model import Model


@dataclass(frozen=True, eq=False)
class Scatter:
    """For each time: chi-squared about the means, its `degrees`, and the log of that factor."""

    squares: Array
    degrees: Array
    log_likelihood: Array


def are_means_sufficient(model: Model) -> bool:
    covariance = model.sensor.covariance
    if not (model.sensor.is_gaussian and isinstance(covariance, np.ndarray)):
        return False
    return covariance.ndim == 1 or np.count_nonzero(covariance) == len(covariance)


def weighted_means(model: Model, rows: Observed, firsts: Indices) -> tuple[Array, Array, Scatter]:
    """With their standard deviations. Each time's rows begin at one of `firsts`."""
    groups = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(rows.steps)))
    values, usual = rows.values, model.sensor.covariance_at(model.timeline.at(0))
    if (periods := model.sensor.periods) is not None:
        anchors = pd.DataFrame(values).groupby(groups).transform("first").to_numpy()
        values = values - periods * np.rint(
            (values - anchors) / np.where(periods > 0, periods, np.inf)
        )
    variances = usual if usual.ndim == 1 else usual.diagonal()
    if rows.errors is not None:
        variances = np.where(np.isnan(rows.errors), variances, rows.errors**2)
    weights = np.isfinite(values) / variances

    def by_time(terms: Array) -> Array:
        return np.add.reduceat(np.where(weights > 0, terms, 0.0), firsts)

    totals = by_time(weights)
    totals[totals == 0] = np.nan
    means = by_time(values * weights) / totals
    squares = by_time(weights * (values - means[groups]) ** 2).sum(axis=1)
    degrees = np.maximum(by_time(np.ones_like(values)) - 1, 0).sum(axis=1)
    logs = by_time(-np.log(variances) + np.zeros_like(values)) - np.nan_to_num(np.log(totals))
    log_likelihood = (logs.sum(axis=1) - squares - degrees * np.log(2 * np.pi)) / 2
    return means, totals**-0.5, Scatter(squares, degrees, log_likelihood)
