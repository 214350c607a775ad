"""The effect of halving the steps, from a few paths that take both meshes under one noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._equations.matrices import Array
from .._machine import require_memory
from .._signals.mesh import Mesh
from .accuracy import peaks, relative
from .job import Job
from .noise import GROUP, Noise
from .problem import Problem
from .workers import execute

_WINDOWS = 8  # of time; averaging over each takes out much of the chance
_FEW_OUTPUTS = 256  # more are judged by their norm
_MOST_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class _Summed(Noise):
    """The increments on the mesh `fine`, added up over the steps of a coarser one."""

    fine: Mesh | None = None
    ends: Array | None = None  # the last fine step of each

    def chunks(self, steps: Array) -> Iterator[tuple[int, Array]]:
        assert self.fine is not None and self.ends is not None
        rest: Array | float = 0.0
        for start, dW in super().chunks(self.fine.steps):
            first, last = np.searchsorted(self.ends, [start, start + dW.shape[1]])
            walk = rest + np.cumsum(dW, axis=1)
            reached = walk[:, self.ends[first:last] - start]
            rest = walk[:, -1:] - (reached[:, -1:] if last > first else 0)
            if last > first:
                yield int(first), np.ascontiguousarray(np.diff(reached, axis=1, prepend=0))


def pilot_gap(problem: Problem, mesh: Mesh, alone: bool) -> float:
    """Return the change in the result, on the scale of rtol, that chance cannot explain.

    Chance hides much where single paths change a lot. So, if the pilot is `alone` in judging,
    the square of their change counts too, which is of the order of the change in the moments.
    """
    fine, outputs = mesh.halved(), problem.joint.outputs
    parts = problem.parts or (outputs if 0 < outputs <= _FEW_OUTPUTS else 1)
    wanted = min(problem.noise.samples // 8, 4096, _MOST_VALUES // (parts * len(mesh.positions)))
    samples = GROUP * max(1, wanted // GROUP)
    noise = replace(problem.noise, samples=samples)
    ends = np.cumsum(1 + mesh.divisible) - 1

    def paths(mesh: Mesh, noise: Noise) -> Array:
        job = deviation_job(problem, mesh, keep=samples)
        job = replace(job, parts=parts, samples=samples)
        return execute(job, noise, None, None, "Checking the steps").paths

    found, better = paths(mesh, _Summed(**vars(noise), fine=fine, ends=ends)), paths(fine, noise)
    if problem.parts:
        changes = found - better
        sizes = np.maximum(better.mean(axis=2).max(axis=0), problem.error_floor)
    else:  # a standard deviation changes by half as much as its square
        changes = (found**2 - better**2) / 2
        sizes = peaks(np.sqrt((better**2).mean(axis=2))) ** 2
    windows = np.array_split(changes[1:], min(_WINDOWS, len(changes) - 1))
    changes = np.array([window.mean(axis=0) for window in windows])
    scatter = changes.std(axis=2, ddof=1)
    chance = (
        np.sqrt(2 * np.log(60 * scatter.size) / samples) * scatter
    )  # 3.5 standard errors or more
    certain = np.maximum(abs(changes.mean(axis=2)) - chance, 0)
    return max(relative(certain, sizes), alone * (relative(scatter, sizes) / 2) ** 2)


def deviation_job(problem: Problem, mesh: Mesh, keep: int) -> Job:
    """Return the job for the paths' deviations from the exact mean."""
    size = len(problem.touched)
    require_memory(2.0 * len(mesh) * size, f"A run of {len(mesh):.3g} steps", "Raise max_step.")
    centre = np.fromiter(problem.means(mesh.middles), (float, (size,)), len(mesh))
    runs = tuple(run.at_rest() for run in problem.runs)
    offsets = np.ascontiguousarray(problem.offsets) if problem.parts else None
    inputs = np.zeros((len(mesh) + 1, 0))
    samples = problem.noise.samples
    return Job(runs, mesh, "auto", keep, samples, problem.parts, inputs, centre, offsets)
