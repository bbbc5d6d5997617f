"""The imports of the command's local workers, made once by the process that they fork from.

It is only ever imported there, for what that does.
"""

import gc
import os
import signal
import sys

# Python starts that process with the user's folder on its path, and with a Ctrl-C that prints.
sys.path[:] = filter(None, sys.path)
_on_interrupt = signal.getsignal(signal.SIGINT)
if _on_interrupt is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)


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
signal.signal(signal.SIGINT, _on_interrupt)
