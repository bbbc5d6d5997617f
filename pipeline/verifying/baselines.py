"""Forecasts that need no model: persistence and climatology.

They know what a filter knows of the values. Only their spread is set with hindsight, to the size
of their own errors, which makes them harder to beat.
"""

import numpy as np
import pandas as pd

from implicitda.models.arrays import Array, Indices, Mask
from implicitda.pipeline.verifying.targets import Targets

# For a mean of one month of the year: so many values, over more than so many returns of it.
_FEWEST_VALUES, _FEWEST_YEARS = 3, 2


def climatology(targets: Targets, known: Mask, wanted: Indices) -> Array:
    """The mean of each one's series, or else of its platform; by month, once that recurs."""
    found = np.full(len(wanted), np.nan)
    years = np.cumsum(np.diff(targets.months, prepend=0) < 0)
    for groups in (targets.series, targets.platform):
        for keys, is_monthly in ((12 * groups + targets.months, True), (groups, False)):
            if not np.isnan(found).any():
                return found
            own = pd.DataFrame({"value": targets.values[known], "year": years[known]}).groupby(
                keys[known]
            )
            means = own["value"].mean()
            if is_monthly:
                means = means[
                    (own.size() >= _FEWEST_VALUES) & (own["year"].nunique() >= _FEWEST_YEARS)
                ]
            found = np.where(np.isnan(found), means.reindex(keys[wanted]), found)
    return found


def persistence(targets: Targets, known: Mask, wanted: Indices) -> Array:
    """The latest value of each one's series; or the nearest recent point, or the climatology."""
    [rows] = known.nonzero()
    earlier = pd.DataFrame(
        {"step": targets.steps[rows], "series": targets.series[rows], "value": targets.values[rows]}
    )
    asked = pd.DataFrame({"step": targets.steps[wanted], "series": targets.series[wanted]})
    found = pd.merge_asof(asked, earlier, on="step", by="series")["value"].to_numpy(
        float, copy=True
    )
    if targets.places is not None:
        for platform in np.unique(targets.platform[wanted[np.isnan(found)]]):
            is_left = np.isnan(found) & (targets.platform[wanted] == platform)
            found[is_left] = _nearest(
                targets, rows[targets.platform[rows] == platform], wanted[is_left]
            )
    if (is_new := np.isnan(found)).any():
        found[is_new] = climatology(targets, known, wanted[is_new])
    return found


def _nearest(targets: Targets, known: Indices, wanted: Indices) -> Array:
    """Among those of the latest whole step that has any. Each coordinate counts by its spread."""
    from scipy.spatial import KDTree

    assert targets.places is not None
    found, steps = np.full(len(wanted), np.nan), np.ceil(targets.steps[known])
    scales = np.maximum(targets.places[known].std(axis=0) if known.size else 1.0, 1e-9)
    ends = steps.searchsorted(np.ceil(targets.steps[wanted]), "right")
    for end in np.unique(ends[ends > 0]).tolist():
        latest = known[steps.searchsorted(steps[end - 1]) : end]
        nearest = KDTree(targets.places[latest] / scales).query(
            targets.places[wanted[ends == end]] / scales
        )[1]
        found[ends == end] = targets.values[latest[nearest]]
    return found


BASELINES = {"persistence": persistence, "climatology": climatology}
