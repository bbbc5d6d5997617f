"""Which records a saved stream or a checkpoint may hold. Reading one builds nothing else."""

from typing import TypeVar

Record = TypeVar("Record", bound=type)

RECORDS: dict[str, type] = {}


def saved_name(kind: type) -> str:
    return kind.__name__ if kind.__module__.startswith("implicitda.") else f"own {kind.__name__}"


def saveable(kind: Record) -> Record:
    """Mark `kind`, a dataclass or named tuple of your own, as fit to be saved in `Belief.carried`.

        @saveable
        class Memory(NamedTuple):
            gain: np.ndarray

    It is saved by its name and fields: numbers, text, arrays, lists, dicts or other such records.
    """
    RECORDS[saved_name(kind)] = kind
    return kind
