"""What reductions and bounds ask of a solver."""

from abc import ABC, abstractmethod
from typing import Protocol

from .._equations.dense.conditioning import BalancedBasis
from .._equations.dynamics import Model
from .._equations.matrices import Array, Matrix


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


class Analysis(ABC):
    """The Gramians of one model under one choice of solver, each computed at most once."""

    def __init__(self, model: Model, tol: float | None) -> None:
        self.model = model
        self.tol = tol

    def conditioned(self) -> tuple[BalancedBasis | None, "Analysis"]:
        """Return a basis for what does not depend on the basis, and the analysis in that one."""
        return None, self

    @abstractmethod
    def reachability(self) -> Factored:
        """Return P."""

    @abstractmethod
    def observability(self) -> Factored:
        """Return Q."""

    def reached_observability(self) -> Factored:
        """Return Q on the states that the input reaches, which exists whenever P does."""
        return self.observability()

    @property
    def resolution(self) -> float:
        """Eigenvalues below this part of the largest are unknown; 0 if only rounding hides any."""
        return 0.0

    def tighten(self) -> bool:
        """Solve more accurately, to resolve more eigenvalues. Return False if that is all."""
        return False

    @abstractmethod
    def error_factor(self, C: Matrix | None, rom: Model, V: Array | None) -> float:
        """Return an upper bound on ℰ, between the output C x and the output of `rom`.

        C = None is the state. Any V with x ≈ V x̂ gives the same ℰ; a good one avoids cancellation.
        """


class StationaryAnalysis(Analysis):
    """An analysis on the infinite horizon, where stability matters."""

    @abstractmethod
    def is_stable(self) -> bool: ...

    @abstractmethod
    def abscissa(self) -> float: ...

    @abstractmethod
    def coupling(self) -> float:
        """Return ρ. Raises `NotStableError` unless the drift is Hurwitz."""

    def coupling_bound(self) -> float:
        """Return ρ, or where that is out of reach, a number that is not far above it."""
        return self.coupling()

    @abstractmethod
    def realization(self) -> Matrix:
        """Return an orthonormal basis of the reachable states, if they are stable."""
