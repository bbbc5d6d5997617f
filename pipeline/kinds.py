"""The kinds of work that run as batches. No other shared module asks which one it has.

A kind's imports are late, because a mistake in a config should not wait for Zarr or pandas.
"""

from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from implicitda.pipeline.batches.planning import Work
from implicitda.pipeline.config.source import Config

if TYPE_CHECKING:
    from implicitda.pipeline.report.outcome import Outcome
    from implicitda.pipeline.store.runs import Store


class Kind(Protocol):
    def load(self, config: Config) -> Work:
        """Check the config. The work's design then has its arrays and its jobs."""

    def summarise(self, store: "Store", status: NDArray[np.int8], locked: bool) -> "Outcome":
        """Aggregate the finished runs; into the store as well, if the folder is `locked`."""


class _Twins:
    def load(self, config: Config) -> Work:
        from implicitda.pipeline.twins.study import load_study

        study = load_study(config)
        from implicitda.pipeline.twins.design import design_study

        return Work("study", study.name, partial(design_study, study))

    def summarise(self, store: "Store", status: NDArray[np.int8], locked: bool) -> "Outcome":
        from implicitda.pipeline.report.outcome import twin_outcome
        from implicitda.pipeline.twins.summary import store_summary, summarise

        summary = summarise(store, status)
        if locked:
            store_summary(store, summary)
        return twin_outcome(store, status, summary.table)


class _Convergence:
    def load(self, config: Config) -> Work:
        from implicitda.pipeline.convergence.study import load_convergence

        study = load_convergence(config)
        return Work("convergence", study.name, study.design)

    def summarise(self, store: "Store", status: NDArray[np.int8], locked: bool) -> "Outcome":
        from implicitda.pipeline.convergence.rates import convergence_table
        from implicitda.pipeline.report.outcome import convergence_outcome

        return convergence_outcome(convergence_table(store, status))


class _Fit:
    def load(self, config: Config) -> Work:
        from implicitda.pipeline.fitting.config import load_fit

        fit = load_fit(config)
        from implicitda.pipeline.fitting.design import design_fit

        return Work("fit", fit.name, partial(design_fit, fit))

    def summarise(self, store: "Store", status: NDArray[np.int8], locked: bool) -> "Outcome":
        from implicitda.pipeline.fitting.outcome import fit_outcome

        return fit_outcome(store, status)


KINDS: dict[str, Kind] = {"study": _Twins(), "convergence": _Convergence(), "fit": _Fit()}
"""By the name that a store records."""
