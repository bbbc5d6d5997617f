"""Spreading one filter's members over the workers."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from uuid import uuid4

import cloudpickle
import numpy as np

from implicitda.flows.clusters.dispatch import on_a_worker
from implicitda.flows.clusters.pool import Pool
from implicitda.flows.clusters.tasks import DIED, each_on
from implicitda.models.arrays import Array
from implicitda.models.stepping.executor import Course, collected_losses, report_loss
from implicitda.models.stepping.functions import Batched
from implicitda.models.stepping.fused import Fused
from implicitda.pipeline.batches.process import one_thread, reuse_freed_memory

_TASKS_A_WORKER = 8
# A trial of rounding has this many numbers, where the members allow.
_TRIAL_NUMBERS = 512
_MOST_STEPS_KEPT = 4

_steps: dict[str, Batched] = {}
_building = threading.Lock()


@dataclass(eq=False)
class DaskExecutor:
    """`recipe` makes a worker's copy of `step`, and `say` takes a note for the user."""

    pool: Pool
    step: Batched
    recipe: Callable[[], Batched]
    say: Callable[[str], None]
    _key: str = field(default_factory=lambda: uuid4().hex)
    _is_divisible: bool | None = None

    def __post_init__(self) -> None:
        self._packed = cloudpickle.dumps(self.recipe)

    def run(self, courses: Iterable[Course], members: int) -> Array:
        self.pool.resume(members)
        if not self.pool.threads:
            on_a_worker(self.pool, int)
        return np.vstack(self._ends(self._divided(courses, members)))

    def _divided(self, courses: Iterable[Course], members: int) -> Iterator[Course]:
        rows = max(members // (_TASKS_A_WORKER * max(self.pool.threads, 1)), 1)
        for course in courses:
            if len(course.states) > rows and self._may_divide(course):
                yield from _parts(course, rows)
            else:
                yield course

    def _may_divide(self, course: Course) -> bool:
        """A matrix product rounds a row by the size of its batch, so that is tried once."""
        if course.moments[0].rng is not None:
            return False
        if self.step.loops:
            return True
        if self._is_divisible is None:
            count = max(_TRIAL_NUMBERS // course.states.shape[1], 4)
            noise = np.random.default_rng(0).standard_normal(course.states[:count].shape)
            first = course.moments[0].of_rows(slice(count))
            trial = Course(course.states[:count] * (1 + 1e-6 * noise), [first])
            together, *apart = self._ends([trial, *_parts(trial, 1)])
            self._is_divisible = np.array_equal(together, np.vstack(apart), equal_nan=True)
            if not self._is_divisible:
                self.say(
                    "Note: this step's rounding depends on its batch, so the workers get the whole "
                    "batches that one core runs. To spread single members, pass batched=False."
                )
        return self._is_divisible

    def _ends(self, courses: Iterable[Course]) -> list[Array]:
        ends: dict[int, Array] = {}
        task = partial(_advance, self._key, self._packed)
        for (number, course), found in each_on(self.pool, task, enumerate(courses), "member"):
            if found is DIED:
                ends[number] = self._alone(course, self.pool.profile.retries + 1)
                continue
            ends[number], files, losses = found
            for own, theirs in zip(course.files, files, strict=True):
                vars(own).update(vars(theirs))
            for each in losses:
                report_loss(each)
        return [ends[number] for number in range(len(ends))]

    def _alone(self, course: Course, deaths: int) -> Array:
        """For a task that keeps killing its worker."""
        if len(course.states) > 1 and self._may_divide(course):
            return np.vstack(self._ends(_parts(course, 1)))
        report_loss(
            f"{len(course.states)} of the members are lost after time {course.moments[0].time:g}, "
            f"since their worker died {deaths} times: a crash, a kill, or too little memory"
        )
        return course.lost


def _parts(course: Course, rows: int) -> Iterator[Course]:
    return (course.part(slice(i, i + rows)) for i in range(0, len(course.states), rows))


def _advance(key: str, recipe: bytes, entry: tuple[int, Course]) -> tuple[Array, Any, list[str]]:
    """On a worker, which builds each model once."""
    reuse_freed_memory()
    with one_thread(), np.errstate(all="ignore"), collected_losses() as losses:
        with _building:
            if key not in _steps:
                _steps[key] = cloudpickle.loads(recipe)()
                if len(_steps) > _MOST_STEPS_KEPT:
                    del _steps[next(iter(_steps))]
            step = _steps[key]
        return entry[1].run(step.call, Fused.owning(step.asking.function)), entry[1].files, losses
