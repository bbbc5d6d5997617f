"""A random walk that suits a series, as the model for a first plot."""

from typing import Any

import numpy as np

from implicitda.models.arrays import Array


def random_walk(values: Array, steps: np.ndarray) -> dict[str, Any]:
    """Its variances come from the moments of the differences."""
    order, found = steps.argsort(), []
    for column in values[order].T:
        known, when = column[np.isfinite(column)], steps[order][np.isfinite(column)]
        changes = np.diff(known) if len(known) > 2 else np.ones(2)
        square = float(np.mean(changes**2)) or 1.0
        error = float(np.clip(-np.mean(changes[1:] * changes[:-1]), 0.05 * square, 0.48 * square))
        gap = float(np.mean(np.diff(when))) if len(when) > 1 else 1.0
        found.append(
            [
                (square - 2 * error) / (gap or 1.0),
                error,
                known[0] if known.size else 0.0,
                10 * square,
            ]
        )
    noise, errors, means, spreads = (
        [float(f"{e:.{n}g}") for e in row]
        for row, n in zip(np.transpose(found), (2, 2, 7, 2), strict=True)
    )
    identity = np.eye(len(found), dtype=int)
    dynamics = {"transition": identity.tolist(), "noise_covariance": noise}
    if steps.dtype.kind == "f":
        dynamics = {"drift": (0 * identity).tolist(), "diffusion": noise}
    return {
        "name": "linear",
        **dynamics,
        "observation": identity.tolist(),
        "observation_covariance": errors,
        "initial_mean": means,
        "initial_covariance": spreads,
    }
