"""What an assimilation records of its estimates: arrays with a row for each time."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from implicitda.filters.belief import Estimate
from implicitda.filters.blocked_kalman.series import BlockedKalman
from implicitda.filters.innovations.predicted import Compared
from implicitda.filters.smoothing.smoother import Hindsight, Smoother
from implicitda.filters.stream import (
    Stream,
    foreseen,
    geometry_of,
    in_hindsight,
    path_points,
    smoothed,
)
from implicitda.filters.working import inner_belief
from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.extras import Extras
from implicitda.pipeline.assimilation.gridded import points_dataset
from implicitda.pipeline.assimilation.windows import Windows

_FLAGS = ("restarted", "collapsed", "poor_fit", "is_pressed")
_OF_POINTS = ("forecast", "forecast_std", "error", "analysis", "innovation", "is_rejected")
_COPIED = ("step", "log_likelihood", "iterations", "lost", "inflation", *_FLAGS)


class Columns(dict[str, NDArray[Any]]):
    """They are filled in up to row `done`. It may have a `smoother`."""

    done = 0
    smoother: Smoother | None = None

    def __init__(self, model: Model, rows: int, extras: Extras) -> None:
        self._model, self._extras, values = model, extras, (rows, model.observation_size)
        for prefix in ("", "smoothed_")[: 1 + extras.smooth]:
            self |= {prefix + name: np.empty((rows, model.size)) for name in ("mean", "std")}
            if extras.quantiles:
                self[prefix + "quantiles"] = np.empty((rows, len(extras.quantiles), model.size))
        if extras.members:
            self["members"] = np.empty((rows, extras.members, model.size))
        self |= {name: np.ones(rows) for name in ("ess", "inflation")}
        self |= {name: np.zeros(rows) for name in ("log_likelihood", "iterations", "degrees")}
        self |= {name: np.zeros(rows, dtype=np.int64) for name in ("step", "lost")}
        self |= {name: np.zeros(rows, dtype=bool) for name in _FLAGS}
        self["innovation_statistic"] = np.full(rows, np.nan)
        self["innovation"], self["rejected"] = np.full(values, np.nan), np.zeros(values, dtype=bool)
        self["foreseen"] = np.full((rows, 3, model.observation_size), np.nan)

    def add(self, stream: Stream, estimate: Estimate) -> None:
        row, belief, innovation = self.done, estimate.belief, estimate.innovation
        assert innovation is not None
        self["mean"][row], self["std"][row] = belief.mean, belief.std
        self["ess"][row] = belief.effective_size
        _, self["innovation_statistic"][row], self["degrees"][row] = innovation
        self._add_observed(estimate, innovation.standardised, foreseen(stream))
        for name in _COPIED:
            self[name][row] = getattr(estimate, name)
        for name, value in estimate.learnt.items():
            self._column(name, value.shape)[row] = value
        if levels := self._extras.quantiles:
            self["quantiles"][row] = belief.quantiles(levels)
        if count := self._extras.members:
            self["members"][row] = belief.sample(np.random.default_rng(row), count)
        if (smoother := self.smoother) is not None:
            found = smoother.add(estimate, inner_belief(belief), geometry_of(stream))
            if found:
                self._add_smoothed(row - len(smoother.waiting), stream, found)
        self.done += 1

    def _add_observed(self, estimate: Estimate, innovations: Array, foreseen: Any) -> None:
        self["innovation"][self.done], self["rejected"][self.done] = innovations, estimate.rejected
        self["foreseen"][self.done] = foreseen

    def saved(self) -> dict[str, Any]:
        columns = {name: column[: self.done] for name, column in self.items()}
        return {"done": self.done, "columns": columns, "smoother": self.smoother}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """From a checkpoint. That of an earlier release has fewer columns."""
        self.done, self.smoother = saved["done"], saved["smoother"]
        for name, rows in saved["columns"].items():
            self._column(name, rows.shape[1:])[: self.done] = rows

    def finish(self, stream: Stream) -> None:
        if not self.smoother:
            return
        count, geometry = self._extras.paths, geometry_of(stream)
        paths = self.smoother.paths(count, geometry, deepcopy(stream._rng))
        for back, each in enumerate(self.smoother.remaining(geometry), 1):
            self._add_smoothed(self.done - back, stream, each)
            if count:
                points = path_points(stream, next(paths), each)
                self._column("paths", points.shape)[self.done - back] = points

    def add_whole(self, solved: BlockedKalman, steps: NDArray[Any]) -> None:
        self["mean"], self["std"] = solved.filtered()
        if self._extras.smooth:
            self["smoothed_mean"], self["smoothed_std"] = solved.smoothed()
        for name in self.keys() & {"quantiles", "smoothed_quantiles"}:
            from scipy.special import ndtri

            mean, std = (self[name.replace("quantiles", e)][:, None] for e in ("mean", "std"))
            self[name] = mean + std * ndtri(self._extras.quantiles)[:, None]
        if steps.dtype.kind == "f":
            lengths = np.diff(steps, prepend=0) * self._model.time_step
            pieces = np.ceil(lengths / self._model.longest_step - 1e-9)
            steps = np.maximum(pieces, lengths > 0).cumsum()
        counts = solved.counts
        self["step"][:], self["degrees"][:], self.done = steps, counts, len(steps)
        self["log_likelihood"] = solved.log_likelihoods
        self["innovation"], self["foreseen"] = solved.innovations()
        np.divide(solved.squares, counts, self["innovation_statistic"], where=counts > 0)

    def _column(self, name: str, shape: tuple[int, ...]) -> NDArray[Any]:
        if name not in self:
            self[name] = np.full((len(self["step"]), *shape), np.nan)
        return self[name]

    def _add_smoothed(self, row: int, stream: Stream, found: Hindsight) -> None:
        _, _, self["smoothed_mean"][row], self["smoothed_std"][row] = smoothed(stream, found)
        if levels := self._extras.quantiles:
            self["smoothed_quantiles"][row] = in_hindsight(stream, found).quantiles(levels)


class PointColumns(Columns):
    """With each point's own numbers, in the order in which the filter meets them."""

    def __init__(self, model: Model, planned: Windows, extras: Extras) -> None:
        super().__init__(model, len(planned.times), extras)
        self._planned, self._ends = planned, np.cumsum([0, *map(len, planned.chosen)])
        self._points = {name: np.full(self._ends[-1], np.nan) for name in _OF_POINTS}
        self["increment"] = np.zeros_like(self["mean"])

    def _add_observed(self, estimate: Estimate, innovations: Array, foreseen: Any) -> None:
        if not isinstance(foreseen, Compared):  # a window with no points
            return
        row, (forecast, spread, errors, analysis, ahead) = self.done, foreseen
        values = self._planned.located.rows["value"].to_numpy()[self._planned.chosen[row]]
        innovations = np.where(
            np.isnan(innovations), (values - forecast) / np.hypot(spread, errors), innovations
        )
        own: Any = forecast, spread, errors, analysis, innovations, estimate.rejected
        for name, each in zip(_OF_POINTS, own, strict=True):
            self._points[name][self._ends[row] : self._ends[row + 1]] = each
        self["increment"][row] = estimate.belief.mean - ahead[: self._model.size]

    def saved(self) -> dict[str, Any]:
        points = {name: each[: self._ends[self.done]] for name, each in self._points.items()}
        return super().saved() | {"points": points}

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore(saved)
        for name, each in saved["points"].items():
            self._points[name][: len(each)] = each

    def points(self) -> xr.Dataset:
        planned = self._planned
        given = self._points, planned.chosen, planned.result_rows
        return points_dataset(planned.located, planned.codes, *given)
