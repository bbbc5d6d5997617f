"""The untuned mixture on models beyond the standard set-ups."""

from pathlib import Path

import numpy as np
from markdown_table import show

from implicitda.flows import run_study
from implicitda.models import Model, lorenz96

PENDULUM = f"{Path(__file__).parents[1] / 'examples/own_model/pendulum.py'}:build"


def ikeda() -> Model:
    def step(states, time):
        z = states[..., 0] + 1j * states[..., 1]
        z = 1 + 0.9 * z * np.exp(1j * (0.4 - 6 / (1 + np.abs(z) ** 2)))
        return np.stack([z.real, z.imag], axis=-1)

    return Model(
        step=step,
        initial_mean=[0.5, 0],
        initial_covariance=0.01,
        observation=np.eye(2),
        observation_covariance=0.01,
    )


def lorenz84() -> Model:
    def rate(states):
        x, y, z = states.T
        return np.array(
            [2 - y * y - z * z - x / 4, x * (y - 4 * z) - y + 1.23, x * (4 * y + z) - z]
        ).T

    def step(states, time, h=0.05):
        a = rate(states)
        b = rate(states + h / 2 * a)
        c = rate(states + h / 2 * b)
        return states + h / 6 * (a + 2 * b + 2 * c + rate(states + h * c))

    return Model(
        step=step,
        initial_mean=[1.65, 0.49, 1.21],
        initial_covariance=0.01,
        observation=np.eye(3),
        observation_covariance=0.1,
    )


def growth() -> Model:
    return Model(
        step=lambda x, t: x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * t),
        noise_covariance=10,
        initial_mean=0,
        initial_covariance=5,
        observation=lambda x, t: x * x / 20,
        observation_covariance=1,
    )


def double_well() -> Model:
    return Model(
        step=lambda x, t: x + 0.2 * (x - x**3),
        noise_covariance=0.04,
        initial_mean=0,
        initial_covariance=0.5,
        observation=1,
        observation_covariance=0.5,
    )


def squares() -> Model:
    return lorenz96(size=20, forcing=10, observation="quadratic", observation_variance=25)


# The builder, the gap, the cycles, and the jitter that SIR needs where the model is perfect.
PROBLEMS = {
    "Ikeda map": (ikeda, 1, 300, 0.5),
    "Lorenz-84": (lorenz84, 10, 150, 0.5),
    "Growth model, its square seen": (growth, 1, 150, 0.0),
    "Double well": (double_well, 10, 100, 0.0),
    "The example's pendulum": (PENDULUM, 10, 60, 0.0),
    "Lorenz-96, 20 variables, squares seen": (squares, 2, 200, 0.5),
}


def compare(out: Path, workers: int | None = None) -> None:
    rows = []
    for number, (title, (builder, gap, cycles, jitter)) in enumerate(PROBLEMS.items()):
        study = {
            "twins": 5,
            "steps": gap * cycles,
            "burn_in": gap * cycles // 10,
            "divergence": 1e6,  # a single variable passes through zero
            "model": {"name": builder},
            "sweep": {"gap": gap},
            "filters": [
                {"name": "implicit-mixture"},
                {"name": "sir", "particles": 3000, "resample_below": 0.5, "jitter": jitter},
                {"name": "enkf", "particles": 100, "inflation": [1, 1.02, 1.05]},
            ],
        }
        results = run_study(study, out / str(number), workers=workers, report=False).isel(field=0)
        ours, sir, *enkf = results["rmse"].where(results["status"] == 1, np.inf).values.mean(axis=1)
        ratio = results["spread"].values[0].mean() / ours
        rows.append([title, f"{ours:.3g}", f"{ratio:.2f}", f"{sir:.3g}", f"{min(enkf):.3g}"])
    header = ["model", "ours, untuned", "spread / error", "SIR, 3000", "EnKF, 100, best inflation"]
    show(header, rows)
