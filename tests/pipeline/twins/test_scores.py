"""The presets, on fewer twins, against scores from elsewhere."""

import numpy as np
import pytest
from reference import assert_unbiased
from support import run_here

from implicitda.pipeline import open_results
from implicitda.pipeline.config.source import read_config
from implicitda.pipeline.report.results import paired


def run_preset(name, out, **changes):
    run_here({**read_config(name).values, **changes}, out)
    results = open_results(out)
    assert (results["status"] == 1).all()
    return results


@pytest.mark.parametrize(
    ("preset", "published", "resolution"),
    [("lorenz96", [0.22, 0.18], 0.01), ("lorenz63", [0.56, 0.60, 0.28], 0.05)],
)
def test_published_lorenz_scores(tmp_path, preset, published, resolution):
    scores = run_preset(preset, tmp_path, twins=5)["rmse"].sel(field="x").values
    assert_unbiased(scores.T, published, resolution)


def test_geomagnetic_errors_match_an_independent_implementation(tmp_path):
    filters = [{"name": "implicit-simplified", "particles": 20}, {"name": "enkf", "particles": 50}]
    results = run_preset("quick", tmp_path, twins=40, filters=filters)
    errors = 100 * results["error"].sel(field="u").values
    # That implementation's means and deviations are over 100 twins of its own.
    means, deviations = np.array([16.2, 9.2]), np.array([4.9, 2.7])
    allowed = 4 * deviations * np.sqrt(1 / 100 + 1 / 40)
    np.testing.assert_array_less(np.abs(errors.mean(axis=1) - means), allowed)


def test_several_gaussians_beat_one_and_the_enkf_far_from_gaussian(tmp_path):
    filters = [
        {"name": "implicit-mixture", "particles": [10, 1]},
        {"name": "enkf", "particles": 500},
    ]
    results = run_preset("lorenz63-noisy", tmp_path, twins=10, filters=filters)
    several, *others = results["rmse"].sel(field="x").values
    for other in others:
        difference = paired(other, several)
        assert difference.mean > difference.half_width
