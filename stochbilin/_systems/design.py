"""Regulators and norms: the public functions, and the conversion of their arguments."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import _checks
from .. import _typing as tp
from .._design import hinf
from .._design.regulator import regulator
from .._equations.dense.schur import require_dense_size
from .._equations.matrices import EPS, Array, dense, largest, symmetrized
from .._equations.model import correlation
from .._errors import InputError, NotStableError
from .._machine import blas_threads_for

if TYPE_CHECKING:
    from .stochastic import StochasticLTI

_ROUNDING = 100 * EPS  # of a weight's entries, for each of its rows
_NORM_LIMIT = 2000  # states: with more, the H∞ norm would take hours


def lqr(
    plant: StochasticLTI,
    Q: tp.MatrixLike,
    R: tp.MatrixLike,
    *,
    cross: tp.MatrixLike | None = None,
) -> tuple[tp.Floats, tp.Floats, float]:
    """Return the feedback u = −Kx that minimises E∫ xᵀQx + uᵀRu + 2xᵀ·cross·u dt.

    The minimum is over the feedbacks that stabilise the mean square. Unlike `control.lqr`, it
    counts the noise N and Nu. The additive noise G plays no part, nor do C and D.

    Parameters
    ----------
    plant : StochasticLTI
        A system of up to 5000 states, which may be unstable.
    Q : array_like or sparse
        The weight of the states, n×n, symmetric and positive semidefinite.
    R : array_like or sparse
        The weight of the inputs, m×m, symmetric and positive definite.
    cross : array_like or sparse, optional
        The n×m weight that `control.lqr` calls N. [[Q, cross], [crossᵀ, R]] must be semidefinite.

    Returns
    -------
    K : ndarray
        The gain, m×n. ``plant.state_feedback(K)`` is the closed loop.
    S : ndarray
        The stabilising solution of the Riccati equation. The cost from the state x is xᵀSx,
        with a mass matrix too.
    abscissa : float
        The loop's `spectral_abscissa`, which is negative: the mean square decays at that rate.

    Raises
    ------
    NotStableError
        If no feedback stabilises the mean square, or if none of those that do is optimal,
        because the cost overlooks a mode on the boundary of stability.
    ConvergenceError
        If rounding errors leave S uncertain by more than about 1e-6 of its size.

    Examples
    --------
    >>> plant = sb.StochasticLTI([[0, 1], [1, 0]], [0, 1], N=[[0, 0], [3, 0]])
    >>> K, S, abscissa = sb.lqr(plant, np.eye(2), 1)
    >>> K.round(3), round(abscissa, 3)
    (array([[7.088, 3.896]]), -2.342)
    """
    _require_stochastic(plant)
    n, m = plant.nstates, plant.ninputs
    require_dense_size(
        n,
        "lqr",
        "Design K for rom = plant.reduce_bt(order), and apply K @ rom.projection.W.T to the plant. "
        "For an unstable plant, pass horizon=T to reduce_bt.",
    )
    Q, R = _weight("Q", Q, n, "state"), _weight("R", R, m, "input")
    if not np.linalg.eigvalsh(correlation(R)).min(initial=1) > m * _ROUNDING:
        raise InputError("R must be positive definite, but is singular: give every input a cost.")
    cross = np.zeros((n, m)) if cross is None else cross
    cross = dense(_checks.matrix("cross", cross, (-1, 1) if m == 1 else (1, -1)))
    _checks.require_shape("cross", cross, (n, m), "(states by inputs)")
    if cross.any() and not _is_semidefinite(_joint_weight(Q, R, cross)):
        raise InputError(
            "cross is too large for Q and R: [[Q, cross], [cross.T, R]] must be positive "
            "semidefinite, or the cost can be negative."
        )
    model = plant._solver_for("dense").model  # which refuses sizes that would overflow
    with blas_threads_for(n):
        return regulator(model, Q, R, cross)


def hinf_norm(plant: StochasticLTI, rtol: float) -> float:
    rtol = _checks.positive("rtol", rtol)
    if not 1e-14 <= rtol < 1:
        raise InputError(f"rtol must be at least 1e-14 and below 1, not {rtol:g}.")
    if plant.nstates > _NORM_LIMIT:
        raise InputError(
            f"hinf_norm solves hundreds of dense equations and is limited to {_NORM_LIMIT} states, "
            f"but the system has {plant.nstates}. Reduce it first, with reduce_bt. For the error "
            "plant - rom, let a reduced model of much higher order stand in for the plant."
        )
    if not plant.is_mean_square_stable():
        raise NotStableError(
            "The system is not mean-square stable, so it has no H∞ norm. Stabilise it first, with "
            "state_feedback and a gain from lqr. If the input does not reach the unstable part, "
            "minimal_stable_realization() removes it."
        )
    with blas_threads_for(plant.nstates):
        return hinf.hinf_norm(plant._model, rtol)


def _require_stochastic(plant: object) -> None:
    from .bilinear import BilinearSystem  # the classes import this module
    from .stochastic import StochasticLTI

    if isinstance(plant, BilinearSystem):
        raise InputError(
            "lqr needs a StochasticLTI: under u = −Kx a BilinearSystem is not linear. For small "
            "signals, use control.lqr(plant.to_statespace(), Q, R)."
        )
    if not isinstance(plant, StochasticLTI):
        raise InputError(
            f"plant must be a StochasticLTI, not {type(plant).__name__}. "
            "StochasticLTI.from_statespace(sys, N=...) makes one from a StateSpace."
        )


def _weight(name: str, value: tp.MatrixLike, size: int, word: str) -> Array:
    M = dense(_checks.matrix(name, value))
    _checks.require_shape(name, M, (size, size), f"(one row and column per {word})")
    _checks.require_moderate(name, largest(M))
    if largest(M - M.T) > np.sqrt(EPS) * largest(M):  # products such as VᵀQV are not exactly so
        raise InputError(f"{name} must be symmetric.")
    M = symmetrized(M)
    if not _is_semidefinite(M):
        kind = "definite" if name == "R" else "semidefinite"
        lowest = np.linalg.eigvalsh(M)[0]
        raise InputError(f"{name} must be positive {kind}, but has the eigenvalue {lowest:.3g}.")
    return M


def _joint_weight(Q: Array, R: Array, cross: Array) -> Array:
    """Return [[Q, cross], [crossᵀ, R]], in units in which neither Q nor R hides the other."""
    cross = cross / np.sqrt(R.diagonal())
    unit = max(np.sqrt(largest(Q)), largest(cross))
    return np.block([[Q / unit / unit, cross / unit], [cross.T / unit, correlation(R)]])


def _is_semidefinite(M: Array) -> bool:
    """Allow for rounding on the scale of the largest entry, as in a product VᵀQV."""
    return bool(np.linalg.eigvalsh(M).min(initial=0) >= -len(M) * _ROUNDING * largest(M))
