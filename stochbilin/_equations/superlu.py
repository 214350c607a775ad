"""SciPy's SuperLU, as a back end of `factorization`."""

import weakref
from concurrent.futures import Future
from queue import SimpleQueue
from threading import Thread, current_thread
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .matrices import Array, Matrix, dense


def sparse_lu(M: Matrix, pivot_threshold: float = 0.1) -> Any:
    """Return SciPy's factors, with their L, U and permutations, or raise `LinAlgError`.

    A diagonal pivot is kept unless it is below `pivot_threshold` times its column's largest entry.
    With a full diagonal, ordering the pattern of M + Mᵀ halves the fill of the default ordering.
    That holds only while pivots stay on the diagonal, so weak diagonals get the default.
    """
    M = sp.csc_array(M)
    try:
        if has_weak_diagonal(M, pivot_threshold):
            return splu(M)
        return splu(
            M,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=pivot_threshold,
            relax=1,  # in this mode, relaxed supernodes can pad the factors tenfold
            panel_size=4,  # wider panels cost memory and gain nothing on finite-element meshes
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


def has_weak_diagonal(M: Matrix, pivot_threshold: float = 0.1) -> bool:
    """Tell whether many pivots would leave the diagonal, as in a vibrating structure."""
    strong = abs(M.diagonal()) >= pivot_threshold * abs(M).max(axis=0).toarray().ravel()
    return bool(strong.mean() < 0.9)


def has_positive_pivots(M: Matrix) -> bool:
    """Tell whether elimination down the diagonal meets only positive pivots."""
    lu = sparse_lu(M, pivot_threshold=0.0)
    return np.array_equal(lu.perm_r, lu.perm_c) and bool(np.all(lu.U.diagonal() > 0))


class SuperLU:
    def __init__(self, M: Matrix) -> None:
        self._factors = sparse_lu(M)
        self.size = self._factors.nnz

    def solve(self, X: Matrix, transposed: bool = False) -> Array:
        X = dense(X)
        return self._factors.solve(X, "T" if transposed else "N") if X.size else X


class SharedSuperLU:
    """Factors that any thread may drop. SciPy frees them only on the thread that made them."""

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
            box[0] = SuperLU(box[0])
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
