"""The Kalman filter's first windows under an exactly diffuse prior (Koopman and Durbin 2000).

The state is `mean + a S + δ D`, for standard normal a, and δ of which nothing is known. The values
are taken in one by one. One that sees D fixes a coordinate of δ, which leaves D for S. The state at
the window's start is carried along, in front, for the smoother.
"""

from math import log

import numpy as np

from implicitda.filters.belief import Belief, Estimate, Link
from implicitda.filters.innovations.forecast import Conditioned
from implicitda.filters.numerics.factors import cancelling_product, compress
from implicitda.filters.window import Window
from implicitda.models.arrays import Array, Indices
from implicitda.models.model import Model


def diffuse_prior(model: Model, variables: Indices) -> Belief:
    prior, flat = Belief.prior(model), np.eye(model.size)[variables]
    assert prior.factors is not None
    return Belief(prior.centres, prior.weights, prior.factors * ~flat.any(axis=0), flat=flat)


def diffuse_update(window: Window, belief: Belief) -> list[Estimate]:
    size, likelihood = window.model.size, window.likelihoods[0]
    mean, rows, flat = _forecast(window, belief)
    state = mean[None, size:]
    misfits, slopes = (
        likelihood.residual(state)[0],
        likelihood.tangent(state, np.eye(size)[None])[0],
    )
    total = likelihood.log_normaliser
    for first, slope in zip(misfits, slopes.T, strict=True):
        misfit, response = first + (mean[size:] - state[0]) @ slope, rows[:, size:] @ slope
        seen = cancelling_product(flat[:, size:], slope)
        if seen.any():
            pivot = int(np.abs(seen).argmax())
            gain, others = flat[pivot] / seen[pivot], np.eye(len(flat))
            others[:, pivot] -= seen / seen[pivot]
            flat = cancelling_product(np.delete(others, pivot, axis=0), flat)
            mean, rows = mean - misfit * gain, np.vstack([rows - np.outer(response, gain), gain])
            total -= log(abs(seen[pivot]))
        else:
            fit = Conditioned(np.array([misfit]), response[:, None])
            mean, rows, total = (
                mean + fit.best @ rows,
                fit.narrowed(rows),
                total + fit.log_likelihood,
            )

    def part(columns: slice, flat: Array | None) -> Belief:
        return Belief(mean[None, columns], belief.weights, rows[None, :, columns], flat=flat)

    rows, left = compress(rows, 2 * size), flat[flat[:, size:].any(axis=1), size:]
    after = part(slice(size, None), left if len(left) else None)
    link = Link(part(slice(size), flat[:, :size]), part(slice(size, None), flat[:, size:]))
    links = [link] if window.wants_links else None
    return window.estimates([after], total, links=links)


def _forecast(window: Window, belief: Belief) -> tuple[Array, Array, Array]:
    assert belief.factors is not None
    assert belief.flat is not None
    model, state, flat = window.model, belief.centres, belief.flat
    rows, size = np.tile(belief.factors[0], 2), model.size
    for index in range(window.start, window.start + window.length):
        step = model.tangent(state, index, np.eye(size)[None])[0]
        noise = model.noise_rows(state, index).reshape(-1, size)
        rows[:, size:] = rows[:, size:] @ step
        rows = compress(np.vstack([rows, np.pad(noise, ((0, 0), (size, 0)))]), 2 * size)
        state, flat = model.advance(state, index), cancelling_product(flat, step)
    return np.hstack([np.zeros(size), state[0]]), rows, np.hstack([belief.flat, flat])
