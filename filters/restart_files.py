"""Between a filter and a program whose members have files of their own."""

import warnings
from functools import partial

from implicitda.filters.base import Filter
from implicitda.filters.belief import Belief
from implicitda.filters.window import Window
from implicitda.models.keeping import Kept
from implicitda.models.model import Model
from implicitda.models.runs import forced_run


def kept_for(model: Model, filter: Filter, first: Belief) -> Kept | None:
    kept = Kept.of(model, first.centres if filter._runs_members else first.mean[None])
    if kept and kept.told_apart and not filter._runs_members:
        warnings.warn(
            "this filter runs the program as a single member, whose own files follow the mean. To "
            "give each member its own, use letkf, implicit-ensemble, enkf or sir",
            stacklevel=1,
        )
    return kept


def with_files(
    kept: Kept, filter: Filter, model: Model, window: Window, belief: Belief, is_learning: bool
) -> Model:
    """For this window's runs that are no member's. If there will be any, the mean goes ahead."""
    kept.begin(window.model.timeline.at(window.start).time, getattr(filter, "lag", 1) or 1)
    has_only_members = filter._runs_members and filter._family == "ensemble"
    if is_learning or filter.outlier_threshold or not has_only_members:
        steps = range(window.start, window.start + window.length)
        run = partial(forced_run, states=belief.mean[None], steps=steps, forcing=None)
        kept.follow(run, window.model, takes_over=not filter._runs_members)
    return kept.shared_by(model)
