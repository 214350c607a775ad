"""T₁X + XT₂ᵀ + F = 0 for quasi-triangular T₁ and T₂: the deterministic substep.

SLICOT and LAPACK solve it with vector operations. Halving it recursively (Jonsson and Kågström)
leaves them small blocks only, and turns the rest into matrix products.
"""

from contextlib import suppress

import numpy as np
import slycot
from scipy.linalg import qr
from scipy.linalg.lapack import dtrsyl
from slycot.exceptions import SlycotError, SlycotResultWarning

from ..._errors import warnings_as
from ..._machine import single_blas_thread
from ..matrices import Array
from .modal import as_matrix

_BLOCK = 48  # rows; halving a smaller block costs more than it gains


def solve_triangular_lyapunov(T: Array, F: Array, whole: bool = False) -> Array:
    """Solve for a symmetric F. With `whole`, Slycot takes the equation in one piece."""
    X = -F
    if X.size:
        with single_blas_thread():
            _lyapunov(T, X, len(T) if whole else _BLOCK)
    return X


def solve_triangular_sylvester(T1: Array, T2: Array, F: Array) -> Array:
    """Solve for any F. Either T may be a vector, which stands for a diagonal matrix."""
    X = -F
    if X.size:
        with single_blas_thread():
            _sylvester(T1, T2, X)
    return X


def triangular_gramian_factor(T: Array, B: Array) -> Array | None:
    """Return U with X = UUᵀ for F = BBᵀ, by Hammarling's method, or None if T is not stable.

    That resolves singular values of U down to ε, where factoring X stops at √ε.
    """
    n = len(T)
    if not B.any():
        return np.zeros((n, 0))
    if B.shape[1] > n:
        B = qr(B.T, mode="r")[0][:n].T
    padded = np.zeros((n, n), order="F")  # SLICOT overwrites it with the factor
    padded[:, : B.shape[1]] = B
    T = as_matrix(T).copy(order="F")
    # Slycot only warns when it has no solution.
    with suppress(SlycotError, SlycotResultWarning), warnings_as("error", SlycotResultWarning):
        U, scale, _ = slycot.sb03od(n, B.shape[1], T, np.eye(n), padded, "C", fact="F", trans="T")
        U = np.triu(U)
        return U[:, U.any(axis=0)] / scale
    return None


def _halves(T: Array) -> tuple[slice, slice]:
    """Split near the middle, never through a 2×2 block."""
    k = len(T) // 2
    if T.ndim == 2 and T[k, k - 1] != 0:
        k += 1
    return slice(None, k), slice(k, None)


def _lyapunov(T: Array, X: Array, block: int) -> None:
    """Overwrite the right side X with the solution."""
    if len(T) <= block:
        try:  # Slycot perturbs a nearly singular block and warns. Callers check the residual.
            with warnings_as("ignore", SlycotResultWarning):
                _, _, Y, scale, *_ = slycot.sb03md57(
                    T.copy(order="F"), np.eye(len(T)), X.copy(order="F"), fact="F", trana="T"
                )
            X[...] = Y / scale
        except SlycotError:
            _sylvester(T, T, X)
        return
    a, b = _halves(T)
    _lyapunov(T[b, b], X[b, b], block)
    X[a, b] -= T[a, b] @ X[b, b]
    _sylvester(T[a, a], T[b, b], X[a, b])
    X[b, a] = X[a, b].T
    update = T[a, b] @ X[b, a]
    X[a, a] -= update + update.T
    _lyapunov(T[a, a], X[a, a], block)


def _sylvester(T1: Array, T2: Array, X: Array) -> None:
    """Overwrite the right side X with the solution."""
    rows, columns = X.shape
    if max(rows, columns) <= _BLOCK:
        Y, scale, _ = dtrsyl(as_matrix(T1), as_matrix(T2), X, tranb="T")
        X[...] = Y if scale == 1 else Y / scale
    elif rows < columns:
        _sylvester(T2, T1, X.T)
    else:
        a, b = _halves(T1)
        upper, lower = (T1[a], T1[b]) if T1.ndim == 1 else (T1[a, a], T1[b, b])
        _sylvester(lower, T2, X[b])
        if T1.ndim == 2:
            X[a] -= T1[a, b] @ X[b]
        _sylvester(upper, T2, X[a])
