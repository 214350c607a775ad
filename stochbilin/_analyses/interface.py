"""What reductions and bounds ask of a solver."""

from typing import Protocol

from .._equations.dense.conditioning import BalancedBasis
from .._equations.matrices import Array, Matrix
from .._equations.model import Model


class Factored(Protocol):
    """A Gramian."""

    @property
    def matrix(self) -> Array: ...

    @property
    def factor(self) -> Array:
        """Z with ZZᵀ equal to the matrix."""

    @property
    def eigenvalues(self) -> Array:
        """Those that are not zero, descending."""

    def eigenvectors(self, count: int) -> Array:
        """Return the leading ones, orthonormal."""


class Analysis:
    """What one solver knows of one model. Each Gramian is computed once."""

    def __init__(self, model: Model, tol: float | None = None) -> None:
        self.model, self.tol = model, tol

    @property
    def reachability(self) -> Factored:
        raise NotImplementedError

    @property
    def observability(self) -> Factored:
        raise NotImplementedError

    @property
    def reached_observability(self) -> Factored:
        """Q on the states that the input reaches, which exists whenever P does."""
        return self.observability

    @property
    def resolution(self) -> float:
        """Eigenvalues below this part of the largest are unknown; 0 if only rounding hides any."""
        return 0.0

    # These three concern the infinite horizon, and do not depend on the basis.
    @property
    def is_stable(self) -> bool:
        return self.conditioned()[1].is_stable

    @property
    def abscissa(self) -> float:
        return self.conditioned()[1].abscissa

    @property
    def coupling(self) -> float:
        """ρ or, if the drift is not Hurwitz, that of a part which is, and holds all it reaches."""
        return self.conditioned()[1].coupling

    @property
    def realization(self) -> Matrix:
        """An orthonormal basis of the reachable states, if they are stable."""
        raise NotImplementedError

    @property
    def coupling_bound(self) -> float:
        """ρ, or where that is out of reach, a number that is not far above it."""
        return self.coupling

    def conditioned(self) -> tuple[BalancedBasis | None, "Analysis"]:
        """Return a basis for what does not depend on the basis, and the analysis in that one."""
        return None, self

    def finish(self, dual: bool) -> None:
        """Take P or Q to the full tolerance. A reduction may have needed fewer digits."""

    def tighten(self) -> bool:
        """Solve more accurately, to resolve more eigenvalues. Return False if that is all."""
        return False
