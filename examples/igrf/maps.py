"""Maps of the radial field at the Earth's surface, from Gauss coefficients."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import factorial, lpmv


def radial_field(indices, latitudes, longitudes):
    """The outward field of a unit of each (degree, order), by latitude and longitude."""
    fields = []
    for n, signed in indices:
        m = abs(signed)
        schmidt = (-1) ** m * np.sqrt((2 if m else 1) * factorial(n - m) / factorial(n + m))
        around = np.sin(m * longitudes) if signed < 0 else np.cos(m * longitudes)
        fields.append((n + 1) * schmidt * np.outer(lpmv(m, n, np.sin(latitudes)), around))
    return np.array(fields)


def draw_change(indices, change, covariance, years) -> Figure:
    latitudes, longitudes = np.linspace(-np.pi / 2, np.pi / 2, 91), np.linspace(-np.pi, np.pi, 181)
    fields = radial_field(indices, latitudes, longitudes)
    mean = np.tensordot(change, fields, 1)
    std = np.sqrt((np.tensordot(covariance, fields, 1) * fields).sum(axis=0))
    # The prior is the same everywhere, so the deviation is too; the ratio shows where it matters.
    panels = {
        f"Change of the outward field, {years[0]} to {years[1]}": (mean, "nT"),
        f"The same, in its standard deviations of about {std.mean():.0f} nT": (mean / std, ""),
    }
    figure = Figure((11, 3.9), layout="constrained")
    axes = figure.subplots(1, 2, subplot_kw={"projection": "mollweide"})
    for each, (title, (values, unit)) in zip(axes, panels.items(), strict=True):
        reach = np.abs(values).max()
        look = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "shading": "gouraud"}
        mesh = each.pcolormesh(longitudes, latitudes, values, **look)
        figure.colorbar(mesh, ax=each, location="bottom", shrink=0.7, label=unit or "deviations")
        each.set(title=title, xticks=np.radians([-120, -60, 0, 60, 120]))
        each.set_yticks(np.radians([-60, -30, 0, 30, 60]))
        each.grid(color="0.3", lw=0.3)
    sizes = np.abs(mean / std)
    axes[1].contourf(longitudes, latitudes, sizes, [0, 2], colors="none", hatches=[".."])
    axes[1].set_xlabel("dotted where the sign is in doubt")
    return figure
