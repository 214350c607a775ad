"""Balanced truncation by the square-root method, with which Section 6 of the paper compares.

P = ZZᵀ,  Q = RRᵀ,  RᵀZ = UΣYᵀ,      V = ZY₁Σ₁^(−½),  W = RU₁Σ₁^(−½)
"""

import numpy as np
import scipy.linalg as la

from .._analyses.interface import Analysis
from .._equations.matrices import EPS, Array
from .ranking import Method, Ranking, biorthogonal, resolved, signs


def by_hankel_values(analysis: Analysis) -> Ranking:
    basis, analysis = analysis.conditioned()  # an ill-conditioned model gets other states
    R, Z = analysis.reached_observability.factor, analysis.reachability.factor
    U, values, Yt = la.svd(R.T @ Z, full_matrices=False, lapack_driver="gesvd")
    rounding = 10 * np.sqrt(len(Z)) * EPS * (np.linalg.norm(R, axis=1) @ np.linalg.norm(Z, axis=1))
    values = resolved(values[values > rounding], analysis)

    def bases(order: int) -> tuple[Array, Array]:
        root = np.sqrt(values[:order])
        V, W = Z @ (Yt[:order].T / root), R @ (U[:, :order] / root)
        V *= signs(V)
        return V, biorthogonal(V, W)

    return Ranking(values, bases, basis)


BALANCED = Method("bt", "reachable and observable", by_hankel_values)
