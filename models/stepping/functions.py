"""The functions that make a model, and adapters for the ways users write them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from implicitda.models.arrays import Array, as_floats
from implicitda.models.errors import InputError, require
from implicitda.models.stepping.executor import Course, Executor
from implicitda.models.stepping.timeline import Moment, Timeline

StateFunction = Callable[[Array, float], Array]
"""`(states (n, m), time) -> (n, ...)`."""

Derivative = Callable[[Array, float, Array], Array]
"""`(states (n, m), time, vectors (n, q, m)) -> (n, q, m)`: q vectors at each state."""

# Threads may sum in another order, and a batch in single precision rounds differently.
_REPEATED, _BATCHED = 1e-6, 1e-3
_OFFERED = {
    "dt": "",
    "inputs": "the function takes inputs; give Model its usual ones, as inputs=[0.0]",
    "rng": "this model's step draws its own noise; pass rng to advance",
    "parameters": 'the function takes parameters; give Model their priors, as parameters={"a": '
    '{"mean": 1, "std": 0.1}}',
}


@dataclass(frozen=True)
class Asking:
    """A user's function, with the names of what it `wants` of the moment beside the time."""

    function: Callable[..., Any]
    wants: tuple[str, ...] = ()
    positional: int = 2

    @classmethod
    def of(
        cls, function: "Callable[..., Any] | Asking", leading: int, offered: str = ""
    ) -> "Asking":
        """Only an argument that is `offered` or has no default asks, and none of the `leading`."""
        if isinstance(function, Asking):
            return function
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            return cls(function)
        needed = [
            each.name
            for each in parameters
            if (each.default is each.empty or each.name == offered)
            and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        ]
        wants = tuple(name for name in needed[leading:] if name in _OFFERED)
        return cls(function, wants, len(needed) - len(wants))

    def at(self, moment: Moment) -> Callable[..., Any]:
        if not self.wants:
            return self.function
        given = {name: getattr(moment, name) for name in self.wants}
        for name, value in given.items():
            require(value is not None or name == "files", _OFFERED.get(name, ""))
        if "parameters" in given:
            return partial(_one_for_each_state, self.function, **given)
        return partial(self.function, **given)


def _one_for_each_state(
    function: Callable[..., Any], states: Array, *more: Any, parameters: Any, **asked: Any
) -> Any:
    each = {name: np.full(states.shape[:-1], value)[()] for name, value in parameters.items()}
    return function(states, *more, parameters=each, **asked)


@dataclass(frozen=True)
class Batched:
    """A user's function, made to take a batch, to leave its input alone and to return a new array.

    It `is_random` if it draws numbers by itself, and `mixes` if it was declared to take a batch
    and lets the rows affect each other. An `executor` runs it elsewhere. `width` is what it
    was seen to return.
    """

    asking: Asking
    timeline: Timeline
    loops: bool = False
    mutates: bool = False
    reuses: bool = False
    is_random: bool = False
    mixes: bool = False
    width: int | None = None
    executor: Executor | None = None

    def __call__(self, states: Array, time: float) -> Array:
        moment = self.timeline.at_time(time) if self.asking.wants else Moment(time, 0.0)
        return self.call(states, moment)

    def at(self, moment: Moment) -> StateFunction:
        return lambda states, time: self.call(states, moment)

    def call(self, states: Array, moment: Moment) -> Array:
        if self.executor is not None and moment.rng is None:
            return self.executor.run([Course(states, [moment])], len(states))
        time = moment.time
        if self.mutates:
            states = states.copy()
        if self.loops:
            rows = (self.asking.at(moment.of_rows(i))(x, time) for i, x in enumerate(states))
            return np.array([np.atleast_1d(as_floats(each, True)) for each in rows])
        result = as_floats(self.asking.at(moment)(states, time), self.reuses or None)
        return result[:, None] if result.ndim == 1 else result


def probe_states(mean: Array, scale: Array) -> Array:
    """A few states near the mean; never as many as variables, which would hide a transpose."""
    count = 4 if mean.size == 3 else 3
    return mean + 1e-3 * scale * np.random.default_rng(0).standard_normal((count, mean.size))


