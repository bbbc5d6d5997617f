"""An interval for the mean difference of two scores, whose errors last from one time to the next.

It is the Diebold-Mariano test, with the long-run variance from the lowest cosines of the series.
Each cosine gives one degree of freedom of Student's t. They are taken only from frequencies at
which the series' spectrum is still nearly level, so a long memory leaves few, and a wide interval.
"""

import numpy as np
from scipy.fft import dct
from scipy.special import stdtrit

from implicitda.models.arrays import Array

_FEWEST_TIMES = 4
# Of the number of independent times.
_SHARE = 0.15


def paired_interval(differences: Array, weights: Array, level: float) -> tuple[float, float]:
    """The mean `Σ differences / Σ weights`, and the half-width around it. Both go by time."""
    differences, weights = differences[weights > 0], weights[weights > 0]
    mean, count = float(differences.sum() / weights.sum()), len(weights)
    residuals = (differences - mean * weights) / weights.mean()
    if count < _FEWEST_TIMES:
        return mean, np.inf
    if not (square := residuals @ residuals):
        return mean, 0.0
    # The estimate of a correlation from a short series is too low by about this.
    correlation = residuals[1:] @ residuals[:-1] / square
    correlation = np.clip(correlation + (1 + 3 * correlation) / count, 0.0, 0.99)
    independent = count * (1 - correlation) / (1 + correlation)
    degrees = int(max(min(_SHARE * independent + 1, 0.4 * count ** (2 / 3) + 1), 1))
    variance = np.mean(dct(residuals, norm="ortho")[1 : degrees + 1] ** 2) / count
    return mean, float(stdtrit(degrees, (1 + level) / 2) * np.sqrt(variance))
