"""The choice of steps for the trapezoid rule on a path's deviation from the exact mean.

The first mesh resolves the mean where it drives the noise. Steps are then halved until the spread
of the result agrees with that of half the steps, and with a method that does not slow fast modes
down. Where that does not settle it, a pilot of a few paths takes both meshes under one noise.
Nothing here depends on the workers.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from .._equations.matrices import Array, nonzero_rows
from .._equations.units import balancing_scale
from .._errors import ConvergenceError
from .._machine import progress_bar
from .._signals.mesh import Mesh, step_counts
from .accuracy import OVERFLOW, peaks, relative
from .covariance import DOUBTFUL, Covariance
from .noise import GROUP, Noise
from .problem import Problem
from .workers import execute

MOST_STEPS, MOST_WORK = 10**5, 10**8  # the second is steps × states
_LEAST_STEPS = 16  # two coarser meshes can agree by chance
_JUDGED_STEPS = 2048
_EXTRAPOLATION = 3  # the error over the change from halving: 2 for the order 1, 3.4 for ½
_UNRESOLVED = 8  # a mode's rate times the step, beyond which halving may not reveal it
_IRREGULAR = (3 - 5**0.5) / 2  # a point in a step that no period divides
_WINDOWS = 8  # of time, for the pilot; averaging over each takes out much of the chance
_FEW_OUTPUTS = 256  # the pilot judges more by their norm
_MOST_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Choice:
    mesh: Mesh
    error: float
    covariance: Covariance | None = None
    spread: Array | None = None  # exact but for `error`


@np.errstate(over="ignore", invalid="ignore")
def choose_steps(problem: Problem, rtol: float, pilot: bool = True) -> Choice:
    """Return a mesh with an error of at most `rtol`, or the finest that the limit allows."""
    signal = problem.signal
    longest = min(problem.max_step or np.inf, signal.duration / _LEAST_STEPS)
    asked = step_counts(signal.time, longest).sum()
    limit = max(8 * int(asked), min(MOST_STEPS, MOST_WORK // problem.dynamics.n))
    # Very short steps that max_step asks for are taken, but judged by longer ones.
    mesh = Mesh.of(signal.time, longest * 2 ** max(0, int(np.log2(asked / _JUDGED_STEPS))))
    mesh = _resolving(problem, mesh, min(2 * rtol, 0.05), limit)
    covariance = problem.covariance(mesh)
    choice = Choice(mesh, 0.0)
    if covariance is not None:
        choice = _Refinement(problem, covariance, rtol, limit).choice(mesh)
    while (long := (choice.mesh.steps > (1 + 1e-9) * longest) & choice.mesh.divisible).any():
        choice = replace(
            choice, mesh=choice.mesh.halved(long), error=choice.error / (1 + long.all())
        )
    # Second moments do not settle a mean distance, nor does a poor reduced model settle them.
    resolution = covariance.resolution if covariance else np.inf
    if pilot and (problem.parts or resolution > DOUBTFUL):
        mesh = choice.mesh
        alone = resolution > 0.1
        while (error := 2 * _pilot_gap(problem, mesh, alone)) > rtol and 2 * len(mesh) <= limit:
            mesh = mesh.halved()
        error = max(error, choice.error * len(choice.mesh) / len(mesh))
        choice = replace(choice, mesh=mesh, error=error)
    return choice


def _resolving(problem: Problem, mesh: Mesh, tolerance: float, limit: int) -> Mesh:
    """Halve steps until each force is nearly a line, for its size there or its root mean square."""
    if not problem.forces.varying:
        return mesh
    scale = balancing_scale(problem.dynamics)
    weights = sp.vstack([sp.csr_array(M) / scale[:, None] for M in problem.forces.varying])
    weights = sp.csr_array(weights)[nonzero_rows(weights)]
    knots, (sizes, highest) = problem.mean.knots, np.zeros((2, weights.shape[0]))
    new, batch = np.ones(len(mesh), bool), max(1, 2**22 // max(weights.shape))

    def sources(when: Array) -> Array:
        return (weights @ problem.arguments(when).T).T

    while new.any():
        # Knots crowd round the input's jumps, so they find the response to a short pulse.
        inner = knots[new[mesh.containing(knots)] & ~np.isin(knots, mesh.nodes)]
        probes = np.concatenate([(mesh.nodes[:-1] + _IRREGULAR * mesh.steps)[new], inner])
        steps, misfits = mesh.containing(probes), []
        for first in range(0, len(probes), batch):
            when, k = probes[first : first + batch], steps[first : first + batch]
            left, found, right = sources(mesh.nodes[k]), sources(when), sources(mesh.nodes[k + 1])
            here = np.maximum(np.maximum(abs(left), abs(right)), abs(found))
            shares = mesh.steps[k] / np.bincount(steps)[k] / problem.signal.duration
            sizes = np.fmax(sizes, peaks(np.sqrt(shares @ found**2)[None]))
            highest = np.fmax(highest, peaks(here))  # a transient that no probe has met yet
            here = np.maximum(here, np.maximum(sizes, 1e-4 * highest))
            line = left + ((when - mesh.nodes[k]) / mesh.steps[k])[:, None] * (right - left)
            misfits.append((abs(found - line) > tolerance * here).any(axis=1))
        rough = np.isin(np.arange(len(mesh)), steps[np.concatenate(misfits)]) & mesh.divisible
        if len(mesh) + rough.sum() > limit:
            break
        mesh, new = mesh.halved(rough), np.repeat(rough, 1 + rough)
    return mesh


class _Refinement:
    def __init__(self, problem: Problem, covariance: Covariance, rtol: float, limit: int) -> None:
        self._problem, self._covariance, self._rtol, self._limit = problem, covariance, rtol, limit
        self._fastest = abs(covariance.rates).max()

    def _spread(self, mesh: Mesh, unwarped: bool = False) -> Array:
        problem, covariance = self._problem, self._covariance
        means = problem.means(mesh.middles)
        if unwarped:
            variances = covariance.unwarped_variances(mesh, means)
        else:
            variances = covariance.variances("auto", mesh, means)
        return problem.spread(variances, problem.mean.outputs)

    def _gap(self, found: Array, exact: Array) -> float:
        return self._problem.spread_gap(found, exact, self._covariance.resolution)

    def choice(self, mesh: Mesh) -> Choice:
        growth = self._covariance.rates.real.max()  # the rule has a pole where h·growth is 2
        while growth * mesh.steps.max() > 1 and len(mesh) <= self._limit:
            mesh = mesh.halved(growth * mesh.steps > 1)
        mesh, spread = self._tapered_if_better(mesh)
        previous, coarser = np.inf, None
        with progress_bar(None, desc="Choosing the steps", unit=" steps") as bar:
            while True:
                finer = mesh.halved()
                better = self._spread(finer)
                if not np.isfinite(better).all():
                    raise ConvergenceError(OVERFLOW)
                error = _EXTRAPOLATION * self._gap(spread, better)
                last = not len(mesh) < len(finer) <= self._limit
                if error <= self._rtol or last:
                    error = max(error, self._hidden_error(mesh, coarser, spread, better))
                if error <= self._rtol or last:
                    return Choice(mesh, error, self._covariance, better)
                # Short steps are left alone for as long as halving the long ones pays.
                long = mesh.steps > mesh.steps.max() / 3
                if error < 0.9 * previous and long.mean() < 0.7:
                    mesh, coarser = mesh.halved(long), None
                    spread = self._spread(mesh)
                else:
                    mesh, coarser, spread = finer, spread, better
                previous = error
                bar.update(len(mesh) - bar.n)

    def _hidden_error(
        self, mesh: Mesh, coarser: Array | None, spread: Array, better: Array
    ) -> float:
        """Return the error where one halving shows none.

        Its terms in h and h² may cancel, which a third mesh reveals. And a fast mode may be frozen
        on all meshes.
        """
        first, second = spread, better
        if coarser is None:
            coarser, first, second = spread, better, self._spread(mesh.halved().halved())
        error = self._gap(spread, (coarser - 6 * first + 8 * second) / 3)
        if self._fastest * mesh.steps.max() > _UNRESOLVED:
            return max(error, self._gap(spread, self._spread(mesh, unwarped=True)))
        return error

    def _tapered_if_better(self, mesh: Mesh) -> tuple[Mesh, Array]:
        """Try steps that shrink towards each time of the result.

        In long steps a stiff mode's variance hardly moves. A run of ever shorter ones contains the
        step that suits each mode, as the poles of the ADI iteration do.
        """
        spread, tapered = self._spread(mesh), mesh
        if self._fastest * mesh.steps.max() < _UNRESOLVED**2:
            return mesh, spread
        while len(tapered) <= self._limit:
            chosen = (tapered.slots[1:] >= 0) & (self._fastest * tapered.steps > 2)
            if not (chosen & tapered.divisible).any():
                exact, other = self._spread(mesh, unwarped=True), self._spread(tapered)
                if self._gap(spread, exact) > max(self._rtol, 4 * self._gap(other, exact)):
                    return tapered, other
                break
            tapered = tapered.halved(chosen)
        return mesh, spread


@dataclass(frozen=True, eq=False, kw_only=True)
class _Summed(Noise):
    """The increments on the mesh `fine`, added up over the steps of a coarser one."""

    fine: Mesh
    ends: Array  # the last fine step of each

    def chunks(self, steps: Array) -> Iterator[tuple[int, Array]]:
        rest: Array | float = 0.0
        for start, dW in super().chunks(self.fine.steps):
            first, last = np.searchsorted(self.ends, [start, start + dW.shape[1]])
            walk = rest + np.cumsum(dW, axis=1)
            reached = walk[:, self.ends[first:last] - start]
            rest = walk[:, -1:] - (reached[:, -1:] if last > first else 0)
            if last > first:
                yield int(first), np.ascontiguousarray(np.diff(reached, axis=1, prepend=0))


def _pilot_gap(problem: Problem, mesh: Mesh, alone: bool) -> float:
    """Return the effect of halving the steps, on the scale of rtol, that chance cannot explain.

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
        job = replace(problem.deviation_job(mesh, keep=samples), parts=parts, samples=samples)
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
    chance = np.sqrt(2 * np.log(60 * scatter.size) / samples) * scatter  # ≥ 3.5 standard errors
    certain = np.maximum(abs(changes.mean(axis=2)) - chance, 0)
    return max(relative(certain, sizes), alone * (relative(scatter, sizes) / 2) ** 2)
