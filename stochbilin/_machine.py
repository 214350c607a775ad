"""What the machine offers: cores, memory, BLAS threads and a terminal."""

import os
import re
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
_PROCESS = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


def cores() -> int:
    """Return how many threads to use: all usable cores, unless the environment says fewer."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")]
    return max(1, min([usable or 1, *(int(count) for count in asked if count.isdigit())]))


def memory() -> int:
    """Return the machine's memory in bytes, or less if a container or `ulimit` allows less."""
    total = 16 * GIB  # where the operating system does not say
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *_cgroup_limits(), *_left_by_ulimit()])


def memory_in_words(sized: bool = True) -> str:
    """Name, for a message, the memory that `memory` counts."""
    total = memory()
    words = f"{total / GIB:.3g} GiB of memory" if sized else "memory"
    if any(left <= total for left in _left_by_ulimit()):
        return f"the {words} that ulimit leaves this process"
    return f"this machine's {words}"


def _cgroup_limits() -> list[int]:
    """Return the limits of this process's control group and of those above it, in v1 and v2."""
    groups, limits = _text(_PROCESS / "cgroup"), []
    for controller, file in [("memory", "memory.limit_in_bytes"), ("", "memory.max")]:
        found = re.search(rf"^\d+:(?:[^:]+,)?{controller}(?:,[^:]+)?:/(.*)", groups, re.MULTILINE)
        group = Path(found[1] if found else "")
        limits += [_text(_CGROUPS / controller / it / file) for it in (group, *group.parents)]
    return [int(limit) for limit in limits if limit.strip().isdigit()]


def _left_by_ulimit() -> list[int]:
    """Return what `ulimit -v` and `ulimit -d` allow beyond what is mapped already."""
    left = []
    with suppress(ImportError, AttributeError):  # Windows has no such limits
        import resource

        for kind, field in [(resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")]:
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                mapped = re.search(rf"{field}:\s*(\d+) kB", _text(_PROCESS / "status"))
                left.append(max(0, limit - (1024 * int(mapped[1]) if mapped else 0)))
    return left


def _text(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""


def require_memory(floats: float, what: str, advice: str) -> None:
    """Refuse, before it is allocated, something that would take over half of the memory."""
    if 8 * floats > memory() / 2:
        raise InputError(
            f"{what} would take {8 * floats / GIB:.3g} GiB, more than half of "
            f"{memory_in_words()}. {advice}"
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
    """Use one BLAS thread on dense matrices so small that it is quicker.

    NumPy, SciPy and Slycot each load their own OpenBLAS, whose idle threads spin. Quick calls
    that alternate between them run slower on two threads than on one.
    """
    return single_blas_thread() if size < 600 else nullcontext()


def progress_bar(show: bool | None, **options: Any) -> Any:
    """Return a tqdm bar. With `show` None it appears only on long interactive runs."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    from tqdm import tqdm

    hidden = not (interactive if show is None else show)
    return tqdm(disable=hidden, delay=0 if show else 2, leave=bool(show), **options)
