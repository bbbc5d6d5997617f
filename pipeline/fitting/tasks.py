"""A fit as units of work, each of which needs only the records of earlier stages.

Stage 0 climbs from every start, and stage 1 measures the best peak. Then come both sides of each
parameter's profile, and the chains, a segment in each stage.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from implicitda.filters.base import Count, Whole
from implicitda.filters.bases.particle import ParticleFilter
from implicitda.filters.belief import DivergenceError
from implicitda.models.arrays import Array
from implicitda.models.errors import InputError
from implicitda.pipeline.batches.seeds import generator
from implicitda.pipeline.config.validation import Section
from implicitda.pipeline.fitting.likelihood import Likelihood
from implicitda.pipeline.fitting.numerics.chains import SEGMENT, next_segment
from implicitda.pipeline.fitting.numerics.profile import profile
from implicitda.pipeline.fitting.numerics.response_surface import settled
from implicitda.pipeline.fitting.numerics.search import find_peak
from implicitda.pipeline.fitting.numerics.surface import Peak, Surface
from implicitda.pipeline.store.layout import Record, Status

Records = Callable[[str], Sequence[Record]]
"""A task's finished records, by its name."""

_REPEATS = 10
_TRIES = 25


class Search(Section):
    """The `[search]` table."""

    starts: Annotated[Count, Field(le=1000)] = 4


class Sampling(Section):
    """The `[mcmc]` table."""

    chains: Annotated[Count, Field(le=1000)] = 4
    draws: Annotated[Whole, Field(ge=10, le=1_000_000)] = 1000
    warmup: Annotated[Whole, Field(ge=0, le=100_000)] = 400


@dataclass(frozen=True)
class Task:
    """It has a record for each of `stages`. `index` is its parameter's, or its chain's."""

    kind: Literal["start", "peak", "profile", "chain"]
    name: str
    stages: Sequence[int]
    index: int = 0


def peak_name(search: Search) -> str:
    """More starts may find another peak, so what follows from it is named by their number."""
    return f"best of {search.starts}"


def tasks(names: Sequence[str], search: Search, sampling: Sampling | None) -> list[Task]:
    peak = peak_name(search)
    found = [Task("start", "start", [0] * search.starts), Task("peak", peak, [1])]
    found += [Task("profile", f"profile of {e}, {peak}", [2, 2], i) for i, e in enumerate(names)]
    if sampling:
        stages = range(2, 2 - (sampling.warmup + sampling.draws) // -SEGMENT)
        found += [Task("chain", f"chain {i}", stages, i) for i in range(sampling.chains)]
    return found


def as_peak(record: Record) -> Peak:
    point, height = record["point"][0], float(record["log_likelihood"][0])
    return Peak(point, height, record["width"], record["covariance"], float(record["roughness"]))


@dataclass(frozen=True, eq=False)
class Fit:
    likelihood: Likelihood
    seed: int
    search: Search
    sampling: Sampling | None

    @property
    def tasks(self) -> list[Task]:
        return tasks(self.likelihood.space.names, self.search, self.sampling)

    def evaluations(self, task: Task) -> int:
        """Roughly how many likelihoods one record takes."""
        size = len(self.likelihood.space.parameters)
        return {"start": 60 * size, "peak": 20, "profile": 30 * size, "chain": SEGMENT}[task.kind]

    def run(self, task: Task, number: int, records: Records) -> Record:
        rng, started = generator(self.seed, task.name, number), time.thread_time()
        # A filter that does not resample is smooth, or nearly so, if its draws stay the same.
        redraws = task.kind == "chain" or isinstance(self.likelihood.filter, ParticleFilter)
        count = 0

        def height(point: Array) -> float:
            nonlocal count
            count += 1
            return self.likelihood(point, rng if redraws else generator(self.seed, "likelihood"))

        surface = Surface(height, self.likelihood.space.box, rng)
        if task.kind == "start":
            record = self._from_start(surface, number)
        elif task.kind == "peak":
            record = self._best(surface, records("start")[: self.search.starts])
        else:
            peak = as_peak(records(peak_name(self.search))[0])
            if task.kind == "profile":
                side = profile(
                    replace(surface, roughness=peak.roughness), peak, task.index, 2 * number - 1
                )
                record = _trace(side.points, side.heights)
                record |= {"limit": side.limit, "is_closed": side.is_closed}
            else:
                record = self._segment(surface, peak, records(task.name)[:number])
        seconds = time.thread_time() - started
        return {"status": Status.DONE, "seconds": seconds, "evaluations": count} | record

    def _from_start(self, surface: Surface, number: int) -> Record:
        """The first is the user's. The others scatter about it, within what the model can run."""
        box, start = surface.box, self.likelihood.space.start
        failure = ""
        if not number:
            try:
                self.likelihood.at(start, surface.rng)
                return _of_peak(find_peak(surface, start))
            except DivergenceError as error:
                failure = f" (there, {error})"
        for _ in range(_TRIES):
            move = surface.rng.standard_normal(len(start)) * np.where(box.is_bounded, 1.0, 0.5)
            for reach in (1.0, 0.2):
                if np.isfinite(
                    surface.height(point := box.bounded(box.free(start) + reach * move))
                ):
                    return _of_peak(find_peak(surface, point))
        raise InputError(f"the model cannot run near the parameters' start{failure}; change it")

    def _best(self, surface: Surface, starts: Sequence[Record]) -> Record:
        peak = max(map(as_peak, starts), key=lambda each: each.height)
        surface = replace(surface, roughness=peak.roughness)
        if not surface.is_smooth:  # the best of several noisy heights is too high
            peak = settled(surface, peak.point, peak.covariance, effort=3)
        heights = [self.likelihood(peak.point, surface.rng) for _ in range(_REPEATS)]
        try:
            doubts = self.likelihood.doubts(peak.point, generator(self.seed, "likelihood"))
        except DivergenceError as error:
            doubts = [str(error)]
        noise = np.std(heights, ddof=1) if np.isfinite(heights).all() else np.inf
        return _of_peak(peak) | {"noise": noise, "doubts": "\n".join(doubts)}

    def _segment(self, surface: Surface, peak: Peak, earlier: Sequence[Record]) -> Record:
        assert self.sampling is not None
        points = np.reshape([each["point"] for each in earlier], (-1, len(peak.point)))
        heights = np.ravel([each["log_likelihood"] for each in earlier])
        space, warmup = self.likelihood.space, self.sampling.warmup
        return _trace(*next_segment(surface, space.log_prior, peak, (points, heights), warmup))


def _trace(points: Array, heights: Array) -> Record:
    missing = SEGMENT - len(heights)
    return {
        "point": np.pad(points, ((0, missing), (0, 0)), constant_values=np.nan),
        "log_likelihood": np.pad(heights, (0, missing), constant_values=np.nan),
    }


def _of_peak(peak: Peak) -> Record:
    shape = {"width": peak.widths, "covariance": peak.covariance, "roughness": peak.roughness}
    return _trace(peak.point[None], np.array([peak.height])) | shape
