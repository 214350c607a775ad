"""Gramians of a large system on a finite horizon, from its projections onto `weighted` subspaces.

The subspace grows until the Gramian no longer changes. That estimates its error, and is no proof.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._equations.matrices import Array, norm, sandwich, times
from .._equations.model import Model
from .._errors import ConvergenceError, NotLowRankError
from .dense import DenseAnalysis
from .horizon import HORIZON_LIMIT, HorizonAnalysis
from .interface import Analysis
from .lowrank import SOURCE_LIMIT
from .weighted import Weighted

_DEFAULT_TOL = 1e-5  # for the change in the Gramian; the error is mostly a hundredth of that


@dataclass(frozen=True, eq=False)
class FactoredGramian:
    factor: Array

    @property
    def matrix(self) -> Array:
        return self.factor @ self.factor.T

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return la.svd(self.factor, full_matrices=False, lapack_driver="gesvd")[:2]

    @property
    def eigenvalues(self) -> Array:
        return self._spectrum[1] ** 2

    def eigenvectors(self, count: int) -> Array:
        return self._spectrum[0][:, :count].copy()


class Projected:
    """The reachability Gramian of a model on [0, T]."""

    def __init__(self, model: Model, horizon: float, tol: float | None, proven: bool) -> None:
        self.weighted, self._horizon = Weighted(model, horizon, proven), horizon
        self._subspaces, change = self.weighted.subspaces(), np.inf
        self.refine()
        while change > (tol or _DEFAULT_TOL):
            V, P = self.subspace.V, self._small.matrix
            if not self.refine():
                raise ConvergenceError(
                    f"The low-rank Gramian over horizon={horizon:g} did not reach a relative error "
                    f"of {tol or _DEFAULT_TOL:g}: with {len(P)} vectors it still changed by "
                    f"{change:.2g}. Pass a larger solver_tol or a shorter horizon."
                )
            M = self.subspace.coordinates(model.dynamics.E, V)
            change = norm(self._small.matrix - sandwich(M, P, M)) / (norm(self._small.matrix) or 1)
            change = max(change, self.subspace.residual)  # a subspace may also have stalled

    def refine(self) -> bool:
        """Go on to a better subspace, if there is one."""
        if (subspace := next(self._subspaces, None)) is None:
            return False
        growth = 0.0 if DenseAnalysis(subspace.model).is_stable else self.weighted.rate
        analysis = HorizonAnalysis(subspace.model, self._horizon, None, growth)
        self._small, self.subspace, self.analysis = analysis.reachability, subspace, analysis
        self.gramian = FactoredGramian(subspace.V @ self._small.factor)
        return True


class LowRankHorizonAnalysis(Analysis):
    def __init__(self, model: Model, horizon: float, tol: float | None, proven: bool) -> None:
        super().__init__(model, tol)
        self.horizon, self._proven = horizon, proven
        self._sides: dict[bool, Projected] = {}
        self._failures: dict[bool, ConvergenceError] = {}

    def side(self, dual: bool = False) -> Projected:
        if dual in self._failures:  # "auto" would pay for it again before each dense task
            raise copy(self._failures[dual])
        if dual not in self._sides:
            model = self.model.dual() if dual else self.model
            if model.B.shape[1] > SOURCE_LIMIT:
                raise NotLowRankError(
                    f"On a horizon, the low-rank solver takes up to {SOURCE_LIMIT} "
                    f"{'outputs' if dual else 'inputs and initial states'}, but there are "
                    f"{model.B.shape[1]}, and the dense one takes up to {HORIZON_LIMIT} states."
                    + " Use reduce_os, which needs only P."
                    * dual
                )
            try:
                self._sides[dual] = Projected(model, self.horizon, self.tol, self._proven)
            except ConvergenceError as error:
                self._failures[dual] = copy(error)
                raise
        return self._sides[dual]

    @property
    def reachability(self) -> FactoredGramian:
        return self.side().gramian

    @property
    def observability(self) -> FactoredGramian:
        E = self.model.dynamics.E
        return FactoredGramian(times(None if E is None else E.T, self.side(True).gramian.factor))

    @property
    def resolution(self) -> float:
        return 10 * max((side.subspace.residual for side in self._sides.values()), default=0)

    def tighten(self) -> bool:
        return any([side.refine() for side in self._sides.values()])  # noqa: C419
