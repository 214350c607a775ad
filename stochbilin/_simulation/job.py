"""A Monte Carlo run as plain data, which can be sent to a worker."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._equations.dynamics import Dynamics, Model
from .._equations.matrices import EPS, Array, Matrix, stacked
from .._errors import InputError
from .._machine import cores, require_memory
from .noise import GROUP, Noise, wiener
from .run import Run
from .signals import Signal, refined, step_counts

METHODS = ("implicit-euler", "itoEuler", "itoSRI2")
_SPARSE_SIZE = 40  # smaller systems count as dense, and their products do not need BLAS
_SPARSE_FILL = 0.1
_COMPILED_WORK = 2e7  # states × steps × paths: less is done before the compiler has loaded
_BLOCK_WORK = 2**26  # the same, for one block
_BLOCK_FLOATS = 2**22
_LARGEST_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Job:
    """With one run it asks for the outputs; with more, for their distances from the first's."""

    runs: tuple[Run, ...]
    steps: Array  # their lengths
    inputs: Array  # a row for the start of each step, and one for the end
    slots: Array  # for the same times: the position in the result, or −1
    method: str
    keep: int
    samples: int

    @classmethod
    def checked(
        cls, runs: list[Run], signal: Signal, noise: Noise, method: Any, max_step: Any, keep: Any
    ) -> Self:
        method = _checks.choice("method", method, METHODS)
        max_step = _checks.optional_positive("max_step", max_step)
        keep = min(_checks.integer("keep", keep, 0), noise.samples if len(runs) == 1 else 0)
        count = step_counts(signal.time, max_step).sum()
        per_step = 6 + 3 * signal.count
        if method != METHODS[0]:  # sdeint keeps each step of a path
            per_step += sum(run.model.n for run in runs) + 2 * GROUP * len(noise.root) ** 2
        require_memory(count * per_step, f"A run of {count:.3g} steps", "Raise max_step.")
        size = len(signal.time) * (runs[0].D.shape[0] if len(runs) == 1 else len(runs))
        advice = "Pass fewer timepts, and max_step for accuracy; or give the system fewer outputs."
        copies = 4.0 + 6 * cores()  # each thread has a block at work and one that waits
        require_memory(copies * size, "The mean and standard deviation", advice)
        require_memory((copies + 2 * keep) * size, f"Keeping {keep} paths", "Lower keep.")

        grid, positions = refined(signal.time, max_step)
        steps = _equalized(np.diff(grid), abs(grid).max())
        slots = np.full(len(grid), -1)
        slots[positions] = np.arange(len(positions))
        if noise.increments is not None:
            shape = (noise.samples, len(steps), len(noise.root))
            _checks.require_shape(
                "increments", noise.increments, shape, "(samples, steps, nnoises)"
            )
        if method != METHODS[0] and np.ptp(steps):
            raise InputError(
                f"method={method!r} needs equal steps, but timepts gives steps from "
                f"{steps.min():g} to {steps.max():g}. The default method takes any."
            )
        if method == "itoSRI2" and noise.sampler is not wiener:
            raise InputError(
                "method='itoSRI2' uses iterated integrals of a Wiener process, so it takes no "
                "other noise. Use the default method or 'itoEuler'."
            )
        inputs = signal.samples if len(grid) == len(signal.time) else signal.at(grid)
        return cls(tuple(runs), steps, inputs.T.copy(), slots, method, keep, noise.samples)

    @property
    def compares(self) -> bool:
        return len(self.runs) > 1

    @property
    def times(self) -> int:
        return int(self.slots[-1]) + 1

    @property
    def states(self) -> int:
        return sum(run.model.n for run in self.runs)

    @cached_property
    def collects_states(self) -> bool:
        """Whether to collect the state's covariance, as it is cheaper than all the variances."""
        model = self.runs[0].model
        if self.compares or self.method != METHODS[0] or self.times * model.n**2 > _BLOCK_FLOATS:
            return False
        return not sp.issparse(model.output) and model.output.shape[0] > model.n > 1

    @property
    def observed(self) -> int:
        """The number of quantities that the statistics are about."""
        first = self.runs[0]
        return len(self.runs) - 1 or (first.model.n if self.collects_states else first.D.shape[0])

    @cached_property
    def compiled(self) -> bool:
        """Whether to use the compiled kernel. Only the request decides, never the machine."""
        dynamics = self.runs[0].model.dynamics
        work = float(self.states) * len(self.steps) * self.samples
        if self.method != METHODS[0] or dynamics.n == 0:
            return False
        if is_sparse(dynamics):
            return work >= _COMPILED_WORK
        return dynamics.n < _SPARSE_SIZE and work >= 5 * _COMPILED_WORK

    @property
    def block(self) -> int:
        """The number of paths that one task takes."""
        if self.method != METHODS[0]:
            return GROUP
        width = max(self.states, self.runs[0].D.shape[0] * self.compares, 1)
        paths = min(_BLOCK_FLOATS // width, _LARGEST_BLOCK, max(self.samples // 4, 4 * GROUP))
        if self.compiled:
            paths = min(paths, _BLOCK_WORK // (width * len(self.steps)), self.samples // 4)
        return GROUP * max(1, paths // GROUP)

    def kept(self, noise: Noise) -> int:
        """Return how many of these paths are to be returned whole."""
        return int(np.clip(self.keep - noise.first, 0, noise.samples))

    @cached_property
    def joint(self) -> Run:
        """All runs as one system. Its output stacks the differences, if the job compares."""
        first, *others = self.runs
        if not others:
            return first
        dynamics = first.model.dynamics.beside(*(run.model.dynamics for run in others))
        C: list[list[Matrix]] = [
            [first.model.output, *(-run.model.output if run is it else None for it in others)]
            for run in others
        ]
        model = Model(dynamics, stacked([[run.model.B] for run in self.runs]), stacked(C))
        D = stacked([[first.D - run.D] for run in others])
        return Run(model, D, np.concatenate([run.start for run in self.runs]))


def is_sparse(dynamics: Dynamics) -> bool:
    """Tell whether sparse factors are likely to beat a dense inverse."""
    matrices = (dynamics.A, dynamics.mass)
    filled = _SPARSE_FILL * dynamics.n**2
    return dynamics.n >= _SPARSE_SIZE and all(sp.issparse(M) and M.nnz < filled for M in matrices)


def _equalized(steps: Array, latest: float) -> Array:
    """Give one length to steps that differ only by the rounding of the times."""
    order = np.argsort(steps)
    jumps = np.diff(steps[order]) > np.minimum(4 * EPS * latest, 1e-6 * steps[order][:-1])
    kinds = np.empty(len(steps), int)
    kinds[order] = np.concatenate([[0], np.cumsum(jumps)])
    return (np.bincount(kinds, steps) / np.bincount(kinds))[kinds]
