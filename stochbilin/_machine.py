"""What the machine offers: cores, memory, BLAS threads and a terminal."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ._errors import InputError

GIB = 2**30
_ASSUMED_MEMORY = 16 * GIB  # where the operating system does not say
_THREADED_SIZE = 600  # smaller dense matrices are quicker on one thread

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


def cores() -> int:
    """Return how many threads to use: all usable cores, unless the environment says fewer."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")]
    return max(1, min([usable or 1, *(int(count) for count in asked if count.isdigit())]))


def memory() -> int:
    """Return the machine's memory in bytes, or the container's limit if that is lower."""
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(floats: float, what: str, advice: str) -> None:
    """Refuse, before it is allocated, something that would take over half of the memory."""
    if 8 * floats > memory() / 2:
        raise InputError(
            f"{what} would take {8 * floats / GIB:.3g} GiB, more than half of this machine's "
            f"{memory() / GIB:.3g} GiB of memory. {advice}"
        )


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (only loaded libraries are found)
    import slycot  # noqa: F401

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Keep BLAS on one thread. The setting is process-wide, so the last thread out restores it."""
    global _holders, _limiter
    with _lock:
        if _holders == 0:
            _limiter = _blas().limit(limits=1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()


def blas_threads_for(size: int) -> AbstractContextManager[None]:
    """Use one BLAS thread on small matrices.

    NumPy, SciPy and Slycot each load their own OpenBLAS, whose idle threads spin. Quick calls
    that alternate between them run slower on two threads than on one.
    """
    return single_blas_thread() if size < _THREADED_SIZE else nullcontext()


def progress_bar(show: bool | None, **options: Any) -> Any:
    """Return a tqdm bar. With `show` None it appears only on long interactive runs."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    from tqdm import tqdm

    hidden = not (interactive if show is None else show)
    return tqdm(disable=hidden, delay=0 if show else 2, leave=bool(show), **options)
