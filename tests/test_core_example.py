"""The scripts run as the README says, in the environment that uv makes for them."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from ppigrf.ppigrf import read_shc
from support import ROOT

FOLDER = ROOT / "examples/core_flow"
DEGREE, STARTS = 8, [2005, 2010, 2015, 2020]
# Every value that is not known by August 2009 is spoilt.
SPOILT = """
import sys
sys.path.insert(0, {folder!r})
import forecast, measurements
data = measurements.measurements({degree})
is_known = data.until(2010 - 1 / 3).values.reindex(data.values.index).notna()
data.values.mask(~is_known, data.values + 30, inplace=True)
forecast.main()
"""


def run(*command, out):
    arguments = [*command, "--out", out, "--degree", str(DEGREE)]
    done = subprocess.run(arguments, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(out / "hindcasts.csv", index_col=["start", "degree", "order"])["coefficient"]


def test_from_the_measurements_to_a_forecast_that_later_data_leave_alone(tmp_path):
    hindcasts = run("uv", "run", FOLDER / "forecast.py", out=tmp_path)
    g, h = read_shc()
    scores = pd.read_csv(tmp_path / "scores.csv", index_col=["data_to", "start"]).loc["august"]
    for start in STARTS:
        own, year = hindcasts[start], f"{start + 5}-01-01"
        true = [(g if m >= 0 else h).loc[year][n, abs(m)] for n, m in own.index]
        error = np.sqrt((own.index.get_level_values("degree") + 1) @ (own - true) ** 2)
        assert len(own) == DEGREE * (DEGREE + 2)
        assert error == pytest.approx(scores.loc[start, "error"], abs=0.05)
        assert error < scores.loc[start, "no_change"] / 3
    ahead = read_shc(tmp_path / "forecast.shc")[0]
    assert ahead.index[-1].year == 2030
    assert ahead.loc["2025-01-01"][1, 0] == pytest.approx(g.loc["2025-01-01"][1, 0], abs=15)
    assert all(
        (tmp_path / f"{e}.png").stat().st_size for e in ("flow", "hindcasts", "length_of_day")
    )

    found = subprocess.check_output(["uv", "python", "find", "--script", FOLDER / "forecast.py"])
    code = SPOILT.format(folder=str(FOLDER), degree=DEGREE)
    spoilt = run(found.strip(), "-c", code, out=tmp_path / "spoilt")
    moved = abs(spoilt - hindcasts).groupby("start").max()
    assert moved[[2005, 2010]].max() < 0.002
    assert moved[[2015, 2020]].min() > 1
