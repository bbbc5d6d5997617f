"""The figures of a fit: profiles, posteriors and the chains' traces."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from implicitda.pipeline.fitting.numerics.profile import LEVEL
from implicitda.pipeline.report.style import COLOURS, Plate, Style, legend, literal, panels

_MOST_PANELS, _MOST_PAIRS, _MOST_POINTS = 24, 6, 2000
_DEEPEST = 4.0
_CURVE: Style = {"color": COLOURS[5], "lw": 1.5}
_ESTIMATE: Style = {"color": "black", "lw": 1}
_CUT: Style = {"color": "0.4", "linestyle": ":"}
_INTERVAL: Style = {"color": COLOURS[5], "alpha": 0.12}
_DENSITY: Style = {"color": COLOURS[5], "alpha": 0.5}


def fit_plates(result: xr.Dataset) -> Iterator[tuple[str, Plate]]:
    count = min(result.sizes["parameter"], _MOST_PANELS)
    parts = [result.isel(parameter=index) for index in range(count)]
    yield "Likelihood", _profiles(parts)
    if "samples" in result:
        yield "Posterior", _posteriors(parts)
        yield "Posterior", _traces(parts)


def _name(part: xr.Dataset) -> str:
    return literal(part["parameter"].item(), 30)


def _profiles(parts: list[xr.Dataset]) -> Plate:
    figure, axes = panels(len(parts), 3, 3.8, 2.8)
    for each, part in zip(axes, parts, strict=True):
        values, estimate = part["profile_value"].to_numpy(), part["estimate"].item()
        falls = (part["profile_log_likelihood"] - part["log_likelihood"]).to_numpy()
        values, falls = values[np.isfinite(falls)], falls[np.isfinite(falls)]
        each.plot(values, falls, marker="o", ms=3, linestyle="", **_CURVE)
        if len(values) > 1:
            # The signed root is nearly straight, so it interpolates well.
            roots = np.sign(values - estimate) * np.sqrt(np.maximum(-falls, 0))
            fine = np.linspace(values[0], values[-1], 300)
            each.plot(fine, -(PchipInterpolator(values, roots)(fine) ** 2), **_CURVE)
        limits = np.clip([part["lower"].item(), part["upper"].item()], values[0], values[-1])
        each.axvspan(*limits, lw=0, **_INTERVAL)
        each.axhline(-(LEVEL**2) / 2, **_CUT)
        each.axvline(estimate, **_ESTIMATE)
        each.set(xlabel=_name(part), ylim=(-_DEEPEST, max(0.3, 1.1 * falls.max())))
        each.locator_params(axis="x", nbins=5)
        if not part["determined"]:
            each.set_title("not determined by the data", fontsize=10, color=COLOURS[0])
    for each in axes[::3]:
        each.set_ylabel("log likelihood, less its maximum")
    entries = [
        ("profile", _CURVE),
        ("estimate", _ESTIMATE),
        ("95% interval", _INTERVAL | {"lw": 8}),
    ]
    legend(figure, [*entries, ("where it ends", _CUT)])
    return Plate("profiles", figure, "Each parameter is held, and the others are fitted again.")


def _posteriors(parts: list[xr.Dataset]) -> Plate:
    def correlation(pair: tuple[xr.Dataset, xr.Dataset]) -> float:
        with np.errstate(all="ignore"):
            return float(abs(xr.corr(pair[0]["samples"], pair[1]["samples"])).fillna(0))

    pairs = sorted(combinations(parts, 2), key=correlation, reverse=True)[:_MOST_PAIRS]
    figure, axes = panels(len(parts) + len(pairs), 3, 3.8, 2.8)
    for each, part in zip(axes, parts, strict=False):
        samples = part["samples"].to_numpy().ravel()
        low, high = np.quantile(samples, [0.001, 0.999])
        each.hist(samples, 40, range=(low, high), density=True, histtype="stepfilled", **_DENSITY)
        each.axvline(part["estimate"].item(), **_ESTIMATE)
        each.set(xlabel=_name(part), ylabel="density", yticks=[])
    for each, pair in zip(axes[len(parts) :], pairs, strict=True):
        x, y = (part["samples"].to_numpy().ravel() for part in pair)
        kept = slice(None, None, 1 + len(x) // _MOST_POINTS)
        each.plot(x[kept], y[kept], ".", ms=2, rasterized=True, **_DENSITY)
        each.set(xlabel=_name(pair[0]), ylabel=_name(pair[1]))
    for each in axes:
        each.locator_params(axis="x", nbins=5)
    legend(figure, [("posterior", _DENSITY | {"lw": 8}), ("maximum likelihood", _ESTIMATE)])
    return Plate("posteriors", figure, "Each parameter, and the pairs that are most correlated.")


def _traces(parts: list[xr.Dataset]) -> Plate:
    figure, axes = panels(len(parts), 2, 5.5, 2.2, sharex=True)
    for each, part in zip(axes, parts, strict=True):
        samples = part["samples"].to_numpy()
        draws = np.arange(0, samples.shape[1], 1 + samples.shape[1] // _MOST_POINTS)
        for chain, colour in zip(samples, COLOURS, strict=False):
            each.plot(draws, chain[draws], color=colour, lw=0.5, alpha=0.7)
        each.set(xlabel="draw", ylabel=_name(part))
        each.set_title(f"R-hat {part['r_hat'].item():.3f}", fontsize=10)
    return Plate(
        "traces", figure, "A colour for each chain, after the warm-up. They should overlap."
    )
