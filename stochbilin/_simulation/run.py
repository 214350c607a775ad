"""A model with its initial state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._equations.matrices import Array
from .._equations.model import Model


@dataclass(frozen=True, eq=False)
class Run:
    model: Model
    start: Array

    @property
    def outputs(self) -> int:
        return self.model.D.shape[0]

    def drift(self, x: Array, u: Array) -> Array:
        """Return E⁻¹(Ax + Bu)."""
        return self.model.dynamics.solve_mass(self.model.dynamics.A @ x + self.model.B @ u)

    def at_rest(self) -> "Run":
        """Return the run without inputs, from the state zero."""
        return Run(
            replace(self.model, B=self.model.B[:, :0], D=self.model.D[:, :0]), 0 * self.start
        )


def joint_run(runs: Sequence[Run]) -> Run:
    """Return the runs as one system. Of several, the output stacks their differences."""
    first, *others = runs
    model = first.model.minus(*(run.model for run in others)) if others else first.model
    return Run(model, np.concatenate([run.start for run in runs]))
