"""How the errors of each observed component differ from the rest: partial pooling.

Each has a running estimate of its own variance, relative to the common factor. That is shrunk to
its kind's, and each kind's to the whole, by empirical Bayes. So like sensors share their data, and
one that stands out keeps its own estimate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from implicitda.filters.learning.sizes import FIRST_WEIGHT, Evidence, Sizes
from implicitda.filters.saveable import saveable
from implicitda.models.arrays import Array, Indices
from implicitda.models.model import Model
from implicitda.models.observing.whitening import LinearObservation

# So many values that agree with the common factor stand in for a prior.
_PRIOR = 4.0
_LEAST_RATIO = 1e-4


def kinds_of(model: Model) -> Indices:
    """A number for each component: that of the field which it sees, where that is known."""
    observe, starts = model.sensor.observe, [each.start for each in model.field_slices.values()]
    if model.sensor.takes_points:
        return np.arange(model.observation_size)
    if len(starts) == 1 or not isinstance(observe, LinearObservation):
        return np.zeros(model.observation_size, dtype=np.intp)
    return np.unique(np.searchsorted(starts, observe.strongest, "right"), return_inverse=True)[1]


@saveable
class Components(NamedTuple):
    """`sums` `(3, k)` are those of the weighted estimates, the weights, and their squares.

    `logs` are the pooled ratios of the variances, and `doubts` the variances of those.
    """

    sums: Array
    logs: Array
    doubts: Array

    @classmethod
    def start(cls, size: int) -> "Components":
        return cls(np.full((3, size), _PRIOR), np.zeros(size), np.zeros(size))

    def scales(self, sizes: Sizes) -> tuple[Array, Array]:
        """Each one's factor on the deviation of its errors, and the deviation of that."""
        scales = sizes.factors[0] * np.exp(self.logs / 2)
        return scales, scales * (np.sqrt(sizes.covariance[0, 0] + self.doubts) / 2)

    def learnt_from(
        self, found: Evidence, sizes: Sizes, summed: Callable[[Array], Array], kinds: Indices
    ) -> "Components":
        """`summed` takes a number for each value to one for each component."""
        expected = (1 - found.shares) / 2
        # The common factor's own error is no difference between the components.
        slopes = summed((found.by_errors + expected) / sizes.level - expected)
        information = summed(2 * found.efficiency * expected**2)
        return self.learnt(slopes, information, 1 - 1 / (sizes.windows + FIRST_WEIGHT), kinds)

    def learnt(
        self, slopes: Array, information: Array, kept: float, kinds: Indices
    ) -> "Components":
        """From each one's slope and information in the log of its variance."""
        estimates = 2 * np.exp(self.logs) * (information + slopes)
        sums = self.sums * [[kept], [kept], [kept**2]] + [estimates, *[2 * information] * 2]
        own, variances = _log_and_variance(sums)
        logs, doubts, centres = np.zeros(len(own)), np.zeros(len(own)), []
        for members in (kinds == each for each in range(kinds.max() + 1)):
            centre, doubt = _robust_mean(own[members], variances[members])
            logs[members], doubts[members] = _shrunk(
                own[members] - centre, variances[members] - doubt
            )
            centres.append((centre, doubt))
        means, variances = np.transpose(centres)
        centre, doubt = _robust_mean(means, variances)
        between, more = _shrunk(means - centre, variances - doubt)
        logs, doubts = logs + between[kinds], doubts + more[kinds]
        return Components(sums, logs - np.average(logs, weights=sums[1]), doubts)


def _log_and_variance(sums: Array) -> tuple[Array, Array]:
    estimates, weights, squares = sums + 1e-100
    variances = 2 * squares / weights**2
    logs = np.log(np.maximum(estimates / weights, _LEAST_RATIO + variances / 4))
    return logs + variances / 2, variances


def _limit(count: int) -> float:
    """Of a squared deviate: none of so many should pass it by chance."""
    return float(2 * np.log(count) + 6)


def _robust_mean(values: Array, variances: Array) -> tuple[float, float]:
    """With its variance. Those that stand out from the median are left out."""
    middle = np.quantile(values, 0.5, method="inverted_cdf", weights=1 / variances)
    weights = ((values - middle) ** 2 <= _limit(len(values)) * variances) / variances
    return float(weights @ values / weights.sum()), float(1 / weights.sum())


def _shrunk(values: Array, variances: Array) -> tuple[Array, Array]:
    """Towards zero, unless they scatter beyond chance, or one lies further out than any should."""
    count, variances = len(values), np.maximum(variances, 1e-100)
    squares = np.maximum(values**2 / variances, 1e-100)
    excess = np.minimum(squares, _limit(count)).sum() - count - 3 * np.sqrt(2 * count)
    scatter = max(excess, 0.0) / (1 / variances).sum()
    kept = np.maximum(scatter / (scatter + variances), 1 - _limit(count) / squares)
    return kept * values, kept * variances
