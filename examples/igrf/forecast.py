"""Forecast the Earth's main field from its Gauss coefficients up to 2015.

The data are degrees 1 to 3 of IGRF-14, by the International Association of Geomagnetism and
Aeronomy (IAGA), as the ppigrf package ships them. They are fitted coefficients, not measurements,
and come without error bars: the errors below are assumed. Only the secular variation is forced;
the field is its integral, so the noise has half the rank of the state.

    python examples/igrf/forecast.py
"""

from importlib.metadata import distribution

import numpy as np
import pandas as pd

from implicitda.filters import ImplicitMixture, Kalman
from implicitda.models import Model
from implicitda.pipeline import assimilate

FIRST, LAST, LATER = 1965, 2015, [2020, 2025]
ASSUMED_ERROR = 5.0  # nT
FORCINGS = [0.5, 1.0, 2.0, 4.0, 8.0]  # nT a year, for each root of a year


def coefficients() -> pd.DataFrame:
    """In nT: a row for each epoch, and a column for each coefficient."""
    file = distribution("ppigrf").locate_file("ppigrf/IGRF14.shc")
    _, epochs, *rows = (line.split() for line in file.read_text().splitlines() if line[0] != "#")
    columns = {
        f"{'h' if int(m) < 0 else 'g'}{n}{abs(int(m))}": np.array(values, dtype=float)
        for n, m, *values in rows
        if int(n) <= 3
    }
    return pd.DataFrame(columns, index=np.array(epochs, dtype=float).astype(int))


def build(first_epoch: pd.Series, forcing: float) -> Model:
    size = len(first_epoch)
    transition = np.kron([[1, 1], [0, 1]], np.eye(size))
    return Model(
        step=lambda states, time: states @ transition.T,
        noise_factor=forcing * np.eye(2 * size)[:, size:],
        observation=np.eye(size, 2 * size),
        observation_covariance=ASSUMED_ERROR**2,
        initial_mean=np.concatenate([first_epoch, np.zeros(size)]),
        initial_covariance=np.repeat([ASSUMED_ERROR**2, 20.0**2], size),
        fields={"field": size, "secular variation": size},
        variables=[*first_epoch.index, *(f"{name}_rate" for name in first_epoch.index)],
    )


def main() -> None:
    table = coefficients()
    known = table.loc[FIRST + 1 : LAST]

    def run(filter, forcing):
        model = build(table.loc[FIRST], forcing)
        return assimilate(model, filter, known, start=FIRST, forecast=LATER[-1] - LAST)

    # The forcing is chosen by the likelihood of the data up to LAST, and by nothing later.
    forcing = max(FORCINGS, key=lambda each: run(Kalman(), each)["log_likelihood"].sum())
    result = run(ImplicitMixture(particles=1), forcing).sel(state=list(table.columns))
    slope = (table.loc[LAST] - table.loc[LAST - 5]) / 5
    print(f"{table.shape[1]} coefficients, {FIRST} to {LAST}; most likely forcing {forcing:g}")
    print("year  RMS error, nT: filter  linear extrapolation  no change | filter's own std")
    for year in LATER:
        forecast = result.sel(time=year)
        guesses = (
            forecast["mean"].to_numpy(),
            table.loc[LAST] + (year - LAST) * slope,
            table.loc[LAST],
        )
        ours, linear, still = (np.sqrt(np.mean((g - table.loc[year]) ** 2)) for g in guesses)
        print(f"{year} {ours:22.1f} {linear:21.1f} {still:10.1f} | {forecast['std'].mean():.1f}")


if __name__ == "__main__":
    main()
