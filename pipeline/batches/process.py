"""Making a worker process fit for numerical work, whoever started it."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the option numbers of glibc's mallopt


@contextmanager
def one_thread() -> Iterator[None]:
    """More BLAS threads would fight the other workers for cores, and change the rounding."""
    with _thread_pools().limit(limits=1):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    # scipy brings a second BLAS, which must be loaded to be limited.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@cache
def reuse_freed_memory() -> None:
    """Dask has glibc return freed memory at once, so every temporary array faults in new pages."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 64 << 20)
