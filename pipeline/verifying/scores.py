"""What is kept of a trial: sums of the scores by test, platform and period, and some forecasts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from implicitda.filters.belief import Predicted
from implicitda.models.arrays import Array, Indices
from implicitda.pipeline.store.layout import RUN_VARIABLES, Record, Status, Variable
from implicitda.pipeline.twins.marginals import gaussian_crps
from implicitda.pipeline.verifying.targets import Targets
from implicitda.pipeline.verifying.trials import Case, Trials

SAMPLES = 2000
_DEVIATIONS = 1.959963984540054

_SUMS, _SAMPLE = ("cell", "twin", "test", "platform", "period"), ("cell", "twin", "sample")
SCORES = {
    "count": Variable(_SUMS, "values that were scored"),
    "squared_error": Variable(_SUMS, "sum over those"),
    "crps": Variable(_SUMS, "sum of the continuous ranked probability score"),
    "covered": Variable(_SUMS, "how many lay in their 95% interval"),
    "variance": Variable(_SUMS, "sum of the forecasts' variances, with the errors'"),
}
VARIABLES = (
    RUN_VARIABLES
    | SCORES
    | {
        "forecast": Variable(_SAMPLE, "mean forecast of some evenly spaced values"),
        "forecast_std": Variable(_SAMPLE, "its standard deviation, with the error's"),
        "sample_value": Variable(_SAMPLE, "what was observed"),
        "sample_step": Variable(_SAMPLE, "when, in model steps"),
        "sample_test": Variable(_SAMPLE, "index of its test"),
        "sample_source": Variable(_SAMPLE, "index of the point; or row times columns, plus column"),
    }
)


class Forecasts(NamedTuple):
    """Of these `targets`, in these `tests`."""

    targets: Indices
    tests: Indices
    predicted: Predicted

    @classmethod
    def of(cls, cases: Sequence[Case], predicted: Sequence[Array]) -> "Forecasts":
        _, targets, tests = zip(*cases, strict=True)
        return cls(np.concatenate(targets), np.concatenate(tests), Predicted(*np.hstack(predicted)))

    def misses(self, targets: Targets, periods: Array | None) -> Array:
        """Angles, which have `periods`, miss by the shorter way."""
        found = targets.values[self.targets] - self.predicted.mean
        if periods is not None:
            own = periods[targets.series[self.targets]]
            found -= own * np.rint(found / np.where(own > 0, own, np.inf))
        return np.asarray(found)


def gaussian(mean: Array, std: Array) -> Predicted:
    return Predicted(mean, std, mean - _DEVIATIONS * std, mean + _DEVIATIONS * std)


def record_of(trials: Trials, forecasts: Forecasts, periods: Array | None) -> Record:
    """A target with no forecast is not counted."""
    targets, own, (mean, std, lower, upper) = trials.targets, forecasts.targets, forecasts.predicted
    misses, shape = (
        forecasts.misses(targets, periods),
        (len(trials.leads) + 1, len(targets.platforms), len(trials.periods)),
    )
    groups = np.ravel_multi_index(
        (forecasts.tests, targets.platform[own], trials.period_of(own)), shape
    )
    is_made = np.isfinite(misses)
    terms = (
        is_made,
        misses**2,
        gaussian_crps(misses, std**2),
        (lower <= mean + misses) & (mean + misses <= upper),
        std**2,
    )
    record: Record = {"status": Status.DONE}
    for name, each in zip(SCORES, terms, strict=True):
        record[name] = np.bincount(groups[is_made], each[is_made], np.prod(shape)).reshape(shape)
    kept = np.unique(np.linspace(0, len(own) - 1, min(len(own), SAMPLES)).astype(int))
    samples = {"forecast": mean, "forecast_std": std, "sample_test": forecasts.tests}
    samples |= {
        f"sample_{name}": getattr(targets, f"{name}s")[own] for name in ("value", "step", "source")
    }
    return record | {
        k: np.append(e[kept], np.full(SAMPLES - len(kept), np.nan)) for k, e in samples.items()
    }
