"""A fit's records as one Dataset, with what a user should doubt about it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from implicitda.models.arrays import Array
from implicitda.pipeline.fitting.numerics.mixing import effective_sizes, r_hat
from implicitda.pipeline.fitting.numerics.profile import LEVEL
from implicitda.pipeline.fitting.numerics.surface import NOISY, Peak
from implicitda.pipeline.fitting.tasks import Records, Sampling, Search, as_peak, peak_name, tasks
from implicitda.pipeline.store.layout import Record, labels

_NOISY = 2.0
_LARGEST_R_HAT, _FEWEST_EFFECTIVE = 1.02, 100
_STRAYED = 1e3  # widths of the profile interval
# A profile is flat where it has fallen by less than this.
_FLAT = 0.002


class FitWarning(UserWarning):
    """The data do not determine a parameter, or the fit should not be trusted for another cause."""


@dataclass(frozen=True, eq=False)
class _Interval:
    """One parameter's profile, from both its sides."""

    values: Array
    heights: Array
    limits: tuple[float, float]
    are_closed: tuple[bool, bool]
    is_determined: bool

    @classmethod
    def of(cls, sides: Sequence[Record], peak: Peak, index: int) -> "_Interval":
        points = np.vstack([each["point"] for each in sides])
        heights = np.hstack([each["log_likelihood"] for each in sides])
        points, heights = points[np.isfinite(heights)], heights[np.isfinite(heights)]
        low, high = (float(each["limit"]) for each in sides)
        closed = bool(sides[0]["is_closed"]), bool(sides[1]["is_closed"])
        spans = np.ptp(points[np.abs(peak.height - heights) < _FLAT], axis=0)
        trades_off = (np.delete(spans / peak.widths, index) > 0.5).any()
        is_flat = peak.roughness < _FLAT and spans[index] > (high - low) / (20 if trades_off else 4)
        values, rows = np.unique(points[:, index], return_index=True)
        is_determined = any(closed) and np.isfinite(high - low) and not is_flat
        return cls(values, heights[rows], (low, high), closed, bool(is_determined))

    def standard_error(self, peak: Peak, index: int) -> float:
        """By the curvature, unless a bound is so near that only one side has any."""
        if not self.is_determined:
            return np.inf
        sides = np.abs(np.subtract(self.limits, peak.point[index]))
        error = float(np.sqrt(peak.covariance[index, index]))
        is_sound = sides.min() > 0.05 * sides.max() and error < 2 * sides.max()
        return error if is_sound else float(sides.max() / LEVEL)


def fitted(
    names: Sequence[str], search: Search, sampling: Sampling | None, records: Records
) -> tuple[xr.Dataset, list[str]] | None:
    """None until the profiles are complete. Samples are left out until every chain is."""
    planned = tasks(names, search, sampling)
    if any(len(records(e.name)) < len(e.stages) for e in planned if e.kind != "chain"):
        return None
    best = records(peak_name(search))[0]
    peak, sides = as_peak(best), [records(each.name) for each in planned if each.kind == "profile"]
    intervals = [_Interval.of(each, peak, index) for index, each in enumerate(sides)]
    errors = np.array([each.standard_error(peak, index) for index, each in enumerate(intervals)])
    profiles = np.full((2, len(names), max(len(each.values) for each in intervals)), np.nan)
    for index, each in enumerate(intervals):
        profiles[:, index, : len(each.values)] = each.values, each.heights
    starts, std = (
        list(map(as_peak, records("start")[: search.starts])),
        np.sqrt(np.diag(peak.covariance)),
    )
    result = xr.Dataset(
        {
            "estimate": ("parameter", peak.point),
            "standard_error": ("parameter", errors),
            "lower": ("parameter", [each.limits[0] for each in intervals]),
            "upper": ("parameter", [each.limits[1] for each in intervals]),
            "determined": ("parameter", [each.is_determined for each in intervals]),
            "correlation": (("parameter", "other"), peak.covariance / np.outer(std, std)),
            "log_likelihood": peak.height,
            "aic": 2 * (len(names) - peak.height),
            "log_likelihood_noise": float(best["noise"]),
            "start_log_likelihood": ("start", [each.height for each in starts]),
            "profile_value": (("parameter", "point"), profiles[0]),
            "profile_log_likelihood": (("parameter", "point"), profiles[1]),
        },
        coords={"parameter": labels(names), "other": labels(names)},
        attrs={"intervals": "curvature" if search.is_by_curvature(peak) else "profile"},
    )
    doubts = [*_of_intervals(names, intervals), *_of_search(result, peak, starts, sides)]
    if search.intervals == "curvature" and peak.roughness <= NOISY:
        doubts += _of_curvature(names, intervals, peak)
    doubts += [f"with these estimates, {each}" for each in str(best["doubts"]).splitlines()]
    chains = [records(e.name) for e in planned if e.kind == "chain"]
    if sampling and min(map(len, chains)) >= len(planned[-1].stages):
        result = result.assign(_posterior(chains, sampling))
        doubts += _of_chains(result)
    return result, doubts


