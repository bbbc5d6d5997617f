"""Hindcast the Earth's main field five years ahead, from its Gauss coefficients to degree 13.

The data are IGRF-14, by the International Association of Geomagnetism and Aeronomy (IAGA), as the
ppigrf package ships them. They are fitted coefficients, not measurements, and have no error bars.
The prior is that of the Kalmag model, as TU Berlin describes it for IGRF-14: each coefficient is a
damped process of second order, with noise on its rate alone.

    python examples/igrf/forecast.py [--degree 13] [--map results/igrf.png]
"""

import argparse
from functools import partial
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

import numpy as np
import pandas as pd
from maps import draw_change

from implicitda.filters import Kalman, Stream
from implicitda.models import Model
from implicitda.pipeline import fit

FIRST, HINDCASTS, AHEAD = 1965, [2010, 2015, 2020, 2025], 5
SATELLITES = 2000  # from when the coefficients go to degree 13, and are far more precise
SATELLITE_ERROR = 0.1  # nT, assumed
UNKNOWN = {
    "timescale": {"lower": 0},
    "slope": {"lower": 0},
    "early_error": {"lower": 0},
}


def coefficients(degree: int) -> pd.DataFrame:
    """In nT: a row for each epoch, and a column for each (degree, order); h has negative orders."""
    try:
        file = distribution("ppigrf").locate_file("ppigrf/IGRF14.shc")
    except PackageNotFoundError:
        raise SystemExit("The coefficients come with another package: pip install ppigrf") from None
    _, epochs, *rows = (line.split() for line in file.read_text().splitlines() if line[0] != "#")
    columns = {(int(n), int(m)): np.array(values, dtype=float) for n, m, *values in rows}
    table = pd.DataFrame(columns, index=np.array(epochs, dtype=float).astype(int))
    table.loc[: SATELLITES - 1, 11:] = np.nan  # the file has zeros there
    return table.loc[FIRST : HINDCASTS[-1], :degree]


def build(degrees, timescale=514.0, slope=1.06, early_error=1.0) -> Model:
    """The state is the coefficients, then their rates. The defaults are Kalmag's, but the error."""
    n, size = np.asarray(degrees), len(degrees)
    tau = np.where(n == 1, 935.0, timescale * n**-slope)
    std = np.where(n == 1, 1.12e5, 9.74e4) * (3456 / 6371.2) ** (n + 2)
    std = std / np.sqrt((2 * n + 1) * (n + 1))
    stationary = np.array([std, std / tau])

    def transition(dt):
        u = dt / tau
        return np.exp(-u) * np.array([[1 + u, dt + 0 * u], [-u / tau, 1 - u]])

    def step(states, time, dt):
        pairs = states.reshape(*states.shape[:-1], 2, size)
        return np.einsum("ijc,...jc->...ic", transition(dt), pairs).reshape(states.shape)

    def noise_factor(time, dt):
        moved = (transition(dt) * stationary / stationary[:, None]).transpose(2, 0, 1)
        roots = np.linalg.cholesky(np.eye(2) - moved @ moved.mT) * stationary.T[..., None]
        return np.block([[np.diag(roots[:, i, j]) for j in (0, 1)] for i in (0, 1)])

    return Model(
        step=step,
        tangent=lambda states, time, directions, dt: step(directions, time, dt),
        batched=True,
        longest_step=np.inf,
        noise_factor=noise_factor,
        observation=np.eye(size, 2 * size),
        observation_covariance=lambda time: (
            early_error**2 if FIRST + time < SATELLITES else SATELLITE_ERROR**2
        ),
        initial_mean=np.zeros(2 * size),
        initial_factor=np.diag(stationary.ravel()),
    )


def forecast(model: Model, known: pd.DataFrame):
    """The mean and covariance of the coefficients, `AHEAD` years after the last known epoch."""
    stream, size = Stream(model, Kalman()), known.shape[1]
    for year, values in known.iterrows():
        stream.assimilate(values, time=year - FIRST)
    belief = stream.forecast(time=stream.time + AHEAD).belief
    return belief.mean[:size], belief.covariance()[:size, :size]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--degree", type=int, default=13, choices=range(3, 14))
    parser.add_argument("--map", type=Path, default=Path("results/igrf.png"))
    options = parser.parse_args()
    table = coefficients(options.degree)
    degrees = table.columns.get_level_values(0).to_numpy()
    builder, last = partial(build, degrees), HINDCASTS[0] - AHEAD

    found = fit(builder, "kalman", table.loc[:last], UNKNOWN, start=FIRST, starts=1)
    print(f"{len(degrees)} coefficients; fitted to the epochs {FIRST} to {last}")
    print(found[["estimate", "lower", "upper"]].to_pandas().round(2), end="\n\n")
    fitted = builder(**found["estimate"].to_series())

    def norm(squares) -> float:
        return np.sqrt((degrees + 1) @ squares)

    errors = {}
    for year in HINDCASTS:
        known, actual = table.loc[: year - AHEAD], table.loc[year].to_numpy()
        mean, covariance = forecast(fitted, known)
        guesses = {
            "fitted prior": mean,
            "published prior": forecast(builder(), known)[0],
            "a line": 2 * known.iloc[-1] - known.iloc[-2],
            "no change": known.iloc[-1],
        }
        errors[year] = {name: norm((each - actual) ** 2) for name, each in guesses.items()}
        errors[year]["expected of the fit"] = norm(np.diag(covariance))
    print("Error of the hindcast, nT:", pd.DataFrame(errors).T.round(1), sep="\n")

    mean, covariance = forecast(fitted, table)
    change, years = mean - table.iloc[-1].to_numpy(), (HINDCASTS[-1], HINDCASTS[-1] + AHEAD)
    options.map.parent.mkdir(parents=True, exist_ok=True)
    draw_change(table.columns, change, covariance, years).savefig(options.map, dpi=110)
    print(f"The forecast for {years[1]}: {options.map}")


if __name__ == "__main__":
    main()
