"""One-sided Galerkin projection onto the leading eigenvectors of P (Section 3.2 of the paper).

    AP + PAᵀ + Σ NᵢPNᵢᵀ + BBᵀ = 0,      PV = VΛ₁,      Â = VᵀAV,  B̂ = VᵀB,  N̂ᵢ = VᵀNᵢV

The model is mean-square stable, if only marginally (Proposition 4.1), and has a Gramian
(Theorem 4.4).
"""

import numpy as np

from .._analyses.interface import Analysis
from .._equations.matrices import Array, Matrix, dense, times
from .._equations.model import Dynamics, Model
from .._equations.units import balancing_scale
from .ranking import Method, Ranking, resolved, signs


def by_eigenvalues(analysis: Analysis) -> Ranking:
    gramian = analysis.reachability

    def bases(order: int) -> tuple[Array, Array]:
        V = gramian.eigenvectors(order)
        V *= signs(V)
        return V, V

    return Ranking(resolved(gramian.eigenvalues, analysis), bases)


def _project(model: Model, ranking: Ranking, V: Array, W: Array) -> tuple[Model, Array]:
    """Return the projected model, with rounding errors about zero set to zero.

    It can be exactly marginal. Only here, beside the full matrices, can such a zero be told from
    a small rate.
    """
    dynamics = model.dynamics
    test = dynamics.solve_mass(W, transposed=True)
    # The basis carries errors too, also in its zero entries. They are smaller in states whose
    # units are far from those of a column's main entries.
    units = balancing_scale(dynamics)[:, None]
    lengths = [np.linalg.norm(V * power, axis=0) / power for power in (units, 1 / units)]
    variance = np.minimum(np.minimum(*lengths), 1) ** 2

    def cleaned(M: Matrix, X: Array | None = None) -> Array:
        image, magnitude = (dense(M), abs(dense(M))) if X is None else (M @ X, abs(M) @ abs(X))
        reduced = test.T @ image
        rounding = abs(test).T @ magnitude + np.sqrt(variance.T @ dynamics.solve_mass(image) ** 2)
        if X is not None:
            rounding += np.sqrt((M.T @ test).T ** 2 @ variance)
        return np.where(abs(reduced) > 1e-13 * rounding, reduced, 0.0)

    A, *N = (cleaned(M, V) for M in (dynamics.A, *dynamics.N))
    return model.with_states(Dynamics(A, tuple(N)), cleaned, times(model.C, V)), V


ONE_SIDED = Method(
    "os", "reachable", by_eigenvalues, project=_project, by_output=False, keeps_stability=True
)