def _posterior(chains: Sequence[Sequence[Record]], sampling: Sampling) -> dict[str, xr.Variable]:
    kept = slice(sampling.warmup, sampling.warmup + sampling.draws)
    samples, heights = (
        np.array([np.concatenate([each[name] for each in chain])[kept] for chain in chains])
        for name in ("point", "log_likelihood")
    )
    each = samples.transpose(2, 0, 1)
    lower, upper = np.quantile(samples, [0.025, 0.975], axis=(0, 1))
    bulk, tail = np.transpose(list(map(effective_sizes, each)))
    columns = {
        "posterior_mean": samples.mean(axis=(0, 1)),
        "posterior_std": samples.std(axis=(0, 1), ddof=1),
        "posterior_lower": lower,
        "posterior_upper": upper,
        "r_hat": list(map(r_hat, each)),
        "ess_bulk": bulk,
        "ess_tail": tail,
    }
    return {name: xr.Variable("parameter", values) for name, values in columns.items()} | {
        "samples": xr.Variable(("chain", "draw", "parameter"), samples),
        "sample_log_likelihood": xr.Variable(("chain", "draw"), heights),
        "acceptance": xr.Variable("chain", np.diff(samples, axis=1).any(axis=2).mean(axis=1)),
    }


def _of_intervals(names: Sequence[str], intervals: Sequence[_Interval]) -> Iterator[str]:
    for name, each in zip(names, intervals, strict=True):
        low, high = each.limits
        if not each.is_determined:
            yield (
                f"the data do not determine {name}: values from {low:.4g} to {high:.4g} fit about "
                "as well, once the other parameters follow. Fix it or one that trades off with it, "
                "or add data"
            )
        elif not all(each.are_closed):
            yield (
                f"the data do not rule out the bound {high if each.are_closed[0] else low:.4g} for "
                f"{name}, so its interval ends there, and its standard error is only a guide"
            )


def _of_curvature(
    names: Sequence[str], intervals: Sequence[_Interval], peak: Peak
) -> Iterator[str]:
    """At both ends, the likelihood should have fallen by about as much as a parabola."""
    for name, each in zip(names, intervals, strict=True):
        shares = (peak.height - each.heights[[0, -1]]) / (LEVEL**2 / 2)
        if each.is_determined and not ((shares > 0.5) & (shares < 2)).all():
            yield (
                f"the log likelihood is far from quadratic in {name}, so its interval is rough, "
                'and may hide a trade-off; use intervals = "profile"'
            )


def _of_search(
    result: xr.Dataset, peak: Peak, starts: Sequence[Peak], sides: Sequence[Sequence[Record]]
) -> Iterator[str]:
    def shown(point: Array) -> str:
        pairs = zip(result["parameter"].to_numpy(), point, strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    side = max((e for pair in sides for e in pair), key=lambda e: np.nanmax(e["log_likelihood"]))
    row = np.nanargmax(side["log_likelihood"])
    if (gain := side["log_likelihood"][row] - peak.height) > 0.2 + 2 * peak.roughness:
        yield (
            f"the search missed the maximum: the log likelihood is {gain:.2g} higher at "
            f"{shown(side['point'][row])}. Start from there, or use more starts"
        )
    lower, upper = result["lower"].to_numpy(), result["upper"].to_numpy()
    for other in sorted(starts, key=lambda each: -each.height):
        is_apart = ((other.point < lower) | (other.point > upper)).any()
        if is_apart and peak.height - other.height < LEVEL**2 / 2 - peak.roughness:
            yield f"another peak, outside the intervals, fits about as well: {shown(other.point)}"
            break
    if (noise := result["log_likelihood_noise"].item()) > _NOISY:
        yield (
            f"the filter's log likelihood varies by {noise:.2g} with its random numbers, and the "
            "intervals leave that out; use more particles"
        )


def _of_chains(result: xr.Dataset) -> Iterator[str]:
    fewest = np.minimum(result["ess_bulk"].to_numpy(), result["ess_tail"].to_numpy())
    reach = abs(result["samples"] - result["estimate"]).max(["chain", "draw"]).to_numpy()
    width = (result["upper"] - result["lower"]).to_numpy()
    names, ratios = result["parameter"].values, result["r_hat"].values
    for name, ratio, size, far, wide in zip(names, ratios, fewest, reach, width, strict=True):
        is_unmixed = ratio > _LARGEST_R_HAT or size < _FEWEST_EFFECTIVE
        if far > _STRAYED * wide or (is_unmixed and np.isinf(wide)):
            yield (
                f"the chains ran far away in {name}, as they do where the likelihood levels off "
                "and the prior is flat. Give it both bounds, or a normal or log-normal prior"
            )
        elif is_unmixed:
            yield (
                f"the chains have not mixed in {name}: R-hat is {ratio:.3f}, and the effective "
                f"size {size:.0f}. Raise draws, or use more particles or a narrower prior"
            )
