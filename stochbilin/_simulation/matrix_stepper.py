"""The drift-implicit Euler scheme in NumPy: one matrix product or sparse solve per step."""

from concurrent.futures import CancelledError
from functools import partial
from threading import Event

import numpy as np
import scipy.sparse as sp

from .._equations.factorization import LU
from .._equations.matrices import Array, Matrix, dense, nonzero_rows, stacked, times
from .implicit import StepCache
from .job import Job, is_sparse
from .noise import Noise
from .run import Run
from .statistics import Statistics

_INVERTED_SIZE = 300  # up to here a dense inverse beats SuperLU's solves


class _System:
    """Steps x⁺ = (E − hA)⁻¹ [E, N₁, …, hB] [x; xΔW₁; …; u], without the zero columns of each N."""

    def __init__(self, run: Run) -> None:
        self.run, self.n = run, run.model.n
        dynamics = run.model.dynamics
        self.sparse = is_sparse(dynamics) and self.n > _INVERTED_SIZE
        self._terms: list[tuple[int, Array | slice, slice]] = []
        blocks, self._height = [dynamics.mass], self.n
        for i, N in enumerate(dynamics.N):
            if len(states := nonzero_rows(N.T)):
                rows = slice(self._height, self._height + len(states))
                self._terms.append((i, slice(self.n) if len(states) == self.n else states, rows))
                blocks.append(N[:, states])
                self._height = rows.stop
        self._factors = StepCache(partial(self._factor, run, blocks, self.sparse))

    @staticmethod
    def _factor(
        run: Run, blocks: list[Matrix], sparse: bool, step: float
    ) -> tuple[tuple[LU | None, Array], int]:
        dynamics = run.model.dynamics
        M, right = dynamics.mass - step * dynamics.A, [*blocks, step * run.model.B]
        if sparse:
            lu = LU(M)
            return (lu, sp.csr_array(stacked([right]))), lu.size
        product = np.ascontiguousarray(LU(dense(M)).solve(np.hstack(list(map(dense, right)))))
        return (None, product), product.size

    def buffers(self, paths: int) -> list[Array]:
        buffers = list(np.empty((2, self._height + self.run.D.shape[1], paths)))
        buffers[0][: self.n] = self.run.start[:, None]
        return buffers

    def step(self, buffers: list[Array], step: float, u: Array, dW: Array) -> None:
        """Advance the state at the top of the first buffer."""
        current, following = buffers
        for i, states, rows in self._terms:
            np.multiply(current[states], dW[i], out=current[rows])
        current[self._height :] = u[:, None]
        lu, product = self._factors(step)
        if lu is None:
            np.matmul(product, current, out=following[: self.n])
        else:
            following[: self.n] = lu.solve(product @ current)
        buffers.reverse()


class MatrixStepper:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._systems = [_System(run) for run in job.runs]
        first, *others = job.runs
        self._feedthrough = [first.D - run.D for run in others]

    def run(self, noise: Noise, stop: Event) -> Statistics:
        job, count = self._job, noise.samples
        # SciPy frees a sparse LU only on the thread that made it, so those are not shared.
        systems = [_System(it.run) if it.sparse else it for it in self._systems]
        buffers = [system.buffers(count) for system in systems]
        size = job.observed
        shift, sums = np.zeros((2, job.times, size))
        squares = np.zeros((job.times, size, size) if job.collects_states else (job.times, size))
        paths = np.empty((job.times, size, job.kept(noise)))
        ones = np.ones(count)

        def record(position: int) -> None:
            slot, values = job.slots[position], self._observed(buffers, job.inputs[position])
            paths[slot] = values[:, : paths.shape[2]]
            shift[slot] = values[:, 0]
            gaps = values - values[:, :1]
            sums[slot] = gaps @ ones
            squares[slot] = gaps @ gaps.T if job.collects_states else np.vecdot(gaps, gaps)

        record(0)
        for start, chunk in noise.chunks(job.steps):
            by_step = chunk.transpose(1, 2, 0, 3)
            by_step = by_step.reshape(*by_step.shape[:2], chunk.shape[0] * chunk.shape[3])
            for position, dW in enumerate(by_step[..., :count], start):
                if stop.is_set():
                    raise CancelledError
                for system, own in zip(systems, buffers, strict=True):
                    system.step(own, job.steps[position], job.inputs[position], dW)
                if job.slots[position + 1] >= 0:
                    record(position + 1)
        return Statistics.from_shifted(count, shift, sums, squares, paths)

    def _observed(self, buffers: list[list[Array]], u: Array) -> Array:
        states = [own[0][: system.n] for system, own in zip(self._systems, buffers, strict=True)]
        if self._job.collects_states:
            return states[0]
        runs = self._job.runs
        full, *others = (times(run.model.C, x) for run, x in zip(runs, states, strict=True))
        if not others:
            return full
        distances = []
        for y, D in zip(others, self._feedthrough, strict=True):
            gap = full - y
            if (offset := D @ u).any():
                gap += offset[:, None]
            distances.append(np.sqrt(np.einsum("ij,ij->j", gap, gap)))
        return np.array(distances)
