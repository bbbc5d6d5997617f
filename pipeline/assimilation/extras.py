"""What a result holds on request, beside the means and the deviations."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from implicitda.filters.base import MAX_ENSEMBLE_NUMBERS, Filter
from implicitda.filters.bases.local import LocalEnsemble
from implicitda.filters.bases.self_tuning import Linearising
from implicitda.filters.quantiles import as_levels
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.models.parts import bounds_of

BAND = (0.025, 0.975)
_DRAWS = 100


@dataclass(frozen=True)
class Extras:
    """`members` and `paths` are counts."""

    quantiles: tuple[float, ...] = ()
    members: int = 0
    paths: int = 0
    smooth: bool = False
    lag: int | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        filter: Filter,
        rows: int,
        quantiles: Any = None,
        members: Any = False,
        paths: Any = False,
        smooth: bool = False,
        lag: int | None = None,
    ) -> "Extras":
        """Two deviations may reach past a bound, so a bounded model always has a band's ends."""
        levels = (
            [] if quantiles is None or not np.size(quantiles) else as_levels(quantiles).tolist()
        )
        levels = sorted({*levels, *(BAND if bounds_of(model) else ())})
        usual = _DRAWS if isinstance(filter, Linearising) else filter.ensemble_size
        members, paths = (_count(*each, usual) for each in (("members", members), ("paths", paths)))
        require(
            rows * model.size * max(members, paths, len(levels)) <= MAX_ENSEMBLE_NUMBERS,
            f"these members, paths or quantiles would be over {MAX_ENSEMBLE_NUMBERS:,} numbers; "
            "ask for fewer, or split the series",
        )
        require(not paths or lag is None, "paths are drawn given all the data; leave out lag")
        require(
            paths <= usual or not (isinstance(filter, LocalEnsemble) and filter._radius),
            f"a local filter's paths are its {usual} members; ask for no more",
        )
        return cls(tuple(levels), members, paths, bool(smooth or paths or lag is not None), lag)

    @property
    def key(self) -> str:
        """For a checkpoint, which has the columns that were asked for and no others."""
        more = f" {self.quantiles} {self.members}" * bool(self.quantiles or self.members)
        return f" {self.smooth} {self.lag}{more}"


def _count(name: str, given: Any, usual: int) -> int:
    require(
        isinstance(given, int | np.integer) and given >= 0,
        f"{name} must be true, or how many are wanted, not {given!r}",
    )
    return usual if given is True else int(given)
