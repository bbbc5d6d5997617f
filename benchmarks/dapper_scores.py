"""One of DAPPER's methods on twins that we made. Runs in an environment of its own.

Takes a file of twins and a method as JSON, and prints each twin's score and CPU seconds.
"""

import contextlib
import json
import sys
import time
from importlib import import_module

import numpy as np


def main() -> None:
    twins, (set_up, name, options) = np.load(sys.argv[1]), json.loads(sys.argv[2])
    truths, data, gap = twins["truths"], twins["data"], int(twins["gap"])
    found = []
    with contextlib.redirect_stdout(sys.stderr):
        import dapper.da_methods
        import dapper.mods as modelling
        import dapper.tools.progressbar
        from dapper.tools.localization import nd_Id_localization

        dapper.tools.progressbar.disable_progbar = True
        dapper.tools.progressbar.disable_user_interaction = True
        problem = import_module(f"dapper.mods.{set_up}").HMM
        problem.tseq = modelling.Chronology(
            problem.tseq.dt, dko=gap, K=truths.shape[1] - 1, BurnIn=0
        )
        if (size := truths.shape[2]) != problem.Nx:  # the same set-up on a longer ring
            seen = modelling.Id_Obs(size) | {
                "noise": 1,
                "localizer": nd_Id_localization((size,), (2,)),
            }
            dynamics = {"M": size, "model": problem.Dyn.model, "noise": 0}
            prior = modelling.GaussRV(M=size, C=0.001)
            problem = modelling.HiddenMarkovModel(dynamics, seen, problem.tseq, prior)
        problem.X0 = modelling.GaussRV(mu=twins["initial_mean"], C=problem.X0.C)
        for number, (truth, observed) in enumerate(zip(truths, data, strict=True)):
            dapper.set_seed(number + 1)
            method = getattr(dapper.da_methods, name)(**options)
            started = time.process_time()
            method.assimilate(problem, truth, observed, liveplots=False, fail_gently=True)
            seconds = time.process_time() - started
            errors = np.sqrt(np.mean((method.stats.mu.a - truth[gap::gap]) ** 2, axis=1))
            found.append([errors[twins["burn_in"] // gap :].mean(), seconds])
    print(json.dumps(found))


if __name__ == "__main__":
    main()
