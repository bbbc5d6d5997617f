"""Many states through many steps: block by block here, or by the model's crew, to the same bits."""

from collections.abc import Iterable, Iterator

import numpy as np

from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.models.stepping.crew import Course, Crew
from implicitda.models.stepping.dynamics import Tuned

_FEWEST_ROWS = 40
_LARGE = 5000
_CACHED_NUMBERS = 20_000


def block_rows(model: Model) -> int:
    """How many states to step at once: enough for BLAS, and few enough for the cache."""
    return max(_CACHED_NUMBERS // model.size, _FEWEST_ROWS if model.size <= _LARGE else 1)


def noisy_run(model: Model, states: Array, steps: range, rng: np.random.Generator) -> Array:
    crew = _crew(model)
    if crew and not model.noise_depends_on_state:
        return crew.run(_noisy_courses(model, states, steps, rng), len(states))
    if crew and not model.draws_own_noise:
        return _step_by_step(model, states, steps, rng)
    result = np.empty_like(states)
    # Each block takes all its steps while it is in cache.
    for rows, own in _noisy_blocks(model, len(states), rng):
        block = states[rows]
        if own is None and len(block) <= block_rows(model):
            for index in steps:
                block = model.noisy_step(block, index, rng)
        else:
            for index, normals in zip(steps, _increments(model, block, steps, rng), strict=True):
                block = model.advance(block, index, normals, own)
        result[rows] = block
    return result


def forced_run(model: Model, states: Array, steps: range, forcing: Array | None) -> Array:
    """`forcing` `(steps, n, m)` is added after each step."""
    blocks = _blocks(len(states), block_rows(model))
    if crew := _crew(model):
        whole = Course(states, [model.timeline.at(index) for index in steps], forcing)
        return crew.run(map(whole.part, blocks), len(states))
    result = np.empty_like(states)
    for rows in blocks:
        block = states[rows]
        for offset, index in enumerate(steps):
            block = model.advance(block, index)
            if forcing is not None:
                block = block + forcing[offset, rows]
        result[rows] = block
    return result


def _crew(model: Model) -> Crew | None:
    """A subclass's own `advance` must be called, so its crew only gets single steps."""
    return model.step.crew if type(model).advance is Model.advance else None


def _blocks(count: int, rows: int) -> list[slice]:
    return [slice(start, start + rows) for start in range(0, count, rows)]


def _noisy_blocks(
    model: Model, count: int, rng: np.random.Generator
) -> Iterator[tuple[slice, np.random.Generator | None]]:
    """A step that draws gets a generator for each block, so that none waits for another."""
    draws = "rng" in model.step.asking.wants
    size = 1 if draws and model.step.loops else block_rows(model) * _blocks_at_once(model)
    for rows in _blocks(count, size):
        yield rows, np.random.default_rng(rng.integers(2**63)) if draws else None


def _blocks_at_once(model: Model) -> int:
    wanted = Tuned.rows_wanted_by(model.step.asking.function) if type(model) is Model else 0
    return max(wanted // block_rows(model), 1)


def _increments(
    model: Model, states: Array, steps: range, rng: np.random.Generator
) -> Iterable[Array]:
    """Each step's normals. They are drawn block by block, however many blocks step at once."""
    blocks = [states[rows] for rows in _blocks(len(states), block_rows(model))]
    if len(blocks) == 1:
        return (_normals(model, states, rng) for _ in steps)
    shapes = [(len(steps), len(each), model.rank) for each in blocks]
    return np.concatenate([rng.standard_normal(shape) for shape in shapes], axis=1)


def _normals(model: Model, block: Array, rng: np.random.Generator) -> Array:
    return rng.standard_normal((len(block), model.rank))


def _noisy_courses(
    model: Model, states: Array, steps: range, rng: np.random.Generator
) -> Iterator[Course]:
    for rows, own in _noisy_blocks(model, len(states), rng):
        block, moments = states[rows], [model.timeline.at(i)._replace(rng=own) for i in steps]
        pairs = zip(steps, _increments(model, block, steps, rng), strict=True)
        forcing = (model.noise_at(block, index).times(normals) for index, normals in pairs)
        yield Course(block, moments, np.array(list(forcing)) if model.rank else None)


def _step_by_step(model: Model, states: Array, steps: range, rng: np.random.Generator) -> Array:
    """Noise that depends on the state is added here, between the steps."""
    blocks = _blocks(len(states), block_rows(model))
    normals = [[_normals(model, states[rows], rng) for _ in steps] for rows in blocks]
    for offset, index in enumerate(steps):
        pairs = zip(blocks, normals, strict=True)
        forcing = [model.noise_at(states[rows], index).times(each[offset]) for rows, each in pairs]
        states = forced_run(model, states, range(index, index + 1), np.vstack(forcing)[None])
    return states
