"""Generalized Lyapunov and Sylvester equations with any right side."""

from __future__ import annotations

from typing import Any, Literal

import scipy.sparse as sp

from .. import _checks
from .. import _typing as tp
from .._analyses.solver import LOWRANK_SIZE
from .._equations.dense.equation import Equation
from .._equations.dense.schur import DENSE_LIMIT, SchurForm, require_dense_size
from .._equations.dense.stability import instability, is_stable
from .._equations.lowrank.basis import as_sparse
from .._equations.lowrank.sylvester import solve_sparse_dense
from .._equations.matrices import Array, dense, is_symmetric, symmetrized
from .._equations.model import Dynamics
from .._errors import ConvergenceError, InputError, NotStableError
from .._machine import blas_threads_for
from .arguments import mass_matrix


def solve_lyapunov(
    A: tp.MatrixLike,
    N: tp.Couplings,
    Q: tp.MatrixLike,
    E: tp.MatrixLike | None = None,
    *,
    solver: Literal["auto", "dense", "slycot"] = "auto",
    solver_tol: float | None = None,
) -> tp.Floats:
    """Solve A X Eᵀ + E X Aᵀ + Σ Nᵢ X Nᵢᵀ + Q = 0, with the signs of `control.lyap`.

    Parameters
    ----------
    A, Q, E : array_like or sparse
        Square matrices. Q need not be symmetric, and E defaults to the identity.
    N : array_like or sequence
        One matrix, or several.
    solver : {"auto", "dense", "slycot"}
        "slycot" leaves each deterministic substep to Slycot in one piece, which is slower.
    solver_tol : float, optional
        The relative Frobenius residual. The default is 1e-12, or the level of rounding errors.

    Raises
    ------
    NotStableError
        Unless the system is mean-square stable, since X is otherwise no Gramian.
    ConvergenceError
        If the residual is not reached.

    Examples
    --------
    >>> sb.solve_lyapunov(-1, 1, 1)
    array([[1.]])
    """
    dynamics = _dynamics("A", A, "N", N, E)
    F = _right_side(Q, dynamics, dynamics)
    whole = _checks.choice("solver", solver, ("auto", "dense", "slycot")) == "slycot"
    tol = _checks.solver_tol(solver_tol)
    with blas_threads_for(dynamics.n):
        form = SchurForm.of(dynamics)
        if not is_stable(form):
            raise NotStableError(
                f"{instability(form)} solve_sylvester solves the equation regardless."
            )
        if is_symmetric(F):
            return Equation(form, whole_substeps=whole).solve(symmetrized(F), tol)
        return Equation(form, form).solve(F, tol)


def solve_sylvester(
    A: tp.MatrixLike,
    N: tp.Couplings,
    A2: tp.MatrixLike,
    N2: tp.Couplings,
    Q: tp.MatrixLike,
    *,
    solver_tol: float | None = None,
) -> tp.Floats:
    """Solve A X + X A2ᵀ + Σ Nᵢ X N2ᵢᵀ + Q = 0. Neither side needs to be stable.

    Parameters
    ----------
    A, A2 : array_like or sparse
        Square matrices, n×n and r×r. If one is large and sparse, the other must be small.
    N, N2 : array_like or sequence
        The same number of matrices for each side.
    Q : array_like or sparse
        An n×r matrix.
    solver_tol : float, optional
        The relative Frobenius residual. The default is 1e-12, or the level of rounding errors.

    Raises
    ------
    ConvergenceError
        If the equation is singular, or the residual is not reached.

    Examples
    --------
    >>> sb.solve_sylvester(-1, 1, -2, 1, 4)
    array([[2.]])
    """
    left, right = _dynamics("A", A, "N", N), _dynamics("A2", A2, "N2", N2)
    if len(left.N) != len(right.N):
        raise InputError(f"N has {len(left.N)} matrices, but N2 has {len(right.N)}.")
    F, tol = _right_side(Q, left, right), _checks.solver_tol(solver_tol)
    if left.n < right.n:
        return _sylvester(right, left, F.T, tol).T
    return _sylvester(left, right, F, tol)


def _dynamics(A_name: str, A: Any, N_name: str, N: Any, E: Any = None) -> Dynamics:
    A = _checks.square(A_name, A)
    return Dynamics(A, _checks.matrix_list(N_name, N, A), mass_matrix(E, A.shape[0]))


def _right_side(value: Any, left: Dynamics, right: Dynamics) -> Array:
    advice = "For a factor of a large Gramian, use a system's gramian('cf')."
    require_dense_size(min(left.n, right.n), "The solution", advice)
    Q = _checks.matrix("Q", value, (-1, 1) if right.n == 1 else (1, -1))
    _checks.require_shape("Q", Q, (left.n, right.n), "to match the drift")
    return dense(Q)


def _sylvester(left: Dynamics, right: Dynamics, F: Array, tol: float | None) -> Array:
    """Solve a Sylvester equation whose right system is the smaller one."""
    if sp.issparse(left.A) and left.n > max(LOWRANK_SIZE, 10 * right.n):
        try:
            return solve_sparse_dense(as_sparse(left), right.explicit(), F, tol)
        except ConvergenceError:
            if left.n > DENSE_LIMIT:
                raise
    require_dense_size(left.n, "solve_sylvester", "Pass a sparse A, and a small A2.")
    with blas_threads_for(left.n):
        return Equation(SchurForm.of(left), SchurForm.of(right)).solve(F, tol)
