"""The drift-implicit Euler scheme through the compiled kernel."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from itertools import pairwise
from math import prod
from threading import Event
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._equations.dynamics import Dynamics
from .._equations.factorization import sparse_lu
from .._equations.matrices import Array, Matrix
from .implicit import StepCache
from .job import Job
from .kernel import Rows, advance
from .noise import GROUP, Noise
from .statistics import Statistics

_CALL_WORK = 3e7  # matrix entries × groups × steps in one call, which cannot be interrupted
_CACHE_LINE = 64


class CompiledStepper:
    def __init__(self, job: Job) -> None:
        self._job, self._run = job, job.joint
        model = self._run.model
        self._system = (_rows(model.dynamics.mass), _rows(model.B), *_noise_terms(model.dynamics))
        self._output = _output(job)
        self._factors = StepCache(self._factor)

    def _factor(self, step: float) -> tuple[tuple[Any, ...], int]:
        dynamics = self._run.model.dynamics
        lu = sparse_lu(dynamics.mass - step * dynamics.A)
        rows, columns = (np.argsort(order).astype(np.uint32) for order in (lu.perm_r, lu.perm_c))
        upper = lu.U
        pointers, places, values = _rows(-sp.triu(upper, 1))
        U = pointers, columns[places], values  # back-substitution writes straight into the state
        return (rows, columns, _rows(-sp.tril(lu.L, -1)), U, 1 / upper.diagonal()), lu.nnz

    def run(self, noise: Noise, stop: Event) -> Statistics:
        job, n = self._job, self._run.model.n
        groups, keep = -(-noise.samples // GROUP), job.kept(noise)
        outputs = job.runs[0].D.shape[0]
        states, work = _aligned(groups, n, GROUP), _aligned(n, GROUP)
        states[...] = self._run.start[:, None]
        lifted = _aligned(outputs * job.compares, GROUP)
        size = len(job.runs) - 1 or outputs
        tallies, paths = (
            np.zeros((job.times, size, 3)),
            np.zeros((-(-keep // GROUP), job.times, size, GROUP)),
        )
        weights = (np.arange(groups * GROUP) < noise.samples).astype(float)
        for start, dW in noise.chunks(job.steps):
            for begin, end, step, lu in self._calls(start, start + dW.shape[1], groups):
                if stop.is_set():
                    raise CancelledError
                advance(
                    (states, work, lifted),
                    (dW, start, job.inputs, job.slots),
                    (begin or -1, end, step),
                    (self._system, lu, self._output),
                    (weights, tallies, paths),
                )
        kept = paths.transpose(1, 2, 0, 3).reshape(job.times, size, len(paths) * GROUP)[..., :keep]
        shift, sums, squares = np.moveaxis(tallies, 2, 0)
        return Statistics.from_shifted(noise.samples, shift, sums, squares, kept.copy())

    def _calls(self, start: int, stop: int, groups: int) -> Iterator[tuple[int, int, float, Any]]:
        """Split steps into short runs of one length, and yield each with its factors."""
        steps = self._job.steps
        changes = start + 1 + np.flatnonzero(np.diff(steps[start:stop]))
        for first, last in pairwise([start, *changes.tolist(), stop]):
            step = float(steps[first])
            lu = self._factors(step)
            entries = 2 * len(lu[2][2]) + 4 * len(lu[0]) + self._output[2].size
            count = max(1, int(_CALL_WORK / (entries * groups)))
            for begin in range(first, last, count):
                yield begin, min(begin + count, last), step, lu


def _rows(M: Matrix) -> Rows:
    """Return CSR arrays of one type, so that one compilation serves every model."""
    M = sp.csr_array(M, copy=True)
    M.eliminate_zeros()
    M.sort_indices()
    return M.indptr.astype(np.uint32), M.indices.astype(np.uint32), M.data


def _noise_terms(dynamics: Dynamics) -> tuple[Rows, Array, Array]:
    """Return the nonzero rows of all Nᵢ sorted by state, each state's first, and each one's i."""
    n = dynamics.n
    rows = sp.vstack([sp.csr_array(N) for N in dynamics.N] or [sp.csr_array((0, n))], "csr")
    used = np.flatnonzero(np.diff(rows.indptr))
    used = used[np.argsort(used % n, kind="stable")]
    firsts = np.searchsorted(used % n, np.arange(n + 1))
    return _rows(rows[used]), firsts.astype(np.uint32), (used // n).astype(np.uint32)


def _output(job: Job) -> tuple[Rows, Rows, Array, Array]:
    """Return the sparse C and D, and of the compared models their dense −Ĉ and ranges of states.

    A reduced model's Ĉ is most of a comparison's work, so it moves out of the sparse C.
    """
    C, start = sp.csr_array(job.joint.model.output), job.runs[0].model.n
    in_sparse, entries, ranges = np.ones(C.shape[1]), [np.zeros(0)], []
    for model in (run.model for run in job.runs[1:]):
        stop = start if sp.issparse(model.output) else start + model.n
        if stop > start:
            entries.append(-model.output.ravel())
        in_sparse[start:stop] = 0
        ranges.append((start, stop))
        start += model.n
    C, models = C @ sp.diags_array(in_sparse), np.array(ranges, np.int64).reshape(-1, 2)
    return _rows(C), _rows(job.joint.D), np.concatenate(entries), models


def _aligned(*shape: int) -> Array:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(prod(shape) + _CACHE_LINE // 8)
    start = -raw.ctypes.data % _CACHE_LINE // 8
    return raw[start : start + prod(shape)].reshape(shape)
