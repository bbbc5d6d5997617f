"""A fit in this process, on data in memory."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from implicitda.filters.base import Filter
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.call import as_filter, schedule_of
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.validation import validate
from implicitda.pipeline.fitting.likelihood import Likelihood
from implicitda.pipeline.fitting.parameters import Space
from implicitda.pipeline.fitting.summary import FitWarning, fitted
from implicitda.pipeline.fitting.tasks import Fit, Sampling, Search
from implicitda.pipeline.store.layout import Record


def fit(
    builder: Callable[..., Model],
    filter: Filter | str,
    observations: Any,
    parameters: Mapping[str, Any],
    *,
    times: ArrayLike | None = None,
    errors: Any = None,
    inputs: Any = None,
    start: Any = 0,
    step: Any = None,
    gap: int = 1,
    round_times: bool = False,
    starts: int = 4,
    mcmc: Mapping[str, int] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Fit some of `builder`'s arguments to `observations`, by the likelihood that `filter` gives.

    `parameters` maps each name, or an entry such as `"transition[0][1]"`, to its `start`, `lower`,
    `upper` and `prior`. Set the builder's other arguments with `functools.partial`. It climbs from
    `starts` points. `times`, `errors`, `inputs`, `start`, `step`, `gap`, `round_times` and `seed`
    are as for `assimilate`.

        fit(build, "kalman", flows, {"friction": {"start": 0.1, "lower": 0}})

    The result has `estimate`, `standard_error`, and the 95% profile interval `lower` to `upper`, by
    `parameter`. With `mcmc`, which may set `chains`, `draws` and `warmup`, it also has `samples` by
    `chain`, `draw` and `parameter`, with `r_hat`, `ess_bulk` and `ess_tail`. A `FitWarning` names a
    parameter that the data do not determine, and any other doubt.
    """
    require(callable(builder), "give fit the function that builds the model, and not a Model")
    spec, filter = ModelSpec.from_table({"name": builder}, Path.cwd()), as_filter(filter)
    space, search = Space.of(parameters, spec), validate(Search, {"starts": starts})
    sampling = None if mcmc is None else validate(Sampling, mcmc)
    model = spec.with_checked(space.arguments(space.start)).build()
    filter.check_fits(model)
    planned = schedule_of(model, observations, times, errors, inputs, start, step, gap, round_times)
    for caution in filter.cautions(model):
        warnings.warn(caution, stacklevel=2)
    likelihood = Likelihood(spec, space, filter, planned)
    work = Fit(likelihood, seed, search, sampling)
    records: dict[str, list[Record]] = defaultdict(list)
    for task in work.tasks:
        for number in range(len(task.stages)):
            records[task.name].append(work.run(task, number, records.__getitem__))
    return with_warnings(fitted(space.names, search, sampling, records.__getitem__))


def with_warnings(found: tuple[xr.Dataset, list[str]] | None) -> xr.Dataset:
    assert found is not None
    for doubt in found[1]:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    return found[0]