def adapt(
    name: str,
    function: Callable[..., Any] | Asking,
    probe: Array,
    batched: bool | None,
    timeline: Timeline,
) -> Batched:
    """Find out on `probe` whether `function` takes a batch, and what else it does."""
    if isinstance(function, Batched):  # another model's
        return replace(function, timeline=timeline, executor=None)
    if not (callable(function) or isinstance(function, Asking)):
        raise InputError(f"{name} must be a function of (states, time)")
    asking = Asking.of(function, 2)
    for wanted in {"inputs", "parameters"}.intersection(asking.wants):
        require(getattr(timeline, wanted) is not None, f"{name}: {_OFFERED[wanted]}")
    require(name == "step" or "rng" not in asking.wants, f"only step may take rng, not {name}")
    if batched is None and "rng" in asking.wants:
        batched = False  # a trial cannot tell whether each row gets noise of its own
    if batched is False:  # such a function may be costly, and has no rows to mix
        probe = probe[:1]
    failure = ""
    for loops in (False, True) if batched is None else (not batched,):
        try:
            with np.errstate(all="ignore"):
                found, together, apart = _tried(Batched(asking, timeline, loops), probe)
        except Exception as error:
            failure = f"it raised {type(error).__name__}: {error}"
            continue
        if together.ndim != 2 or len(together) != len(probe):
            failure = f"it returned shape {together.shape} for {len(probe)} states"
        elif loops or batched or agree(together, apart):
            return replace(found, width=together.shape[1])
    raise InputError(
        f"{name}(states, time) failed near the initial mean: {failure}. It must map one state "
        f"({probe.shape[1]},) to a vector, or a batch (n, {probe.shape[1]}) to a row for each"
    )


def _tried(function: Batched, probe: Array) -> tuple[Batched, Array, Array]:
    """`function` with its habits noted, and its results on all of `probe` and on each row."""

    start = function.timeline.at_time(0.0)
    if start.parameters and not function.loops and "rng" not in function.asking.wants:
        # Or a function that gives every state the first one's would pass.
        shares = 1 - 1e-4 * np.arange(len(probe))
        start = start._replace(parameters={k: e * shares for k, e in start.parameters.items()})

    def call(states: Array, seed: int = 0, rows: slice = slice(None)) -> Array:
        return function.call(states, start.of_rows(rows)._replace(rng=np.random.default_rng(seed)))

    states = probe.copy()
    result = call(states)
    together, shared = result.copy(), _shared_random_state()
    again = call(probe.copy())
    reuses = np.shares_memory(result, again)
    is_random = _shared_random_state() != shared or not agree(again, together, _REPEATED)
    rows = [slice(row, row + 1) for row in range(0 if function.loops else len(probe))]
    apart = np.array([call(probe[row].copy(), rows=row)[0].copy() for row in rows])
    if function.loops:
        mixes = False
    elif is_random or "rng" in function.asking.wants:
        twins = call(np.repeat(probe[:1], len(probe), axis=0))
        mixes = bool((twins == twins[0]).all()) and not agree(call(probe.copy(), 1), together)
    else:
        mixes = not agree(apart, together, _BATCHED)
    mutates = not np.array_equal(states, probe)
    found = replace(function, mutates=mutates, reuses=reuses, is_random=is_random, mixes=mixes)
    return found, together, apart


def _shared_random_state() -> object:
    """A function that draws from numpy's only now and then would pass a test of its results."""
    _, key, *position = np.random.get_state()  # noqa: NPY002
    return np.asarray(key).tobytes(), position


def agree(first: Array, second: Array, tolerance: float = 1e-9) -> bool:
    """Equal but for rounding."""
    if first.shape != second.shape:
        return False
    size = np.abs(second[np.isfinite(second)]).max(initial=0.0)
    return bool(
        np.allclose(first, second, rtol=tolerance, atol=tolerance / 100 * size, equal_nan=True)
    )
