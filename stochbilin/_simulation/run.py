"""One system as a simulation sees it."""

from dataclasses import dataclass, replace
from typing import Any

from .._equations.dynamics import Model
from .._equations.matrices import Array, Matrix, times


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
