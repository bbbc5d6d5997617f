"""Twelve parameters of the cholera model from scattered starts: `fit`, and pypomp's IF2."""

import time
import warnings

import numpy as np
from cholera import dacca

from implicitda.filters import SIR
from implicitda.pipeline import assimilate, fit

PUBLISHED = {"recovery": 20.8, "waning": 19.1, "fatality": 0.06, "noise": 3.13, "error": 0.23}
PUBLISHED |= {"trend": -0.00498, "seasons": dacca.SEASONS}


def scattered(seed):
    """Each is off by up to 20%."""
    rng = np.random.default_rng(seed)
    return {k: (e * rng.uniform(0.8, 1.2, np.shape(e))).tolist() for k, e in PUBLISHED.items()}


def judged(values):
    """By runs that had no part in the search."""
    model, filter = dacca.build(**values), SIR(particles=10_000)
    runs = [assimilate(model, filter, dacca.deaths(), gap=20, seed=100 + i) for i in range(2)]
    return np.mean([each["log_likelihood"].sum() for each in runs])


def ours(seed):
    unknown = {key: {"start": each} for key, each in scattered(seed).items()}
    for key in list(unknown)[:5]:
        unknown[key]["lower"] = 0
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        found = fit(dacca.build, SIR(particles=1000), dacca.deaths(), unknown, gap=20, starts=1)
        seconds, point = time.process_time() - started, found["estimate"].values.tolist()
        return judged(dict(zip(PUBLISHED, [*point[:6], point[6:]], strict=True))), seconds
