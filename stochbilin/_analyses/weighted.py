"""A subspace that holds a large system's state on [0, T], whether or not the system is stable.

With a rate α above the abscissa, the Gramian weighted by exp(−αt) is the stationary one of the
drift A − ½αE. The low-rank solver finds it, and it is at least exp(−αT) times that on [0, T].
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from .._equations.dense.integral import LARGEST_GROWTH, overflow_error
from .._equations.lowrank.lyapunov import IndefiniteError
from .._equations.matrices import Array, Matrix, dense, symmetrized, times
from .._equations.model import Dynamics, Model
from .._equations.units import balancing_scale
from .._errors import ConvergenceError, NotLowRankError, NotStableError
from .dense import DenseAnalysis
from .lowrank import LowRankAnalysis, Settings

_FIRST_RESIDUAL = 1e-6
_MARGIN = 2.0  # α exceeds the abscissa by about this much over T, if it is positive


@dataclass(frozen=True, eq=False)
class Subspace:
    """The model of x̃ in x ≈ Vx̃, which comes from testing the equations with `test`."""

    V: Array
    test: Array
    model: Model  # without mass matrix and output
    residual: float  # relative: that of the weighted Gramian, or the part of it that is left out

    def coordinates(self, E: Matrix | None, X: Matrix) -> Array:
        return self.test.T @ dense(times(E, X))


class Weighted:
    """The weighted Gramian of a model, and the subspaces that it gives."""

    def __init__(self, model: Model, duration: float, proven: bool = True) -> None:
        self.model, self._proven = model, proven
        dynamics, margin = model.dynamics, _MARGIN / duration
        symmetric = dynamics.symmetric
        self.units = dynamics.mass.diagonal() ** -0.5 if symmetric else balancing_scale(dynamics)
        rate = margin
        while not self._adopt(rate):
            if rate * duration > LARGEST_GROWTH:
                raise overflow_error(rate, duration)
            rate *= 4
        # The weight must not hide the end of the run, nor leave the equation all but singular.
        small = self.subspace().model
        if rate > margin or not _is_stable(small, margin / 2):
            growth = max(DenseAnalysis(small).abscissa, 0.0)
            while abs(growth + margin - self.rate) > margin / 2 and not self._adopt(
                growth + margin
            ):
                margin *= 2
                if growth + margin > self.rate:
                    break

    def _adopt(self, rate: float) -> bool:
        """Go on with this rate, if the weighted Gramian exists."""
        analysis = LowRankAnalysis(
            shifted(self.model, rate), None, Settings(_FIRST_RESIDUAL, self._proven)
        )
        try:
            _ = analysis.reachability
        except (NotStableError, IndefiniteError):
            return False
        except ConvergenceError as error:
            raise NotLowRankError(
                "The low-rank solver found no small subspace that holds the state of this system "
                "for so long. Try a shorter time."
            ) from error
        self.rate, self.analysis = rate, analysis
        return True

    def subspaces(self) -> Iterator[Subspace]:
        """Yield the present subspace, and better ones until rounding or the basis allows none."""
        yield self.subspace()
        while self.analysis.tighten():
            yield self.subspace()

    def subspace(self) -> Subspace:
        """Project onto the Gramian's range, which keeps the weighted system stable.

        Directions that the solver has not resolved still help, unless they spoil that.
        """
        Z = self.analysis.reachability.factor / self.units[:, None]
        U, sizes, _ = la.svd(Z, full_matrices=False, overwrite_a=True)
        shares, residual = (sizes / sizes.max(initial=0)) ** 2, self.analysis.resolution / 10
        least = residual / 1000
        while True:
            found = self._projected(U[:, shares > least], max(residual, least))
            if _is_stable(found.model, self.rate):
                return found
            least *= 10

    def _projected(self, U: Array, residual: float) -> Subspace:
        dynamics, units = self.model.dynamics, self.units[:, None]
        V = units * U
        if not dynamics.symmetric:
            test = dynamics.solve_mass(U / units, transposed=True)
        elif dynamics.E is None:
            test = V
        else:  # a basis that is orthonormal in the inner product of E keeps the symmetry
            test = V = V @ np.linalg.inv(np.linalg.cholesky(V.T @ (dynamics.E @ V))).T
        A, *N = (test.T @ (M @ V) for M in (dynamics.A, *dynamics.N))
        small = Dynamics(symmetrized(A) if dynamics.symmetric else A, tuple(N))
        return Subspace(V, test, Model(small, test.T @ dense(self.model.B)), residual)


def shifted(model: Model, rate: float) -> Model:
    return replace(model, dynamics=model.dynamics.shifted(rate))


def _is_stable(model: Model, rate: float) -> bool:
    return DenseAnalysis(shifted(model, rate)).is_stable
