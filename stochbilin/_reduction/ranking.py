"""The bases of one-sided reduction and balanced truncation, and the projection onto them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from .._analyses.interface import Analysis
from .._equations.dense.conditioning import BalancedBasis
from .._equations.dynamics import Dynamics, Model
from .._equations.matrices import EPS, Array, Matrix, dense, selected, times
from .._equations.units import balancing_scale

_NEGLIGIBLE = 1e-13  # of the full matrix's action on the basis: a smaller entry is rounding


@dataclass(frozen=True, eq=False)
class Ranking:
    """Directions in order of importance: `values`, and the bases V, W of the leading ones."""

    values: Array
    bases: Callable[[int], tuple[Array, Array]]
    basis: BalancedBasis | None = None  # in which V and W are given, if not in the model's own

    def projection(self, model: Model, V: Array, W: Array) -> tuple[Model, Array, Array]:
        """Return the projected model, and V and W for the model's own states."""
        if self.basis is None:
            return project(model, V, W), V, W
        return project(self.basis.model(model), V, W), self.basis.trial(V), self.basis.test(W)


Method: TypeAlias = Callable[[Analysis], Ranking]


def one_sided(analysis: Analysis) -> Ranking:
    """Rank the eigenvectors of P by their eigenvalues."""
    gramian = analysis.reachability()

    def bases(order: int) -> tuple[Array, Array]:
        V = gramian.eigenvectors(order)
        V *= _signs(V)
        return V, V

    return Ranking(_resolved(gramian.eigenvalues, analysis), bases)


def balanced(analysis: Analysis) -> Ranking:
    """Rank the balanced states by their Hankel singular values (the square-root method)."""
    basis, analysis = analysis.conditioned()
    R = analysis.reached_observability().factor
    Z = analysis.reachability().factor
    product = R.T @ Z
    U, values, Yt = la.svd(product, full_matrices=False, lapack_driver="gesvd")
    rounding = 10 * np.sqrt(len(Z)) * EPS * (np.linalg.norm(R, axis=1) @ np.linalg.norm(Z, axis=1))
    values = _resolved(values[values > rounding], analysis)

    def bases(order: int) -> tuple[Array, Array]:
        root = np.sqrt(values[:order])
        V, W = Z @ (Yt[:order].T / root), R @ (U[:, :order] / root)
        V *= _signs(V)
        return V, biorthogonal(V, W)

    return Ranking(values, bases, basis)


def ranking_to(order: int, method: Method, analysis: Analysis) -> Ranking:
    """Return a ranking of at least `order` directions, if the solver can resolve that many."""
    ranking = method(analysis)
    while len(ranking.values) < order and analysis.tighten():
        ranking = method(analysis)
    return ranking


def _resolved(values: Array, analysis: Analysis) -> Array:
    return values[values > analysis.resolution * values.max(initial=0)]


def biorthogonal(V: Array, W: Array) -> Array:
    """Return the basis of range(W) with WᵀV = I."""
    return W @ np.linalg.inv(V.T @ W)


def _signs(V: Array) -> Array:
    """Return signs that make the bases the same whichever way LAPACK turned them."""
    return np.copysign(1, np.linspace(1, 2, len(V)) ** np.pi @ V)


def on_subspace(model: Model, V: Matrix) -> Model:
    """Return the model on an invariant subspace. A choice of states keeps E and sparsity."""
    states = selected(V)
    return model.projected(V, V) if states is None else model.restricted(states)


def project(model: Model, V: Array, W: Array) -> Model:
    """Return the projected model. In a one-sided one, rounding errors about zero are set to zero.

    A one-sided model can be exactly marginal. Only here, beside the full matrices, can such a
    zero be told from a small rate.
    """
    if W is not V:
        return model.projected(V, W)
    dynamics = model.dynamics
    test = dynamics.solve_mass(W, transposed=True)
    # The basis carries errors too, also in its zero entries. They are smaller in states whose
    # units are far from those of a column's main entries.
    units = balancing_scale(dynamics)[:, None]
    lengths = [np.linalg.norm(V * power, axis=0) / power for power in (units, 1 / units)]
    variance = np.minimum(np.minimum(*lengths), 1) ** 2

    def cleaned(M: Matrix, X: Array | None) -> Array:
        image, magnitude = (dense(M), abs(dense(M))) if X is None else (M @ X, abs(M) @ abs(X))
        reduced = test.T @ image
        rounding = abs(test).T @ magnitude + np.sqrt(variance.T @ dynamics.solve_mass(image) ** 2)
        if X is not None:
            rounding += np.sqrt((M.T @ test).T ** 2 @ variance)
        return np.where(abs(reduced) > _NEGLIGIBLE * rounding, reduced, 0.0)

    A, *N = (cleaned(M, V) for M in (dynamics.A, *dynamics.N))
    return Model(Dynamics(A, tuple(N)), cleaned(model.B, None), times(model.C, V))
