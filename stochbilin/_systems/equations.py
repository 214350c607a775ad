"""Generalized Lyapunov and Sylvester equations with any right side."""

from typing import Any

from .. import _checks
from .._analyses.solvers import sylvester
from .._equations.dense.equation import Equation
from .._equations.dense.schur import SchurForm, require_dense_size
from .._equations.dense.stability import instability, is_stable
from .._equations.dynamics import Dynamics
from .._equations.matrices import Array, dense, is_symmetric, symmetrized
from .._errors import InputError, NotStableError
from .._machine import blas_threads_for
from .arguments import mass_matrix

_ADVICE = "For a factor of a large Gramian, use a system's gramian('cf')."


def solve_lyapunov(
    A: Any, N: Any, Q: Any, E: Any = None, *, solver: str = "auto", solver_tol: float | None = None
) -> Array:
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

    Returns
    -------
    ndarray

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
    Q = _right_side(Q, dynamics, dynamics)
    whole = _checks.choice("solver", solver, ("auto", "dense", "slycot")) == "slycot"
    tol = _checks.solver_tol(solver_tol)
    with blas_threads_for(dynamics.n):
        form = SchurForm.of(dynamics)
        if not is_stable(form):
            raise NotStableError(
                f"{instability(form)} solve_sylvester solves the equation regardless."
            )
        if is_symmetric(Q):
            return Equation(form, whole_substeps=whole).solve(symmetrized(Q), tol)
        return Equation(form, form).solve(Q, tol)


def solve_sylvester(
    A: Any, N: Any, A2: Any, N2: Any, Q: Any, *, solver_tol: float | None = None
) -> Array:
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
        As in `solve_lyapunov`.

    Returns
    -------
    ndarray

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
    Q, tol = _right_side(Q, left, right), _checks.solver_tol(solver_tol)
    if left.n < right.n:
        return sylvester(right, left, Q.T, tol).T
    return sylvester(left, right, Q, tol)


def _dynamics(A_name: str, A: Any, N_name: str, N: Any, E: Any = None) -> Dynamics:
    A = _checks.square(A_name, A)
    return Dynamics(A, _checks.matrix_list(N_name, N, A), mass_matrix(E, A.shape[0]))


def _right_side(value: Any, left: Dynamics, right: Dynamics) -> Array:
    require_dense_size(min(left.n, right.n), "The solution", _ADVICE)
    Q = _checks.matrix("Q", value, (-1, 1) if right.n == 1 else (1, -1))
    _checks.require_shape("Q", Q, (left.n, right.n), "to match the drift")
    return dense(Q)
