"""The local filters' accuracy, with only members and radius set. It resumes from its folder."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from markdown_table import show
from scoreboard import with_interval

from implicitda.filters import LETKF, DivergenceError, ImplicitEnsemble, Stream
from implicitda.flows import run_study
from implicitda.models import lorenz96
from implicitda.pipeline.config.source import read_config
from implicitda.pipeline.twins.truth import simulate_twin

NOISY = {"size": 1000, "time_step": 0.01, "forcing": 8.17, "noise": 2.5**0.5}
NOISY |= {"observe_every": 4, "observation_variance": 0.01}


def letkf(particles, radius, inflation):
    return {
        "name": "letkf",
        "particles": particles,
        "radius": radius,
        "inflation": [inflation, "auto"],
    }


def with_other_radii(preset):
    first, *others = read_config(preset).values["filters"]
    return [first | {"radius": [first["radius"] * each for each in (0.5, 1, 2)]}, *others]


def studies():
    changes = {
        "lorenz96": [letkf(7, 7.3, 1.04), {"name": "implicit-ensemble", "particles": 20}],
        "kuramoto-sivashinsky": [letkf(6, 25, 1.06), letkf(16, 51, 1.02)],
        "lorenz96-hard": with_other_radii("lorenz96-hard"),
        "lorenz96-gap12": with_other_radii("lorenz96-gap12"),
    }
    found = {name: {**read_config(name).values, "filters": each} for name, each in changes.items()}
    sparse = {"name": "implicit-ensemble", "particles": 30, "radius": [7, 14], "lag": [2, 8]}
    found["every fourth"] = {
        "twins": 10,
        "steps": 1200,
        "burn_in": 400,
        "model": {"name": "lorenz96", "observe_every": 4},
        "filters": [sparse, {"name": "implicit-mixture"}],
    }
    filters = [{"name": e, "particles": 40, "radius": 4} for e in ("implicit-ensemble", "letkf")]
    found["noisy"] = {
        "twins": 2,
        "twins_per_chunk": 1,
        "steps": 1500,
        "burn_in": 500,
        "filters": filters,
    }
    found["noisy"] |= {"model": {"name": "lorenz96", **NOISY}, "sweep": {"gap": 10}}
    return found | {"quasi-geostrophic": read_config("quasi-geostrophic").values}


def scores(name, study, out: Path):
    results = run_study(study, out / name, report=name == "quasi-geostrophic").isel(field=0).load()
    rows = []
    for cell in results["cell"].values:
        each = results.sel(cell=cell)
        errors = each["rmse"].where(each["status"] == 1, np.inf).values
        ratio = each["spread"].mean().item() / errors.mean()
        counts = [f"{errors.max():.3f}", f"{ratio:.2f}", int(each["inconsistent"].sum())]
        rows.append([name, cell, with_interval(errors), *counts, f"{each['seconds'].mean():.1f}"])
    show(["set-up", "filter", "RMSE", "worst twin", "spread / error", "flagged", "CPU s"], rows)


def cold_start(filter, number):
    """The truth is on the attractor, and the members standard normal. Cycles 51 to 150 count."""
    model = lorenz96(size=100, time_step=0.01, observation="arctan", observation_variance=0.05**2)
    model = model.replace(initial_mean=np.zeros(100), initial_covariance=1)
    settled = simulate_twin(model, 1, number, 1000, 1000).states[0]
    twin = simulate_twin(
        model.replace(initial_mean=settled, initial_covariance=0), 0, number, 1500, 10
    )
    try:
        estimates = Stream(model, filter, number).run(zip(twin.steps, twin.data, strict=True))
        errors = [each.belief.mean for each in estimates] - twin.states
    except DivergenceError:
        return np.inf
    return np.sqrt((errors[50:] ** 2).mean(axis=1)).mean()


def arctan():
    filters = [ImplicitEnsemble(particles=20, radius=each) for each in (4, 8, 16)]
    rows = []
    with ProcessPoolExecutor(2) as pool:
        for filter in [*filters, LETKF(particles=20, radius=8)]:
            errors = np.array(list(pool.map(partial(cold_start, filter), range(20))))
            found = [f"{np.median(errors):.3f}", f"{errors.max():.3f}", (errors <= 0.05).sum()]
            rows.append([type(filter).__name__, filter.radius, *found])
    show(["arctan", "radius", "median", "worst", "of 20 at most 0.05"], rows)


def floor_under_the_noise():
    """The Kalman filter, linearised about the truth itself; and if it knew that two cycles ago."""
    model = lorenz96(**NOISY | {"size": 120})
    states, seen = simulate_twin(model, 0, 0, 2000, 1).states, np.eye(120)[::4]

    def cycle(covariance, first):
        for state in states[first : first + 10]:
            moved = model.tangent(state[None], 0, np.eye(120)[None])[0]
            covariance = moved.T @ covariance @ moved + 0.025 * np.eye(120)
        across = seen @ covariance
        covariance = covariance - across.T @ np.linalg.solve(
            across @ seen.T + 0.01 * np.eye(30), across
        )
        return (covariance + covariance.T) / 2

    covariance, found = np.zeros((120, 120)), []
    for first in range(10, 1990, 10):
        covariance = cycle(covariance, first)
        told = cycle(cycle(np.zeros((120, 120)), first - 10), first)
        found.append([np.sqrt(np.diag(each).mean()) for each in (covariance, told)])
    show(
        ["linearised about the truth", "and told it two cycles ago"],
        [np.mean(found[50:], 0).round(2)],
    )


def optimal_interpolation():
    """DAPPER's takes its climatology from the very truth that it is scored against."""
    model = lorenz96(**NOISY)
    twin, other = (simulate_twin(model, 0, number, 4000, 1) for number in range(2))
    errors = []
    for states in (twin.states, other.states):
        mean, covariance = states.mean(axis=0), np.cov(states.T)
        gain = np.linalg.solve(covariance[::4, ::4] + 0.01 * np.eye(250), covariance[::4])
        misses = (mean + (twin.data - mean[::4]) @ gain - twin.states)[1009::10]
        errors.append(f"{np.sqrt((misses**2).mean(axis=1)).mean():.2f}")
    show(["optimal interpolation, with this truth's climatology", "with another's"], [errors])


def main(out: Path):
    arctan()
    optimal_interpolation()
    floor_under_the_noise()
    for name, study in studies().items():
        scores(name, study, out)
