"""Quicker forms of two standard tools, for frozen records that are made many times in a window."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

Record = TypeVar("Record")


def changed(record: Record, **fields: Any) -> Record:
    """Like `dataclasses.replace`, but it keeps what is cached, and checks nothing."""
    new = object.__new__(type(record))
    new.__dict__.update(record.__dict__, **fields)
    return new


if TYPE_CHECKING:
    from functools import cached_property as cached
else:

    class cached:
        """`functools.cached_property`, less the lock that it has before Python 3.12."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self._function, self._name, self.__doc__ = function, function.__name__, function.__doc__

        def __get__(self, record: Any, kind: type | None = None) -> Any:
            if record is None:
                return self
            record.__dict__[self._name] = value = self._function(record)
            return value


__all__ = ["cached", "changed"]
