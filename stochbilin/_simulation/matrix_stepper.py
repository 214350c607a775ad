"""The implicit schemes in NumPy: one matrix product or sparse solve per step."""

from concurrent.futures import CancelledError
from functools import partial
from threading import Event
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._equations.factorization import Factorization, factorize
from .._equations.matrices import Array, Matrix, dense, nonzero_rows, stacked, times
from .job import Job, Statistics, by_step, is_sparse
from .noise import Noise
from .run import Run

_INVERTED_SIZE = 300  # up to here a dense inverse beats SuperLU's solves


class ImplicitSystem:
    """Steps x⁺ = (E − hA)⁻¹ [E, N₁, …, hB] [x; xΔW₁; …; u], without the zero columns of each N.

    Nu and G add the rows uΔWᵢ and ΔW. The trapezoid rule has E − hA/2 and E + hA/2.
    """

    def __init__(self, run: Run, trapezoid: bool) -> None:
        self.run, self.n, self.trapezoid = run, run.model.n, trapezoid
        dynamics = run.model.dynamics
        self.sparse = is_sparse(dynamics) and self.n > _INVERTED_SIZE
        self._terms: list[tuple[int, Array | slice, Array, slice]] = []
        blocks, self._height = [], self.n
        for i, N in enumerate(dynamics.N):
            if len(states := nonzero_rows(N.T)):
                rows = slice(self._height, self._height + len(states))
                chosen = slice(self.n) if len(states) == self.n else states
                self._terms.append((i, chosen, np.searchsorted(dynamics.touched, states), rows))
                blocks.append(N[:, states])
                self._height = rows.stop
        self._forced = run.model.forced
        blocks += map(run.model.source, self._forced)
        self._direct = slice(self._height, self.n + sum(M.shape[1] for M in blocks))
        self._height = self._direct.stop
        self._factors = by_step(partial(self._factor, run, blocks, self.sparse, trapezoid))

    @staticmethod
    def _factor(
        run: Run, blocks: list[Matrix], sparse: bool, trapezoid: bool, step: float
    ) -> tuple[tuple[Factorization | None, Array], int]:
        dynamics = run.model.dynamics
        drift = (step / 2 if trapezoid else step) * dynamics.A
        M, first = dynamics.mass - drift, dynamics.mass + drift if trapezoid else dynamics.mass
        right = [first, *blocks, step * run.model.B]
        if sparse:
            lu = factorize(M)
            return (lu, sp.csr_array(stacked([right]))), lu.size
        product = factorize(dense(M)).solve(np.hstack(list(map(dense, right))))
        return (None, np.ascontiguousarray(product)), product.size

    def buffers(self, paths: int) -> list[Array]:
        buffers = list(np.empty((2, self._height + self.run.model.D.shape[1], paths)))
        buffers[0][: self.n] = self.run.start[:, None]
        return buffers

    def step(
        self, buffers: list[Array], step: float, u: Array, dW: Array, centre: Array | None
    ) -> None:
        """Advance the state at the top of the first buffer."""
        current, following = buffers
        for i, states, places, rows in self._terms:
            seen = current[states] if centre is None else current[states] + centre[places, None]
            np.multiply(seen, dW[i], out=current[rows])
        if self._forced:
            parts = [np.kron(dW, u[:, None]) if name == "Nu" else dW for name in self._forced]
            np.concatenate(parts, out=current[self._direct])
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
        self._systems = [ImplicitSystem(run, job.method == "auto") for run in job.runs]
        self._centres: list[Any] = [[None] * len(job.mesh)] * len(job.runs)
        if job.centre is not None:
            ends = np.cumsum([len(run.model.dynamics.touched) for run in job.runs])
            self._centres = np.split(job.centre, ends[:-1], axis=1)

    def run(self, noise: Noise, stop: Event) -> Statistics:
        job, count = self._job, noise.samples
        # SciPy frees a sparse LU only on the thread that made it, so those are not shared.
        systems = [
            ImplicitSystem(it.run, it.trapezoid) if it.sparse else it for it in self._systems
        ]
        buffers = [system.buffers(count) for system in systems]
        size = job.observed
        shift, sums = np.zeros((2, job.times, size))
        squares = np.zeros((job.times, size, size) if job.collects_states else (job.times, size))
        paths = np.empty((job.times, size, job.kept(noise)))
        ones, steps, slots = np.ones(count), job.mesh.steps.tolist(), job.mesh.slots.tolist()

        def record(slot: int) -> None:
            values = self._observed(buffers, slot)
            paths[slot] = values[:, : paths.shape[2]]
            shift[slot] = values[:, 0]
            gaps = values - values[:, :1]
            sums[slot] = gaps @ ones
            squares[slot] = gaps @ gaps.T if job.collects_states else np.vecdot(gaps, gaps)

        record(0)
        for start, chunk in noise.chunks(job.mesh.steps):
            rows = chunk.transpose(1, 2, 0, 3)
            rows = rows.reshape(*rows.shape[:2], chunk.shape[0] * chunk.shape[3])
            for position, dW in enumerate(rows[..., :count], start):
                if stop.is_set():
                    raise CancelledError
                for system, own, centre in zip(systems, buffers, self._centres, strict=True):
                    system.step(own, steps[position], job.inputs[position], dW, centre[position])
                if slots[position + 1] >= 0:
                    record(slots[position + 1])
        return Statistics.from_shifted(count, shift, sums, squares, paths)

    def _observed(self, buffers: list[list[Array]], slot: int) -> Array:
        states = [own[0][: system.n] for system, own in zip(self._systems, buffers, strict=True)]
        job = self._job
        if job.collects_states:
            return states[0]
        full, *others = (times(run.model.C, x) for run, x in zip(job.runs, states, strict=True))
        if not job.parts:
            return full
        distances, size = [], len(full) if others else len(full) // job.parts
        for part in range(job.parts):
            rows = slice(part * size, (part + 1) * size)
            gap = full - others[part] if others else full[rows]
            if job.offsets is not None:
                gap += job.offsets[slot, rows, None]
            distances.append(np.sqrt(np.einsum("ij,ij->j", gap, gap)))
        return np.array(distances)
