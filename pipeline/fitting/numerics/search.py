"""Finding the peak of a log likelihood, and its curvature, from values alone.

A smooth one, such as the Kalman filter's, is climbed by L-BFGS and differenced. A rough one, such
as a particle filter's, is climbed by a simplex, and then quadratics are fitted to many values
around the peak, so that the noise averages out. Distances are in widths: how far a parameter can go
alone before the log likelihood falls by a half.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb, sqrt

import numpy as np
from scipy.optimize import minimize

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.box import Box

_SMOOTH, _ROUGHEST = 1e-5, 10.0
_NOISE_ORDER, _NOISE_POINTS = 6, 12
_CLIMBS, _ROUNDS = 4, 12
_WALL = 1e3
# In widths. A bound itself may be refused, as a variance of zero is.
MARGIN = 1e-7
_CURVATURE_STEP = 0.02
_FLAT = 1e-6
# In free coordinates, for a parameter with a bound.
_WIDEST = 1.0


@dataclass(frozen=True, eq=False)
class Surface:
    """`roughness` is the scatter of the values about a smooth function."""

    height: Callable[[Array], float]
    box: Box
    rng: np.random.Generator
    roughness: float = 0.0

    @property
    def is_smooth(self) -> bool:
        return self.roughness < _SMOOTH

    def at_free(self, free: Array) -> float:
        return self.height(self.box.bounded(free))

    def holding(self, index: int, value: float) -> "Surface":
        def height(others: Array) -> float:
            return self.height(np.insert(others, index, value))

        return replace(self, height=height, box=self.box.without(index))


@dataclass(frozen=True, eq=False)
class Peak:
    point: Array
    height: float
    widths: Array
    covariance: Array
    roughness: float


def find_peak(surface: Surface, point: Array) -> Peak:
    # Far from the peak a filter may lose the data, and be much rougher than it is there.
    surface = _measured(surface, point, 1e-3 * surface.box.slopes(point))
    for _ in range(_CLIMBS):
        point, before = _climbed(surface, point), surface.roughness
        if surface.is_smooth:
            break
        surface = _measured(surface, point, 1e-3 * surface.box.slopes(point))
        if before < 3 * surface.roughness < 10:
            break
    widths = widths_at(surface, point, 0.1 * np.maximum(surface.box.slopes(point), 1e-300))
    surface = _measured(surface, point, 0.03 * widths)
    if not surface.is_smooth:
        return settled(surface, point, np.diag(widths**2))
    return curved(surface, *polished(surface, point, widths, 1e-9))


def _measured(surface: Surface, point: Array, steps: Array) -> Surface:
    """Differences of high order leave nothing of a smooth function."""
    box = surface.box
    steps = np.minimum(steps, (box.upper - box.lower) / (2 * _NOISE_POINTS))
    steps = np.where(box.upper - point < point - box.lower, -steps, steps)
    heights = [surface.height(point + k * steps) for k in range(3)]
    if _ROUGHEST * 100 < abs(heights[0] - 2 * heights[1] + heights[2]) < np.inf:
        return replace(surface, roughness=_ROUGHEST)
    heights += [surface.height(point + k * steps) for k in range(3, _NOISE_POINTS)]
    with np.errstate(invalid="ignore"):
        left = np.diff(heights, _NOISE_ORDER)
    if not (left := left[np.isfinite(left)]).size:
        # One edge of what the model can run is no roughness, but holes are.
        has_holes = np.count_nonzero(np.diff(np.isfinite(heights))) > 1
        return replace(surface, roughness=max(surface.roughness, float(has_holes)))
    variance = np.mean(left**2) / comb(2 * _NOISE_ORDER, _NOISE_ORDER)
    return replace(surface, roughness=min(sqrt(variance), _ROUGHEST))


def _climbed(surface: Surface, point: Array) -> Array:
    start, wall = surface.box.free(point), _WALL - surface.height(point)
    met_a_wall = False

    def depth(free: Array) -> float:
        nonlocal met_a_wall
        height = surface.at_free(free)
        met_a_wall |= not np.isfinite(height)
        return -height if np.isfinite(height) else wall

    if surface.is_smooth:
        options = {"eps": 1e-6 + sqrt(surface.roughness), "ftol": 1e-9, "maxiter": 100}
        start = minimize(depth, start, method="L-BFGS-B", options=options).x
    if met_a_wall or not surface.is_smooth:
        wall = 1e100
        options = {
            "fatol": 0.3 + 3 * surface.roughness,
            "xatol": np.inf,
            "maxfev": 100 * len(start),
        }
        for reach in (0.7, -0.3):  # a second simplex, since the first may have collapsed
            simplex = {"initial_simplex": start + reach * np.eye(len(start) + 1, len(start), -1)}
            start = minimize(depth, start, method="Nelder-Mead", options=options | simplex).x
    return surface.box.bounded(start)


def widths_at(surface: Surface, point: Array, guesses: Array) -> Array:
    """On the side that falls sooner; on a slope, how far it takes to change by a half."""
    box, top, widths = surface.box, surface.height(point), guesses.copy()
    wanted = 0.5 + 4 * surface.roughness
    for index, axis in enumerate(np.eye(len(point))):
        rooms = np.array([box.lower[index], box.upper[index]]) - point[index]
        widest = min(np.abs(rooms).max() / 2, 1e3 * (abs(point[index]) + box.units[index]))
        step, short, long = max(widths[index], 1e-9 * box.units[index]), 0.0, np.inf
        for _ in range(25):
            step = min(step, widest)
            moves = np.sign(rooms[np.abs(rooms) > step]) * step
            changes = [abs(surface.height(point + each * axis) - top) for each in moves]
            change = max(filter(np.isfinite, changes), default=np.inf)
            if wanted / 2 < change < wanted * 2:
                step *= sqrt(0.5 / change)
                break
            short, long = (step, long) if change < wanted else (short, step)
            if short == widest or long < 1.2 * short:
                break
            step *= np.clip(sqrt(wanted / max(change, 1e-300)), 0.02, 50)
            step = step if short < step < long else sqrt(short * long)
        widths[index] = step
    return widths


def polished(
    surface: Surface, point: Array, widths: Array, tolerance: float
) -> tuple[Array, float, Array]:
    """The point, height and widths of a smooth peak, which may lie on a bound."""
    height = surface.height(point)
    for _ in range(_ROUNDS if len(point) else 0):
        moved, gain = _descent(surface, point, height, widths, tolerance)
        point, height = point + moved * widths, height + gain
        if gain < tolerance or np.abs(moved).max() < 3:
            break
        widths = widths_at(surface, point, widths)
    return point, height, widths


def _descent(
    surface: Surface, point: Array, height: float, widths: Array, tolerance: float
) -> tuple[Array, float]:
    box, step = surface.box, max(1e-4, surface.roughness ** (1 / 3))
    lowest = np.minimum((box.lower - point) / widths + MARGIN, 0.0)
    highest = np.maximum((box.upper - point) / widths - MARGIN, 0.0)

    def depth(moved: Array) -> float:
        return height - surface.height(point + moved * widths)

    def with_slope(moved: Array) -> tuple[float, Array]:
        here, slope = depth(moved), np.zeros(len(moved))
        if not np.isfinite(here):
            return _WALL, slope
        for index, axis in enumerate(step * np.eye(len(moved))):
            sides = [np.clip(moved + sign * axis, lowest, highest) for sign in (-1, 1)]
            known = [(each[index], depth(each)) for each in sides]
            (a, first), (b, second) = (
                e if np.isfinite(e[1]) else (moved[index], here) for e in known
            )
            slope[index] = (second - first) / (b - a) if b > a else 0.0
        return here, slope

    found = minimize(
        with_slope,
        np.zeros(len(point)),
        jac=True,
        method="L-BFGS-B",
        bounds=np.c_[lowest, highest],
        options={"gtol": sqrt(tolerance) / 10, "ftol": tolerance / 1e3, "maxiter": 100},
    )
    return (found.x, -found.fun) if found.fun < 0 else (np.zeros(len(point)), 0.0)


def curved(surface: Surface, point: Array, height: float, widths: Array) -> Peak:
    """The covariance is the inverse of the observed information, with any bound held fixed."""
    size, widths = len(point), widths_at(surface, point, widths)
    steps = max(_CURVATURE_STEP, 3 * surface.roughness**0.25) * widths
    is_inside = surface.box.inside(point, 1.01 * steps) == point
    axes, information = np.diag(steps), np.eye(size)

    def bend(move: Array) -> float:
        return 2 * height - surface.height(point + move) - surface.height(point - move)

    inside = np.flatnonzero(is_inside)
    information[inside, inside] = [bend(axes[index]) for index in inside]
    for one, other in combinations(inside, 2):
        across = bend(axes[one] + axes[other]) - bend(axes[one] - axes[other])
        information[one, other] = information[other, one] = across / 4
    is_held = ~is_inside | ~np.isfinite(np.diag(information))
    information = np.where(np.isfinite(information), information, 0.0)
    information *= np.outer(widths / steps * ~is_held, widths / steps * ~is_held)
    values, vectors = np.linalg.eigh(information + np.diag(is_held))
    covariance = vectors / np.maximum(np.abs(values), _FLAT) @ vectors.T
    return Peak(point, height, widths, covariance * np.outer(widths, widths), surface.roughness)


def free_spread(box: Box, point: Array, covariance: Array) -> tuple[Array, Array]:
    """A centre and rows in free coordinates, kept off the bounds, where those have no end."""
    std = np.sqrt(np.diag(covariance))
    point = box.inside(point, 0.1 * np.minimum(std, np.abs(point) + box.units))
    values, vectors = np.linalg.eigh(covariance / np.outer(std, std))
    rows = (vectors * np.sqrt(np.maximum(values, _FLAT))).T * std / box.slopes(point)
    return box.free(point), _narrowed(box, rows)


def _narrowed(box: Box, rows: Array) -> Array:
    left, values, _ = np.linalg.svd(rows * box.is_bounded)
    return np.asarray((_WIDEST / np.maximum(values, _WIDEST))[:, None] * left.T @ rows)


def settled(surface: Surface, point: Array, covariance: Array, effort: int = 1) -> Peak:
    """A rough surface's peak, by quadratics that are fitted around it until they agree."""
    size, box, roughness = len(point), surface.box, surface.roughness
    pairs = int(effort * comb(size + 2, 2) * (1.5 + 6 * min(roughness, 2.0))) + 1
    if not size:
        heights = [surface.height(point) for _ in range(pairs)]
        return Peak(point, float(np.mean(heights)), point, covariance, roughness)
    (centre, rows), height = free_spread(box, point, covariance), -np.inf
    for _ in range(_ROUNDS):
        reach = sqrt(max(1.0, 6 * roughness))
        moves = surface.rng.standard_normal((pairs, size))
        moves *= (np.linspace(0.2, 1.3, pairs) * reach / np.linalg.norm(moves, axis=1))[:, None]
        moves = np.vstack([moves, -moves])
        found = np.array([surface.at_free(centre + each @ rows) for each in moves])
        if np.isfinite(found).mean() < 0.75:
            rows = rows / 2
            continue
        height, slope, information, roughness = _quadratic(moves, found)
        roughness = min(roughness, 2 * surface.roughness)  # the rest is the quadratic's own misfit
        values, vectors = np.linalg.eigh(information)
        root = vectors.T / np.sqrt(np.maximum(values, 1 / 9))[:, None]
        step = slope @ root.T @ root
        step *= min(1.0, 1.5 * reach / max(float(np.linalg.norm(step)), 1e-300))
        gain = float(slope @ step - step @ information @ step / 2)
        before = np.linalg.slogdet(rows).logabsdet
        spread = vectors.T / np.sqrt(np.maximum(np.abs(values), _FLAT))[:, None] @ rows
        centre, height, rows = centre + step @ rows, height + gain, _narrowed(box, root @ rows)
        change = np.linalg.slogdet(rows).logabsdet - before
        covariance = spread.T @ spread
        if gain < 0.1 * reach**2 and abs(change) < 0.4 * sqrt(size) and values.max() < 3:
            break
    point = box.bounded(centre)
    slopes = np.maximum(box.slopes(point), 1e-150)
    widths = slopes / np.linalg.norm(np.linalg.inv(rows), axis=1)
    return Peak(point, height, widths, covariance * np.outer(slopes, slopes), roughness)


def _quadratic(moves: Array, heights: Array) -> tuple[float, Array, Array, float]:
    """Its height, slope and negative curvature at the centre, and the scatter about it."""
    moves, heights = moves[np.isfinite(heights)], heights[np.isfinite(heights)]
    size = moves.shape[1]
    first, second = np.triu_indices(size)
    design = np.c_[np.ones(len(moves)), moves, moves[:, first] * moves[:, second]]
    terms = np.linalg.lstsq(design, heights)[0]
    upper = np.zeros((size, size))
    upper[first, second] = terms[size + 1 :]
    scatter = np.linalg.norm(heights - design @ terms) / sqrt(max(len(moves) - len(terms), 1))
    return float(terms[0]), terms[1 : size + 1], -upper - upper.T, float(scatter)
