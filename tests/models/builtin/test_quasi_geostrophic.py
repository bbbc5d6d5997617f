"""The ocean, against its equation written out with dense operators."""

import numpy as np

from implicitda.models import quasi_geostrophic
from implicitda.models.parts import observed_positions

NODES = 13


def laplacian(field):
    around = field[2:, 1:-1] + field[:-2, 1:-1] + field[1:-1, 2:] + field[1:-1, :-2]
    return np.pad((around - 4 * field[1:-1, 1:-1]) * (NODES - 1) ** 2, 1)


def test_step_solves_the_equation():
    def along(field, axis):
        return np.gradient(field, 1 / (NODES - 1), axis=axis)

    def vorticity(psi):
        return laplacian(psi) - 1600 * psi

    psi = np.pad(np.random.default_rng(0).normal(0, 30, (NODES - 2,) * 2), 1)
    q, y = vorticity(psi), np.linspace(0, 1, NODES)[:, None]
    (psi_y, psi_x), (q_y, q_x) = ([along(each, axis) for axis in (0, 1)] for each in (psi, q))
    forms = [
        psi_x * q_y - psi_y * q_x,
        along(psi * q_y, 1) - along(psi * q_x, 0),
        along(q * psi_x, 0) - along(q * psi_y, 1),
    ]
    friction = 1e-8 * laplacian(laplacian(laplacian(psi)))
    rate = -psi_x - 1e-5 * np.mean(forms, axis=0) - friction - 2 * np.pi * np.sin(2 * np.pi * y)
    model = quasi_geostrophic(
        nodes=NODES, time_step=1e-4, dissipation=1e-8, observations=9, spin_up=0
    )
    stepped = model.advance(psi.reshape(1, -1), 0).reshape(NODES, NODES)
    found = (vorticity(stepped) - q) / 1e-4
    np.testing.assert_allclose(found[1:-1, 1:-1], rate[1:-1, 1:-1], atol=0.01)


def test_tracks_move_and_are_where_their_variables_are():
    model = quasi_geostrophic()
    seen = [model.observe(np.arange(16641.0)[None], 5.0 * cycle)[0] for cycle in range(40)]
    shifts = np.array(seen) - np.floor(np.arange(300) * 16641 / 300)
    assert not np.ptp(shifts, axis=1).any()
    assert 0 <= shifts.min() < 10 < 45 < shifts.max() < 55
    np.testing.assert_array_equal(observed_positions(model, 12) @ [1, 129], seen[3])
