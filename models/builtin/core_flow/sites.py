"""Where the field and the flow are observed."""

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import Array, as_finite
from implicitda.models.builtin.core_flow.harmonics import CORE
from implicitda.models.errors import require

_MOST = 20_000
_GOLDEN_ANGLE = 180 * (3 - np.sqrt(5))


def as_sites(name: str, given: ArrayLike, radius: float) -> Array:
    """Rows of latitude, longitude, radius and years ahead; a count is spread evenly."""
    sites = as_finite(name, given)
    if sites.ndim == 0:
        count = int(sites)
        require(count == sites and 0 <= count <= _MOST, f"{name} must count 0 to {_MOST:,} places")
        steps = np.arange(count)
        heights = 1 - (2 * steps + 1) / max(count, 1)
        sites = np.column_stack([np.degrees(np.arcsin(heights)), steps * _GOLDEN_ANGLE % 360])
    sites = sites if sites.size else np.zeros((0, 2))
    require(
        sites.ndim == 2 and 2 <= sites.shape[1] <= 4 and len(sites) <= _MOST,
        f"{name} must be a count, or up to {_MOST:,} rows of latitude, longitude and radius",
    )
    rows = np.tile([0.0, 0.0, radius, 0.0], (len(sites), 1))
    rows[:, : sites.shape[1]] = sites
    require((abs(rows[:, 0]) <= 90).all(), f"{name} has a latitude beyond 90; it comes first")
    require(
        ((rows[:, 2] >= CORE) & (rows[:, 2] < 1e6)).all(),
        f"each radius of {name} must be in km from the Earth's centre, and at least the core's "
        f"{CORE:g}; the surface is near 6371",
    )
    return rows
