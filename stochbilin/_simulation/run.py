"""One system as a simulation sees it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._equations.dynamics import Model
from .._equations.matrices import Array, Matrix, stacked, times


@dataclass(frozen=True, eq=False)
class Run:
    model: Model
    D: Matrix
    start: Array

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave behind the cached factors of E, which cannot be pickled."""
        return Run, (replace(self.model, dynamics=replace(self.model.dynamics)), self.D, self.start)

    def output(self, states: Array, inputs: Array) -> Array:
        """Return y for states and inputs in columns."""
        return times(self.model.C, states) + self.D @ inputs

    def at_rest(self) -> "Run":
        """Return the run without inputs, from the state zero."""
        return Run(replace(self.model, B=self.model.B[:, :0]), self.D[:, :0], 0 * self.start)

    def without_noise(self) -> "Run":
        return replace(self, model=replace(self.model, dynamics=replace(self.model.dynamics, N=())))


def joint_run(runs: Sequence[Run]) -> Run:
    """Return the runs as one system. Of several, the output stacks their differences."""
    first, *others = runs
    if not others:
        return first
    dynamics = first.model.dynamics.beside(*(run.model.dynamics for run in others))
    C: list[list[Matrix]] = [
        [first.model.output, *(-run.model.output if run is it else None for it in others)]
        for run in others
    ]
    model = Model(dynamics, stacked([[run.model.B] for run in runs]), stacked(C))
    D = stacked([[first.D - run.D] for run in others])
    return Run(model, D, np.concatenate([run.start for run in runs]))
