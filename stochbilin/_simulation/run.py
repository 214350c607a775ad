"""A model with its initial state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._equations.matrices import Array, dense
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

    def diffusion(self, x: Array, u: Array, count: int) -> Array:
        """Return Nᵢx + Nuᵢu + Gᵢ in a column for each of `count` noises."""
        model = self.model
        columns = np.zeros((model.n, count))
        if model.G is not None:
            columns += dense(model.G[:, :count])
        for terms, vector in ((model.dynamics.N, x), (model.Nu, u)):
            for i, M in enumerate(terms[:count]):  # any further ones, of a reduced model, are zero
                columns[:, i] += M @ vector
        return columns

    def at_rest(self, inputs: int) -> "Run":
        """Return the run from the state zero, in which the first `inputs` act only through Nu."""
        model = self.model.with_inputs(lambda B: B[:, :inputs])
        return Run(replace(model, B=0 * model.B, D=0 * model.D[:, :inputs]), 0 * self.start)


def joint_run(runs: Sequence[Run]) -> Run:
    """Return the runs as one system. Of several, the output stacks their differences."""
    first, *others = runs
    model = first.model.minus(*(run.model for run in others)) if others else first.model
    return Run(model, np.concatenate([run.start for run in runs]))
