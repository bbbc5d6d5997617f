"""The imports of the command's local workers, made once by the process that they fork from.

It is only ever imported there, for what that does.
"""

import gc
import os
import sys

# Python starts that process with the user's folder on its path.
sys.path[:] = filter(None, sys.path)


def _load() -> None:
    from implicitda.flows.environment import collect_garbage_seldom

    collect_garbage_seldom()
    import numpy as np
    import scipy.linalg  # noqa: F401

    import implicitda.flows.orchestration
    import implicitda.pipeline.report.page  # noqa: F401

    # A model may draw from numpy's shared generator, which every fork would inherit alike.
    os.register_at_fork(after_in_child=np.random.seed)


_load()
gc.freeze()
