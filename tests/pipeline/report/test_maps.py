import pytest
from support import assimilate_here, run_here

MODEL = """
import numpy as np
from implicitda.models import Model

def build(apart=False):
    return Model(
        step=lambda x, t: np.hstack([0.5 * x[:, :64] + x[:, 64:], x[:, 64:]]),
        noise_covariance=[1] * 64 + [0],
        initial_mean=np.zeros(65),
        initial_covariance=1,
        observation_indices=[0, 64],
        observation_covariance=1,
        positions=[*np.ndindex(8, 8), (np.nan, np.nan)],
        fields={"field": 64, "forcing": 1} if apart else None,
    )
"""
FILTER = '[[filters]]\nname = "letkf"\nradius = 2\n'


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("apart", ["false", "true"])
def test_maps_leave_out_a_variable_that_has_no_position(tmp_path, apart):
    (tmp_path / "plane.py").write_text(MODEL)
    config = f'[model]\nname = "plane.py:build"\napart = {apart}\n{FILTER}'
    (tmp_path / "study.toml").write_text(f"twins = 1\nsteps = 2\ndivergence = 1e6\n{config}")
    run_here(tmp_path / "study.toml", tmp_path / "study", report=True)
    assert [each.name for each in (tmp_path / "study/figures").glob("maps-*.png")] == ["maps-1.png"]

    (tmp_path / "config.toml").write_text(
        f'{config}[data]\ntime = "t"\nstart = 0\nstep = 1\ncolumns = ["a", "b"]\n'
    )
    (tmp_path / "data.csv").write_text("t,a,b\n1,1,0\n2,0,1\n")
    assimilate_here(tmp_path / "config.toml", tmp_path / "data.csv", tmp_path / "run", report=True)
    assert [each.name for each in (tmp_path / "run").glob("map-*.png")] == ["map-1.png"]
