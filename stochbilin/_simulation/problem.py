"""What a Monte Carlo run is asked for, and what can be known of it without sampling."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._equations.matrices import Array, selection, stacked
from .._machine import require_memory
from .._signals.mesh import Mesh
from .._signals.pieces import pieces_of
from .._signals.signal import Signal
from .accuracy import distances, peaks, relative
from .covariance import Covariance, covariance_of
from .forces import Forces
from .job import Job
from .noise import Noise
from .response import Response, response
from .run import Run, joint_run

_MEAN_TOL = 1e-7  # of the outputs of a system without noise
_TABLE = 2**22  # entries of the mean that are worked out at a time


class Problem:
    """The outputs of one run; or, of several, their distances from those of the first.

    A "spread" has a row for each time. Its columns are the standard deviations of the outputs; or
    the root mean squares of the distances, followed by the first run's total deviation.
    """

    def __init__(
        self, runs: list[Run], signal: Signal, noise: Noise, max_step: float | None, rtol: float
    ) -> None:
        self.runs, self.signal, self.noise = runs, signal, noise
        self.max_step, self.rtol = max_step, rtol
        self.parts, self.joint = len(runs) - 1, joint_run(runs)
        self.touched = self.joint.model.dynamics.touched
        self.mixed = self.joint.model.noise_mixed(noise.root)
        self.dynamics, self.forces = self.mixed.dynamics, Forces.of(self.mixed, self.touched)

    @cached_property
    def _watched(self) -> Run:
        """The joint run, with the first's own outputs after any differences."""
        if not self.parts:
            return self.joint
        first, model = self.runs[0], self.joint.model
        own = first.model.output @ selection(model.n, np.arange(first.model.n)).T
        C, D = stacked([[model.C], [own]]), stacked([[self.joint.model.D], [first.model.D]])
        return Run(replace(model, C=C, D=D), self.joint.start)

    @cached_property
    def mean(self) -> Response:
        """The exact mean of the outputs; or of the differences, and then of the first's outputs."""
        noisy, pieces = self.mixed.noisy, pieces_of(self.signal, self.max_step)
        tolerance = self.rtol / 10 if noisy or self.parts else min(self.rtol, _MEAN_TOL)
        states = self.touched if noisy else self.touched[:0]
        return response(self._watched, self.signal, pieces, states, self.mean_gap, tolerance)

    def outputs_at(self, x: Array, slot: int) -> Array:
        """Return what `mean` holds for a state at one of the result's times."""
        return self._watched.model.observed(x, self.signal.samples[:, slot])

    @property
    def offsets(self) -> Array:
        """The mean of the outputs or the differences."""
        return self.mean.outputs[:, : self.joint.outputs]

    @property
    def error_floor(self) -> Array:
        """The size at which a smaller distance is judged."""
        return 100 * distances(self.mean.rounding[None], self.parts + 1)[0, :-1]

    def mean_gap(
        self, found: Array, exact: Array, rounding: Array, spread: Array | None = None
    ) -> float:
        """Return the error of a mean on the scale of rtol. Noise adds to a distance's size."""
        errors = np.maximum(abs(found - exact) - rounding, 0)
        if not self.parts:
            return relative(errors, np.maximum(peaks(exact), rounding))
        sizes = distances(abs(exact) + rounding, self.parts + 1) if spread is None else spread
        return relative(distances(errors, self.parts + 1)[:, :-1], sizes.max(axis=0)[:-1])

    def arguments(self, when: Array) -> Array:
        """Return what the `forces` depend on, in a row for each time."""
        means = self.mean.states(when) if len(self.touched) else np.zeros((len(when), 0))
        return self.forces.arguments(means, self._noisy_inputs(when))

    def _noisy_inputs(self, when: Array) -> Array:
        return self.signal.at(when).T if self.joint.model.Nu else np.zeros((len(when), 0))

    def means(self, when: Array) -> Iterator[Array]:
        """Yield the `arguments` at each time."""
        count = max(1, _TABLE // max(len(self.touched), 1))
        for first in range(0, len(when), count):
            yield from self.arguments(when[first : first + count])

    def deviation_job(self, mesh: Mesh, keep: int) -> Job:
        """Return the job for the paths' deviations from the exact mean."""
        size, samples = len(self.touched), self.noise.samples
        require_memory(2.0 * len(mesh) * size, f"A run of {len(mesh):.3g} steps", "Raise max_step.")
        centre = np.empty((len(mesh), size))
        for row, mean in zip(centre, self.means(mesh.middles), strict=True):
            row[:] = mean[:size]
        inputs = np.ascontiguousarray(self._noisy_inputs(mesh.middles))
        runs = tuple(run.at_rest(inputs.shape[1]) for run in self.runs)
        offsets = np.ascontiguousarray(self.offsets) if self.parts else None
        return Job(runs, mesh, "auto", keep, samples, self.parts, inputs, centre, offsets)

    def covariance(self, mesh: Mesh) -> Covariance | None:
        """Return the model of the deviation, for a mesh that resolves the mean."""
        # Steps drawn evenly from the mesh stand for all, each with the weight of its length.
        chosen = np.unique(np.linspace(0, len(mesh) - 1, 200).astype(int))
        means = self.arguments(mesh.middles[chosen]) * np.sqrt(mesh.steps[chosen, None])
        model = replace(self.mixed, C=self._watched.model.C)
        found = covariance_of(
            model, self.forces, means, self.signal.duration, 1e-6 if self.parts else 1e-3
        )
        if found is None or not self.parts or len(found.C) <= (self.parts + 1) * found.dynamics.n:
            return found
        blocks = np.split(found.C, self.parts + 1)  # only the norm of each is wanted
        return replace(found, C=np.vstack([np.linalg.qr(C, mode="r") for C in blocks]))

    def spread(self, variances: Array, mean: Array) -> Array:
        if not self.parts:
            return np.sqrt(variances)
        squares = variances.reshape(len(variances), self.parts + 1, -1).sum(axis=2)
        squares[:, :-1] += distances(mean, self.parts + 1)[:, :-1] ** 2
        return np.sqrt(squares)

    def spread_gap(self, found: Array, exact: Array, resolution: float) -> float:
        """Return the error of a spread on the scale of rtol."""
        if not self.parts:
            return relative(found - exact, peaks(exact))
        sizes = exact.max(axis=0)
        return relative(found - exact, np.maximum(sizes, min(100 * resolution, 1e-4) * sizes[-1]))
