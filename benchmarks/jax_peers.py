"""Times dynamax's extended Kalman filter, or pypomp's particle filter, for `loop.py`.

It answers each line of input with the seconds that one run took, and its log likelihood.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np


def dynamax_run(file):
    jax.config.update("jax_enable_x64", True)
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    given = np.load(file)
    model = ParamsNLGSSM(
        initial_mean=given["mean"],
        initial_covariance=given["covariance"],
        dynamics_function=lambda x: x + 0.1 * jnp.array([x[1], -jnp.sin(x[0])]),
        dynamics_covariance=np.diag([0.0, 0.01]),
        emission_function=lambda x: x[:1],
        emission_covariance=np.array([[0.01]]),
    )
    compiled = jax.jit(lambda data: extended_kalman_filter(model, data))
    data = jnp.asarray(given["data"])
    return lambda seed: float(np.ravel(compiled(data).marginal_loglik)[-1])


def pypomp_run(file):
    import pypomp

    model = pypomp.models.dacca()

    def run(seed):
        model.pfilter(J=10_000, key=jax.random.key(seed))
        return float(np.ravel(model.results_history[-1].logLiks)[0])

    return run


if __name__ == "__main__":
    run = {"dynamax": dynamax_run, "pypomp": pypomp_run}[sys.argv[1]](sys.argv[2])
    for line in sys.stdin:
        started = time.perf_counter()
        log_likelihood = run(int(line))
        print(json.dumps([time.perf_counter() - started, log_likelihood]), flush=True)
