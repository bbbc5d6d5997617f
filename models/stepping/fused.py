"""A step that is much faster when it is given many steps at once."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from implicitda.models.arrays import Array
from implicitda.models.stepping.timeline import Moment


class Fused(ABC):
    """Its methods are a model's step, tangent and adjoint, which `over` sets in time.

    After each step, a state gains that step's `normals` times the rows `noise` `(rank, m)`.
    Vectors in single precision stay so, and are quicker still. One that `is_compiled` keeps to
    double precision, and may have noise of its own, on which `noise` is then a mere factor.
    """

    is_compiled = False

    def over(self, moments: Iterable[Moment], normals: Array | None = None) -> "Fused":
        """For steps at `moments`. Derivatives are those of a run with these `normals`."""
        return self

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many states it likes to get."""

    @abstractmethod
    def run(self, states: Array, normals: Array, noise: Array, path: Array | None = None) -> Array:
        """The ends, for `normals` `(n, steps, rank)`. `path` `(n, steps, m)` gets each step's."""

    @abstractmethod
    def push(self, path: Array, directions: Array, normals: Array, noise: Array) -> Array:
        """The derivative of `run` along `directions` `(n, q, m)` and `(n, q, steps, rank)`.

        Here `path` has the states that the steps start from.
        """

    @abstractmethod
    def pull(self, path: Array, covectors: Array, noise: Array) -> tuple[Array, Array]:
        """The transpose of `push`, for its directions and for its normals."""

    @staticmethod
    def owning(*functions: object) -> "Fused | None":
        first, *others = (getattr(each, "__self__", None) for each in functions)
        return first if isinstance(first, Fused) and all(e is first for e in others) else None
