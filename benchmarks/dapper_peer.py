"""DAPPER's EnKF on the geomagnetic model. Runs in an environment of its own.

Reads a twin's number on each line of input, and answers with the CPU seconds and the estimate.
"""

import contextlib
import json
import sys
import time

import numpy as np
from plain import PlainModel


def main() -> None:
    arrays = np.load(sys.argv[1])
    model, answers = PlainModel(arrays), sys.stdout
    with contextlib.redirect_stdout(sys.stderr):
        import dapper.mods as modelling
        import dapper.tools.progressbar
        from dapper.da_methods import EnKF
        from dapper.tools.matrices import CovMat

        dapper.tools.progressbar.disable_progbar = True
        dapper.tools.progressbar.disable_user_interaction = True
        step, gap = float(arrays["time_step"]), int(arrays["gap"])
        size, stations = len(arrays["initial_mean"]), len(arrays["offset"])
        # DAPPER scales the model noise by the root of the time step.
        noise = CovMat(arrays["noise_factor"].T / np.sqrt(step), "Right")
        problem = modelling.HiddenMarkovModel(
            {
                "M": size,
                "model": lambda x, t, dt: model.step(x),
                "noise": modelling.GaussRV(C=noise),
            },
            {"M": stations, "model": model.observe, "noise": model.variance},
            modelling.Chronology(dt=step, dko=gap, K=arrays["truths"].shape[1] - 1, BurnIn=0),
            modelling.GaussRV(
                mu=arrays["initial_mean"], C=CovMat(arrays["initial_factor"].T, "Right")
            ),
        )
        for line in sys.stdin:
            twin = int(line)
            truth, data = arrays["truths"][twin], arrays["data"][twin]
            dapper.set_seed(twin + 1)
            method = EnKF("PertObs", N=500)
            started = time.process_time()
            method.assimilate(problem, truth, data, liveplots=False)
            seconds = time.process_time() - started
            print(json.dumps([seconds, method.stats.mu.a[-1].tolist()]), file=answers, flush=True)


if __name__ == "__main__":
    main()
