"""The implicit schemes as programs for the compiled kernel.

The kernel's rows hold the state, the inputs, the products xⱼΔWᵢ that some Nᵢ needs, and the
intermediate w of the solve with E − hA = LDU. One sparse matrix then describes the whole step.
Nu adds products uⱼΔWᵢ, and G is the Nu of one more input, which stays 1.
The trapezoid rule solves (E − hA/2)w = 2Ex + Σ NᵢxΔWᵢ, and takes w − x.
"""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from itertools import pairwise
from math import prod
from threading import Event

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order

from .._equations.matrices import Array, Matrix, identity, nonzero_rows, selection
from .._equations.superlu import sparse_lu
from .job import Job, Statistics, by_step
from .kernel import Program, advance
from .noise import GROUP, Noise

_CALL_WORK = 3e7  # matrix entries × groups × steps in one call, which cannot be interrupted
_CACHE_LINE = 64

Step = tuple[Program, Array]  # with the states x that its last instructions replace by w − x


class CompiledStepper:
    def __init__(self, job: Job) -> None:
        self._job, self._run = job, job.joint
        model = self._run.model
        n, self._B, self._inputs, self._centre = model.n, model.B, job.inputs, job.centre
        # Each product has a row of [x; u; 1] and a noise, and a column in `_noise`.
        self._noise, factors, noises = [], [np.zeros(0, int)], [np.zeros(0, int)]
        for first, matrices in ((0, model.dynamics.N), (n, model.Nu)):
            for i, M in enumerate(matrices):
                self._noise.append(M[:, (used := nonzero_rows(M.T))])
                factors, noises = [*factors, first + used], [*noises, np.full(len(used), i)]
        if "G" in model.forced:
            self._noise.append((G := model.source("G"))[:, (used := nonzero_rows(G.T))])
            factors.append(np.full(len(used), n + model.B.shape[1]))
            noises.append(used)
            self._B = _side_by_side(model.B, np.zeros((n, 1)))
            self._inputs = np.column_stack([job.inputs, np.ones(len(job.inputs))])
        if model.forced and job.centre is not None:  # the last place is that of the inputs
            self._centre = np.pad(job.centre, ((0, 0), (0, 1)))
        states = np.concatenate(factors)
        rows = n + self._B.shape[1] + np.arange(len(states))
        places = np.searchsorted(model.dynamics.touched, states)
        products = np.column_stack([rows, states, np.concatenate(noises), places])
        self._products = products.astype(np.uint32)
        self._known = n + self._B.shape[1] + len(states)  # the rows before w
        self._output = _output(job)
        self._programs = by_step(self._program)

    def _program(self, step: float) -> tuple[Step, int]:
        model, n = self._run.model, self._run.model.n
        stages = 2 if self._job.method == "auto" else 1
        lu = sparse_lu(sp.csc_array(model.dynamics.mass - step / stages * model.dynamics.A))
        order = _local_order(abs(lu.L) + abs(lu.U.T))
        rows, columns = np.argsort(lu.perm_r)[order], np.argsort(lu.perm_c)[order]
        lower, upper = (sp.csr_array(M)[order][:, order] for M in (lu.L, lu.U))
        pivots, inverse = (sp.diags_array(upper.diagonal() ** power) for power in (1, -1))
        right = _side_by_side(stages * model.dynamics.mass, step * self._B, *self._noise)[rows]
        forward = inverse @ _side_by_side(right, -sp.tril(lower, -1) @ pivots)
        above, w = -inverse @ sp.triu(upper, 1), self._known + np.arange(n)
        if stages == 2:
            return _trapezoid_step(forward, above, w, columns), lu.nnz
        backward = _side_by_side(above @ selection(self._known, columns).T, identity(n))
        program = _program(sp.vstack([forward, backward[::-1]]), np.concatenate([w, columns[::-1]]))
        return (program, np.zeros(0, np.uint32)), lu.nnz

    def run(self, noise: Noise, stop: Event) -> Statistics:
        job, n = self._job, self._run.model.n
        groups, keep = -(-noise.samples // GROUP), job.kept(noise)
        states = np.empty((groups, n, GROUP))
        states[...] = self._run.start[:, None]
        buffers = states, _aligned(self._known + n, GROUP)
        shape = (job.times, job.observed)
        tallies = np.zeros((*shape, 2 + (n if job.collects_states else 1)))
        paths = np.zeros((-(-keep // GROUP), *shape, GROUP))
        centre, offsets = (
            np.zeros((0, 0)) if it is None else it for it in (self._centre, job.offsets)
        )
        slots = job.mesh.slots
        for start, dW in noise.chunks(job.mesh.steps):
            # Spare lanes repeat the first path, from which deviations are counted.
            dW[-1, ..., noise.samples - (groups - 1) * GROUP :] = dW[0, ..., :1]
            forcing = dW, start, self._inputs, slots, centre, offsets
            for begin, end, program in self._calls(start, start + dW.shape[1], groups):
                if stop.is_set():
                    raise CancelledError
                model = self._products, *program, self._output, job.parts > 0
                advance(buffers, forcing, begin or -1, end, model, (tallies, paths))
        kept = paths.transpose(1, 2, 0, 3).reshape(*shape, len(paths) * GROUP)[..., :keep]
        shift, sums, squares = tallies[..., 0], tallies[..., 1], tallies[..., 2:]
        squares = squares + np.tril(squares, -1).mT if job.collects_states else squares[..., 0]
        return Statistics.from_shifted(noise.samples, shift, sums, squares, kept.copy())

    def _calls(self, start: int, stop: int, groups: int) -> Iterator[tuple[int, int, Step]]:
        """Split steps into short runs of one length, and yield each with its program."""
        steps = self._job.mesh.steps
        changes = start + 1 + np.flatnonzero(np.diff(steps[start:stop]))
        for first, last in pairwise([start, *changes.tolist(), stop]):
            program = self._programs(float(steps[first]))
            entries = len(program[0][3]) + len(self._output[3])
            count = max(1, int(_CALL_WORK / (entries * groups)))
            for begin in range(first, last, count):
                yield begin, min(begin + count, last), program


def _trapezoid_step(forward: Matrix, above: Matrix, w: Array, states: Array) -> Step:
    """Solve in the rows w. One that starts as a multiple of its own state needs no instruction."""
    forward, size = sp.csr_array(forward), forward.shape[1]
    forward.eliminate_zeros()
    own = forward[np.arange(len(w)), states]
    copies = (np.diff(forward.indptr) == 1) & (own != 0)
    sources, weights = np.arange(size), np.ones(size)
    sources[w[copies]], weights[w[copies]] = states[copies], own[copies]
    inlined = sp.csr_array((weights, (np.arange(size), sources)), shape=(size, size))
    backward = inlined[w] + above @ selection(size, w).T
    M = sp.vstack([forward[~copies] @ inlined, backward[::-1]])
    return _program(M, np.concatenate([w[~copies], w[::-1]])), states[::-1].astype(np.uint32)


def _local_order(lower: Matrix) -> Array:
    """Return an order that keeps `lower` triangular and finishes one subtree before the next.

    The rows that an instruction reads have then mostly just been written, and are still in cache.
    """
    n, below = lower.shape[0], sp.coo_array(sp.tril(lower, -1))
    parents = np.full(n, n)
    np.minimum.at(parents, below.col, below.row)
    tree = sp.csr_array((np.ones(n), (parents, np.arange(n))), shape=(n + 1, n + 1))
    order = depth_first_order(tree, n, return_predecessors=False)[:0:-1]
    places = np.argsort(order)
    return order if np.all(places[below.row] > places[below.col]) else np.arange(n)


def _side_by_side(*blocks: Matrix) -> Matrix:
    return sp.hstack([sp.csr_array(block) for block in blocks], "csr")


def _program(M: Matrix, targets: Array) -> Program:
    """Return arrays of fixed types, so that one compilation serves every model."""
    M = sp.csr_array(M, copy=True)
    M.eliminate_zeros()
    M.sort_indices()
    return (
        targets.astype(np.uint32),
        M.indptr.astype(np.uint64),
        M.indices.astype(np.uint32),
        M.data,
    )


def _output(job: Job) -> Program:
    model = job.joint.model
    is_state = job.collects_states or (model.C is None and not job.parts)
    C = sp.csr_array((0, 0)) if is_state else model.output
    return _program(C, np.arange(C.shape[0]))


def _aligned(*shape: int) -> Array:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(prod(shape) + _CACHE_LINE // 8)
    start = -raw.ctypes.data % _CACHE_LINE // 8
    return raw[start : start + prod(shape)].reshape(shape)
