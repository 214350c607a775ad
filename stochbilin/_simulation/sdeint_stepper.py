"""sdeint's explicit Itô integrators, path by path.

Full and reduced models are integrated as one system, so they share increments and iterated
integrals. Time is counted in steps, since sdeint compares times with an absolute tolerance.
"""

from concurrent.futures import CancelledError
from functools import reduce
from threading import Event

import numpy as np
import sdeint

from .._equations.matrices import Array, times
from .accuracy import distances
from .job import Job, Statistics
from .noise import Noise


class SdeintStepper:
    def __init__(self, job: Job) -> None:
        self._job, self._run = job, job.joint
        self._step = float(job.mesh.steps[0])

    def run(self, noise: Noise, stop: Event) -> Statistics:
        job, count = self._job, len(noise.root)
        dW = np.concatenate([chunk[0] for _, chunk in noise.chunks(job.mesh.steps)])
        dW /= self._step**0.5
        areas, keep = noise.generator(0, purpose=1), job.kept(noise)

        def of_path(path: int) -> Statistics:
            increments = dW[:, :, path] if count else np.zeros((len(dW), 1))
            extra = {}
            if job.method == "itoSRI2":
                extra["I"] = _iterated(increments, noise.root if count else np.zeros((1, 1)), areas)
            values = self._observed(self._path(increments, extra, stop))
            kept = values[:, :, None][:, :, : int(path < keep)]
            return Statistics(1, values, np.zeros_like(values), kept)

        return reduce(Statistics.merged, map(of_path, range(noise.samples)))

    def _path(self, dW: Array, extra: dict[str, Array], stop: Event) -> Array:
        job, dynamics, step = self._job, self._run.model.dynamics, self._step
        if dynamics.n == 0:
            return np.zeros((len(dW) + 1, 0))

        def drift(x: Array, t: float) -> Array:
            if stop.is_set():
                raise CancelledError
            return step * self._run.drift(x, job.inputs[round(t)])

        def diffusion(x: Array, t: float) -> Array:
            columns = self._run.diffusion(x, job.inputs[round(t)], dW.shape[1])
            return step**0.5 * dynamics.solve_mass(columns)

        grid = np.arange(len(dW) + 1.0)
        return getattr(sdeint, job.method)(drift, diffusion, self._run.start, grid, dW=dW, **extra)

    def _observed(self, states: Array) -> Array:
        job = self._job
        outputs = times(self._run.model.C, states[job.mesh.positions].T).T
        if job.offsets is not None:
            outputs = outputs + job.offsets
        return distances(outputs, job.parts) if job.parts else outputs


def _iterated(dW: Array, root: Array, rng: np.random.Generator) -> Array:
    """Return the iterated Itô integrals over unit steps, for the covariance root·rootᵀ."""
    areas = sdeint.Ikpw(dW @ np.linalg.pinv(root).T, 1.0, generator=rng)[0]
    return (dW[:, :, None] * dW[:, None, :] - root @ root.T) / 2 + root @ areas @ root.T
