"""Sums and products that fill no more memory than their nonzeros need."""

import numpy as np
import scipy.sparse as sp

from .._machine import require_memory
from .matrices import Array, Matrix, is_zero

_SMALL = 10**6  # entries; a larger product is stored sparse if most of it is zero
_FLOATS_PER_ENTRY = 6  # with its indices, and the copies that assembling a system takes


def product(X: Matrix, Y: Matrix) -> Matrix:
    """Return ``X @ Y``. A sparse multiple of the identity keeps the other factor's storage."""
    if _is_scaling(X):
        return X.data[0] * Y
    if _is_scaling(Y):
        return X * Y.data[0]
    entries = float(X.shape[0]) * Y.shape[1]
    nonzeros = min(entries, float(_nonzeros(X, axis=0) @ _nonzeros(Y, axis=1)))
    require_room(nonzeros)
    if not (sp.issparse(X) or sp.issparse(Y)) and entries <= max(_SMALL, 2 * nonzeros):
        return X @ Y
    return sp.csr_array(X) @ sp.csr_array(Y)


def total(X: Matrix, Y: Matrix) -> Matrix:
    """Return ``X + Y``, which is sparse if a term is, unless that term is zero."""
    if is_zero(Y):
        return X
    if is_zero(X):
        return Y
    return sp.csr_array(X) + sp.csr_array(Y) if sp.issparse(X) or sp.issparse(Y) else X + Y


def require_room(entries: float) -> None:
    require_memory(
        _FLOATS_PER_ENTRY * entries,
        f"Connecting the systems fills {entries:.3g} matrix entries, which",
        "Reduce the system first, or connect fewer states: a static gain couples each state "
        "that it reads to each that it drives, and a controller with states and D = 0 does not.",
    )


def _is_scaling(M: Matrix) -> bool:
    if not (sp.issparse(M) and M.nnz and M.shape == (M.nnz, M.nnz) and M.data[0]):
        return False
    return bool(np.all(M.diagonal() == M.data[0]))


def _nonzeros(M: Matrix, axis: int) -> Array:
    return np.asarray((M != 0).sum(axis=axis), dtype=float)
