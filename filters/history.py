"""How the built-in filters differ from earlier releases, so that a stored run keeps its meaning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implicitda.filters.base import Filter
from implicitda.filters.bases.local import LocalEnsemble
from implicitda.filters.bases.prediction import LocalState
from implicitda.filters.bases.self_tuning import Linearising
from implicitda.filters.belief import Observation
from implicitda.filters.learning.options import Learning
from implicitda.filters.local.segments import Segment
from implicitda.filters.mixture import ImplicitMixture
from implicitda.filters.tuning.advection import Travel
from implicitda.filters.tuning.cycle import CycleState
from implicitda.filters.tuning.inflation import InflationState
from implicitda.filters.tuning.part import part_options
from implicitda.filters.tuning.restart import Climate


@dataclass(frozen=True)
class History:
    """`first_defaults` are the options that make a filter act as its first release did by default.

    List an option there when its default changes, or when it is new and its default does something
    new. Raise `revision` when no options can give the earlier results any more.
    """

    first_defaults: Mapping[str, Any] = field(default_factory=dict)
    revision: int = 1


HISTORIES: dict[type, History] = {
    ImplicitMixture: History(
        {"inflation": 1.0, "rank": 50, "split": "always", "particles": 10, "edition": 1}
    ),
    Linearising: History({"edition": 1}),
    LocalEnsemble: History({"edition": 1, "rotate": True}),
}


def history(kind: type[Filter]) -> History:
    """A user's subclass shares the history of the filter that it extends."""
    return next((HISTORIES[each] for each in kind.__mro__ if each in HISTORIES), History())


def idle_options(filter: Filter) -> set[str]:
    """Those that say nothing, and so are not recorded: what is off, and an edition of no parts."""
    idle = {key for key in part_options(type(filter)) if getattr(filter, key) is None}
    idle |= {"learn"} if isinstance(filter, Learning) and not filter.learn else set()
    if isinstance(filter, LocalEnsemble):
        idle |= {key for key in ("vertical_radius", "kinds") if not getattr(filter, key)}
    is_plain = isinstance(filter, Linearising) and filter.inflation != "auto"
    return idle | ({"edition"} if is_plain and {"restart", "second_order"} <= idle else set())


def _tuning(**old: Any) -> CycleState:
    inflation = InflationState(old["level"], old["doubt"], old["bias"], old["shrinkage"])
    names = "usual", "scatter", "is_uncertain", "windows", "evidence"
    return CycleState(old["is_linear"], inflation, Climate(*(old[each] for each in names)))


EARLIER_RECORDS: dict[str, Callable[..., Any]] = {
    "Place": lambda **old: Observation(values=np.zeros(0), **old),
    "Tuning": _tuning,
    "Learnt": lambda drift, legs, **old: LocalState(travel=drift, segments=legs, **old),
    "Drift": Travel,
    "Leg": Segment,
}
"""What version 1 of saved streams and checkpoints holds, and how it is built today."""
