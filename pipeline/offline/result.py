"""All that the cycles found, but for the maps, as a labelled Dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from implicitda.filters.bases.local import LocalEnsemble
from implicitda.pipeline.assimilation.gridded import grid_attributes, point_doubts, points_dataset
from implicitda.pipeline.assimilation.learnt import of_errors, of_radius
from implicitda.pipeline.offline.plan import Plan
from implicitda.pipeline.points.rows import counted
from implicitda.pipeline.store.layout import labels

_BY_TIME = ("log_likelihood", "inflation", "relaxation", "radius", "lost")


def result_of(
    plan: Plan, rows: Sequence[dict[str, Any]], filter: LocalEnsemble
) -> tuple[xr.Dataset, list[Warning]]:
    kinds, chosen = plan.located.kinds.names, [each.chosen for each in plan.spans]
    own = {name: np.concatenate([e["points"][name] for e in rows]) for name in rows[0]["points"]}
    values = plan.located.rows["value"].to_numpy()[np.concatenate(chosen)]
    own["innovation"] = (values - own["forecast"]) / np.hypot(own["forecast_std"], own["error"])
    points = points_dataset(plan.located, plan.codes, own, chosen, np.arange(len(rows)))
    result = xr.Dataset(
        {name: ("time", [each[name] for each in rows]) for name in _BY_TIME if name in rows[0]},
        {
            "time": ("time", plan.times, {"standard_name": "time", "axis": "T"}),
            "is_forecast": ("time", np.zeros(len(rows), bool)),
            "kind": labels(kinds),
        },
        grid_attributes(plan.located.grid),
    ).assign(points)
    if filter.learn:
        scales = np.array([[each["scales"][name] for name in kinds] for each in rows])
        for index, suffix in enumerate(("", "_std")):
            result[f"observation_error_scale{suffix}"] = ("time", "kind"), scales[..., index]
    last = result.isel(time=-1)
    result.attrs["learnt"] = [*of_errors(last, kinds), *of_radius(last)]
    result.attrs["observations"] = counted(points["observation_code"].to_numpy())
    advice = "Likely causes: the members differ too little, or the errors, units or times of the "
    advice += "points are wrong" + '. Set learn = ["observation_error"]' * (not filter.learn)
    return result, list(point_doubts(points, advice))
