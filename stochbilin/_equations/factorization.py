"""LU factorizations of dense and sparse matrices."""

import weakref
from concurrent.futures import Future
from queue import SimpleQueue
from threading import Thread, current_thread
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, onenormest, splu

from .matrices import EPS, Array, Matrix, dense, scaled

THREADED_SIZE = 3000  # states; smaller solves are over before a thread has started
_PIVOT_THRESHOLD = 0.1  # a diagonal pivot is kept unless it is this much smaller than its column
_PANEL = 4  # columns; wider panels cost memory and gain nothing on finite-element meshes


def sparse_lu(M: Matrix, pivot_threshold: float = _PIVOT_THRESHOLD) -> Any:
    """Factor with SuperLU. Raises `numpy.linalg.LinAlgError` if M is singular.

    With a full diagonal, ordering the pattern of M + Mᵀ halves the fill of the default ordering.
    That holds only while pivots stay on the diagonal, so weak diagonals get the default.
    """
    M = sp.csc_array(M)
    strong = abs(M.diagonal()) >= pivot_threshold * abs(M).max(axis=0).toarray().ravel()
    try:
        if strong.mean() < 0.9:
            return splu(M)
        return splu(
            M,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=pivot_threshold,
            relax=1,  # in this mode, relaxed supernodes can pad the factors tenfold
            panel_size=_PANEL,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


class LU:
    """A factored square matrix. Raises `numpy.linalg.LinAlgError` if it is singular."""

    def __init__(self, M: Matrix) -> None:
        self._sparse = sp.issparse(M)
        if M.shape[0] == 0:
            self._factors: Any = None
        elif self._sparse:
            self._factors = sparse_lu(M)
        else:
            *self._factors, info = la.get_lapack_funcs("getrf", (M,))(M)
            if info:
                raise np.linalg.LinAlgError("the matrix is singular")

    @property
    def size(self) -> int:
        """The number of entries in sparse factors."""
        return self._factors.nnz if self._sparse and self._factors is not None else 0

    def solve(self, X: Matrix, transposed: bool = False) -> Array:
        X = dense(X)
        if self._factors is None or X.size == 0:
            return X
        if self._sparse:
            return self._factors.solve(X, "T" if transposed else "N")
        return la.lu_solve(self._factors, X, trans=int(transposed), check_finite=False)


class SharedLU:
    """An LU that any thread may drop. SciPy frees one only on the thread that made it."""

    def __init__(self, M: Matrix) -> None:
        self._box: list[Any] = [M]
        made: Future[None] = Future()
        dropped: SimpleQueue[None] = SimpleQueue()
        keeper = Thread(target=self._keep, args=(self._box, made, dropped), daemon=True)
        keeper.start()
        weakref.finalize(self, self._drop, keeper, dropped)
        made.result()
        self.size = self._box[0].size

    @staticmethod
    def _keep(box: list[Any], made: Future[None], dropped: SimpleQueue[None]) -> None:
        try:
            box[0] = LU(box[0])
        except Exception as error:
            made.set_exception(error)
            return
        made.set_result(None)
        dropped.get()
        box.clear()

    @staticmethod
    def _drop(keeper: Thread, dropped: SimpleQueue[None]) -> None:
        dropped.put(None)
        if keeper is not current_thread():
            keeper.join()

    def solve(self, X: Matrix, transposed: bool = False) -> Array:
        return self._box[0].solve(X, transposed)


def lasting_lu(M: Matrix) -> LU | SharedLU:
    """Factor a matrix whose factors may be dropped by another thread."""
    return SharedLU(M) if sp.issparse(M) and M.shape[0] >= THREADED_SIZE else LU(M)


def is_singular(M: Matrix) -> bool:
    """Tell whether M is singular to rounding, whatever the units of its rows and columns."""
    n = M.shape[0]
    if n == 0:
        return False
    for _ in range(8):
        rows, columns = abs(M).sum(axis=1), abs(M).sum(axis=0)
        if not (rows.all() and columns.all()):
            return True
        M = scaled(rows**-0.5, M, columns**-0.5)
    try:
        lu = LU(M)
    except np.linalg.LinAlgError:
        return True
    inverse = LinearOperator(
        (n, n), lu.solve, rmatvec=lambda x: lu.solve(x, transposed=True), dtype=float
    )
    # One column keeps the estimate off NumPy's global random state. It starts from all ones,
    # to which a null vector may be orthogonal, so an irregular vector is tried too.
    probe = np.cos(np.arange(n) ** 2.0)
    size = max(onenormest(inverse, t=1), abs(lu.solve(probe)).sum() / abs(probe).sum())
    return not size < 0.01 / EPS


def is_positive_definite(M: Matrix) -> bool:
    """Tell whether the symmetric M is positive definite by more than rounding."""
    diagonal = M.diagonal()
    if not np.all(diagonal > 0):
        return False
    M = scaled(diagonal**-0.5, M, diagonal**-0.5)
    margin = 100 * EPS
    if abs(M).sum(axis=1).max(initial=0) < 2 - margin:  # diagonally dominant
        return True
    M = M - margin * sp.eye_array(len(diagonal))
    try:
        if not sp.issparse(M):
            return bool(np.isfinite(np.linalg.cholesky(M)).all())
        lu = sparse_lu(M, pivot_threshold=0.0)
    except np.linalg.LinAlgError:
        return False
    return np.array_equal(lu.perm_r, lu.perm_c) and bool(np.all(lu.U.diagonal() > 0))
