"""NEDAS's compiled local analysis, column by column. Runs in an environment of its own.

It prints the seconds, without compiling, reading, writing or interpolating. NEDAS multiplies the
residuals by the taper, where the textbook multiplies their precision, so it gets the taper's root.
"""

import sys
import time

import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func
from numba import njit
from scipy.spatial import KDTree


@njit
def root_of_the_taper(distances, reach):
    return np.sqrt(np.maximum(gaspari_cohn_func(distances, reach), 0.0))


@njit
def no_taper(distances, reach):
    return np.ones(len(distances))


def analyse(problem, members, rows):
    places, depths, count = problem["places"], problem["depth"], len(members)
    tree, (reach, vertical_reach) = KDTree(places[:, 1:]), 2 * problem["radii"]
    for row, y in enumerate(problem["y"][:rows]):
        for column, x in enumerate(problem["x"]):
            near = np.array(tree.query_ball_point((y, x), reach))
            ones, own = np.ones(len(near)), places[near]
            data = problem["seen"][:, near], problem["values"][near], problem["error"] * ones
            across = root_of_the_taper(np.hypot(own[:, 1] - y, own[:, 2] - x), reach * ones)
            down = depths, own[:, 0].copy(), vertical_reach * ones, root_of_the_taper
            in_time = 0 * depths, 0 * ones, ones, no_taper
            # By eigenvalues, which is the quicker of its two solvers here.
            rest = np.ones((len(near), len(depths))), np.eye(count), True
            local_analysis_main(members[:, :, row, column], *data, across, *down, *in_time, *rest)


def main() -> None:
    problem = dict(np.load(sys.argv[1]))
    analyse(problem, problem["members"].copy(), 1)
    started = time.perf_counter()
    analyse(problem, problem["members"], None)
    print(time.perf_counter() - started)
    np.save(sys.argv[2], problem["members"])


if __name__ == "__main__":
    main()
