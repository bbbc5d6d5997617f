"""Fifty years of cholera in Dacca: the log likelihood, and the epidemic given all the data.

python examples/cholera/smooth.py [--months 600] [--figure results/cholera.png]
"""

import argparse
from pathlib import Path

import dacca
import numpy as np
from matplotlib.figure import Figure

from implicitda.pipeline import assimilate

PANELS = {"deaths": "Deaths in the month", "I": "Infected", "S": "Susceptible"}


def draw(result, reported) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes, years = figure.subplots(3, sharex=True), dacca.START + result["time"].values
    for each, (name, title) in zip(axes, PANELS.items(), strict=True):
        mean, std = (result[f"smoothed_{e}"].sel(state=name).values for e in ("mean", "std"))
        low = np.maximum(mean - 2 * std, 0)
        each.fill_between(years, low, mean + 2 * std, alpha=0.3, lw=0, label="two deviations")
        each.plot(years, mean, lw=0.8, label="smoothed")
        each.set_ylabel(title)
        each.yaxis.set_major_formatter("{x:,.0f}")
    axes[0].plot(years, reported, "k.", ms=2.5, label="reported")
    axes[0].legend(ncols=3, frameon=False)
    axes[-1].set(xlabel="Year", xlim=(years[0], years[-1]))
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--months", type=int, default=600)
    parser.add_argument("--figure", type=Path, default=Path("results/cholera.png"))
    options = parser.parse_args()
    reported = dacca.deaths()[: options.months]
    model, gap = dacca.build(), dacca.STEPS_A_MONTH
    result = assimilate(model, "implicit-mixture", reported, gap=gap, smooth=True)
    print(f"Log likelihood of {len(reported)} months: {result['log_likelihood'].sum().item():.1f}")
    options.figure.parent.mkdir(parents=True, exist_ok=True)
    draw(result, reported).savefig(options.figure, dpi=110)
    print(f"Figure: {options.figure}")


if __name__ == "__main__":
    main()
