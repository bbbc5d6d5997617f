import numpy as np
import pandas as pd
import pytest
from reference import SEED
from support import assert_same_results, run_here

from implicitda.models import InputError
from implicitda.pipeline.config.source import read_config
from implicitda.pipeline.convergence.rates import order_between
from implicitda.pipeline.convergence.study import load_convergence

SMALL = read_config("convergence-small").values


@pytest.mark.statistical
def test_rates_are_first_order_in_time_and_spectral_in_space(tmp_path):
    run_here(SMALL | {"seed": SEED}, tmp_path, report=True, kind="convergence")
    table = pd.read_csv(tmp_path / "summary.csv").set_index("refinement")
    # Measured against a reference with step r, a first-order error is in proportion to δ - r.
    time = table.loc["time"]
    constants = time["mean"] / (time["value"] - SMALL["time"]["reference"])
    allowed = 4 * (time["standard_error"] / time["mean"]).max()
    np.testing.assert_allclose(constants, constants.mean(), rtol=allowed)
    rates = table.loc["space", "rate"].dropna()
    assert rates.iloc[-1] > rates.iloc[0]
    assert rates.min() > 4
    assert "falls with the order" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("order", [0.5, 1, 7])
def test_order_allows_for_the_error_of_the_reference(order):
    coarse, fine = ((np.log(h), 0.3 * (h**order - 1)) for h in (4, 2))
    assert order_between(coarse, fine) == pytest.approx(order)
    assert order_between((coarse[0], fine[1]), fine) == 0


def test_more_repeats_equal_a_fresh_run(tmp_path):
    study = {key: each for key, each in SMALL.items() if key != "time"}
    for repeats, out in ((3, "grown"), (30, "grown"), (30, "fresh")):
        run_here(study | {"repeats": repeats}, tmp_path / out, kind="convergence")
    assert_same_results(tmp_path / "grown", tmp_path / "fresh")
    with pytest.raises(InputError, match="seed: 0 -> 4"):
        run_here(study | {"seed": 4}, tmp_path / "fresh", kind="convergence")


def test_steps_that_cannot_share_a_path_are_refused():
    with pytest.raises(InputError, match="must divide duration"):
        load_convergence(read_config(SMALL | {"time": SMALL["time"] | {"values": [0.003, 0.001]}}))
