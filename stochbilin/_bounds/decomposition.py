"""The one-sided method's bound in the discarded eigenvalues Λ₂ (Theorems 4.8 and 5.2 of the paper).

ℰ² = tr(P̂ − Λ₁) + tr(Λ₂W₀) = tr(Λ₂W),      where tr(P̂ − Λ₁) ≤ 0 (Corollary 4.6)

A₁₁ᵀY + YA + Σ Nᵢ,₁₁ᵀ Y Nᵢ = −[I 0]         W₀ = I + 2A₁₂ᵀY₂ + 2 Σ Nᵢ,₁₂ᵀ Y [Nᵢ,₁₂; Nᵢ,₂₂]
A₁₁ᵀQ̂ + Q̂A₁₁ + Σ Nᵢ,₁₁ᵀ Q̂ Nᵢ,₁₁ = −I       W = W₀ − Σ Nᵢ,₁₂ᵀ Q̂ Nᵢ,₁₂
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._analyses.conditioned import ConditionedAnalysis
from .._analyses.dense import DenseAnalysis
from .._analyses.interface import Analysis
from .._equations.dense.equation import Equation
from .._equations.matrices import Array, symmetrized, times
from .._equations.model import Model
from .._typing import Floats


@dataclass(frozen=True, eq=False)
class ErrorDecomposition:
    """The result of ``error_decomposition``: ℰ² = defect + tr(Λ₂ W0) = tr(Λ₂ W), for the state.

    Attributes
    ----------
    discarded : ndarray
        The diagonal of Λ₂: the eigenvalues of P that the model leaves out, descending.
    W0 : ndarray
        Their weight in the first form, which always holds.
    W : ndarray or None
        Their weight in the second form. None if the reduced model is only marginally stable.
    defect : float
        tr(P̂ − Λ₁), which is never positive.

    Examples
    --------
    >>> plant = sb.models.stochastic_heat(5)
    >>> plant.error_decomposition(plant.reduce_os(4)).discarded.shape
    (21,)
    """

    discarded: Floats
    W0: Floats
    W: Floats | None
    defect: float


def decompose(analysis: Analysis, rom: Model, V: Array) -> ErrorDecomposition:
    assert isinstance(analysis, DenseAnalysis | ConditionedAnalysis)
    dynamics, P = analysis.model.dynamics, analysis.reachability.matrix
    rest = la.qr(V)[0][:, rom.n :]
    values, vectors = np.linalg.eigh(symmetrized(rest.T @ P @ rest))
    V2 = rest @ vectors[:, ::-1]

    test = dynamics.solve_mass(V, transposed=True).T
    A12, *N12 = (test @ (M @ V2) for M in (dynamics.A, *dynamics.N))
    small = DenseAnalysis(rom, analysis.tol)
    # Y = X E [V V₂] solves the Sylvester equation in the eigenbasis.
    X = Equation(small.form.adjoint, analysis.form.adjoint).solve(V.T, analysis.tol)
    W0 = np.eye(len(values)) + 2 * A12.T @ (X @ times(dynamics.E, V2))
    for block, N in zip(N12, dynamics.N, strict=True):
        W0 += 2 * block.T @ (X @ (N @ V2))
    W = None
    if small.is_stable:
        Q = Equation(small.form.adjoint).solve(np.eye(rom.n), analysis.tol)
        W = W0 - sum(block.T @ Q @ block for block in N12)
    defect = np.trace(small.reachability.matrix) - np.vdot(V, P @ V)
    return ErrorDecomposition(np.maximum(values[::-1], 0), W0, W, min(float(defect), 0.0))
