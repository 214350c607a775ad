"""One system as a simulation sees it."""

from dataclasses import dataclass

from .._equations.dynamics import Model
from .._equations.matrices import Array, Matrix, times


@dataclass(frozen=True, eq=False)
class Run:
    model: Model
    D: Matrix
    start: Array

    def output(self, states: Array, inputs: Array) -> Array:
        """Return y for states and inputs in columns."""
        return times(self.model.C, states) + self.D @ inputs
