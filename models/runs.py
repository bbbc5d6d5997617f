"""Many states through many steps: block by block, or by an executor, to the same bits."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import methodcaller

import numpy as np

from implicitda.models.arrays import Array, side_by_side
from implicitda.models.keeping import of_members, of_rows
from implicitda.models.model import Model
from implicitda.models.parts import bounds_of, fused_noise, fused_steps
from implicitda.models.stepping.executor import Course, Executor

_FEWEST_ROWS = 40
_LARGE = 5000
_CACHED_NUMBERS = 20_000


def block_rows(model: Model) -> int:
    """How many states to step at once: enough for BLAS, and few enough for the cache."""
    return max(_CACHED_NUMBERS // model.size, _FEWEST_ROWS if model.size <= _LARGE else 1)


def noisy_run(model: Model, states: Array, steps: range, rng: np.random.Generator) -> Array:
    executor, fused = _executor(model), fused_steps(model)
    model = of_members(model, len(states))
    if executor and (fused or not model.noise_depends_on_state):
        return executor.run(_noisy_courses(model, states, steps, rng), len(states))
    if executor and not model.draws_own_noise:
        return _step_by_step(model, states, steps, rng)
    if len(states) and fused:
        courses = _noisy_courses(model, states, steps, rng)
        run = methodcaller("run", model.step.call, fused)
        if not (fused.is_compiled and len(states) > fused.rows):
            return np.vstack(list(map(run, courses)))
        with ThreadPoolExecutor(2) as thread:  # blocks run while we draw the next one's noise
            return np.vstack(list(thread.map(run, courses)))
    result = np.empty_like(states)
    # Each block takes all its steps while it is in cache.
    for rows, own in _noisy_blocks(model, len(states), rng):
        block, theirs = states[rows], of_rows(model, rows)
        for index in steps:
            if own is None:
                block = theirs.noisy_step(block, index, rng)
            else:
                block = theirs.advance(block, index, _normals(model, block, rng), own)
        result[rows] = block
    return result


def forced_run(model: Model, states: Array, steps: range, forcing: Array | None) -> Array:
    """`forcing` `(steps, n, m)` is added after each step."""
    blocks, model = _blocks(len(states), block_rows(model)), of_members(model, len(states))
    if executor := _executor(model):
        whole = Course(states, [model.timeline.at(index) for index in steps], forcing)
        return executor.run(map(whole.part, blocks), len(states))
    result = np.empty_like(states)
    for rows in blocks:
        block, theirs = states[rows], of_rows(model, rows)
        for offset, index in enumerate(steps):
            block = theirs.advance(block, index)
            if forcing is not None:
                block = block + forcing[offset, rows]
                block = bounds.reflected(block) if (bounds := bounds_of(model)) else block
        result[rows] = block
    return result


def _executor(model: Model) -> Executor | None:
    """A subclass's own `advance` must be called, so its executor only gets single steps."""
    return model.step.executor if type(model).advance is Model.advance else None


def _blocks(count: int, rows: int) -> list[slice]:
    return [slice(start, start + rows) for start in range(0, count, rows)]


def _noisy_blocks(
    model: Model, count: int, rng: np.random.Generator
) -> Iterator[tuple[slice, np.random.Generator | None]]:
    """A step that draws gets a generator for each block, so that none waits for another."""
    draws = "rng" in model.step.asking.wants
    size = 1 if draws and model.step.loops else block_rows(model)
    for rows in _blocks(count, size):
        yield rows, np.random.default_rng(rng.integers(2**63)) if draws else None


def _normals(model: Model, block: Array, rng: np.random.Generator) -> Array:
    return rng.standard_normal((len(block), model.rank))


def _noisy_courses(
    model: Model, states: Array, steps: range, rng: np.random.Generator
) -> Iterator[Course]:
    if fused := fused_steps(model):
        yield from _fused_courses(model, fused.rows, states, steps, rng)
        return
    for rows, own in _noisy_blocks(model, len(states), rng):
        block, timeline = states[rows], of_rows(model, rows).timeline
        moments = [timeline.at(index)._replace(rng=own) for index in steps]
        forcing = [model.noise_at(block, i).times(_normals(model, block, rng)) for i in steps]
        yield Course(block, moments, np.array(forcing) if model.rank else None)


def _fused_courses(
    model: Model, wanted: int, states: Array, steps: range, rng: np.random.Generator
) -> Iterator[Course]:
    """The normals are drawn block by block as for any step, however many blocks go at once."""
    size, moments = block_rows(model), [model.timeline.at(index) for index in steps]
    for rows in _blocks(len(states), size * max(wanted // size, 1)):
        block = states[rows]
        shapes = [(len(steps), len(block[each]), model.rank) for each in _blocks(len(block), size)]
        normals = side_by_side([rng.standard_normal(shape) for shape in shapes])
        yield Course(block, moments, normals, fused_noise(model, steps.start))


def _step_by_step(model: Model, states: Array, steps: range, rng: np.random.Generator) -> Array:
    """Noise that depends on the state is added here, between the steps."""
    blocks = _blocks(len(states), block_rows(model))
    normals = [[_normals(model, states[rows], rng) for _ in steps] for rows in blocks]
    for offset, index in enumerate(steps):
        pairs = zip(blocks, normals, strict=True)
        forcing = [model.noise_at(states[rows], index).times(each[offset]) for rows, each in pairs]
        states = forced_run(model, states, range(index, index + 1), np.vstack(forcing)[None])
    return states
