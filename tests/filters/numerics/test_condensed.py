"""Very many values that see few variables give what they would without being condensed."""

import numpy as np
import pytest
import xarray as xr
from scipy.sparse import csr_array

from implicitda.filters import EnKF, ImplicitMixture, Kalman, condensed
from implicitda.filters.innovations import predicted
from implicitda.models import Model
from implicitda.pipeline import assimilate


@pytest.mark.filterwarnings("ignore:outlier_threshold rejected")
@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize(
    "filter",
    [
        Kalman(),
        Kalman(learn=["observation_error"], outlier_threshold=3),
        ImplicitMixture(inflation=1.0, particles=1),
        EnKF(particles=30, analysis="square-root"),
    ],
    ids=["kalman", "learning", "mixture", "enkf"],
)
def test_every_result_is_the_same(monkeypatch, filter, form):
    rng, count = np.random.default_rng(0), 500
    matrix = np.zeros((count, 40))
    matrix[:, [3, 7, 8, 30]] = rng.normal(size=(count, 4))
    model = Model(
        step=lambda x, t: 0.9 * np.roll(x, 1, axis=-1) + 0.1 * np.sin(x),
        noise_covariance=0.1,
        observation=form(matrix),
        observation_offset=2.0,
        observation_covariance=rng.uniform(1, 9, count),
        initial_mean=np.zeros(40),
        initial_covariance=1.0,
    )
    values = 2 + 0.3 * rng.normal(size=(5, 40)) @ matrix.T + 2 * rng.normal(size=(5, count))
    values[1, :50] = values[3, 100:] = np.nan
    sizes, update = [], type(filter).update
    monkeypatch.setattr(
        type(filter), "update", lambda f, w, *e: sizes.append(w.observed) or update(f, w, *e)
    )
    found = assimilate(model, filter, values, smooth=True)
    assert sizes[:3] == [4, 4, 4]
    monkeypatch.setattr(condensed, "_MANY", np.inf)
    monkeypatch.setattr(predicted, "_MANY_VALUES", np.inf)
    xr.testing.assert_allclose(
        found, assimilate(model, filter, values, smooth=True), rtol=1e-5, atol=1e-6
    )
