"""RSLAB's supernodal LDLᵀ and LU, as a back end of `factorization`.

They work on dense blocks, which pays where the factors fill in, as on 3-D meshes. They pivot only
within a block, so each factorization must pass test solves before it is used.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from hashlib import blake2b
from threading import Lock
from typing import Any

import numpy as np
import rslab
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee, structural_rank

from .._machine import cores
from .matrices import Array, Matrix, dense

_DISSECTION_WORK = 2e5  # flops per state, from which nested dissection repays its own time
_BACKWARD_ERROR = 1e-12  # entry by entry, in the test solves; partial pivoting leaves about this


class Orderings:
    """Analyses of sparsity patterns, kept for other matrices with the same pattern."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._known: dict[tuple[object, ...], Any] = {}

    def bandwidth(self, M: Matrix) -> int:
        """Return the bandwidth after reordering. It is about the number of nodes across a mesh."""
        return self._once(_bandwidth, sp.csr_array(M))

    def analysis(self, M: Matrix, symmetric: bool) -> Any:
        if M.diagonal().all():
            return self._once(_analysis, M, "ldlt" if symmetric else "lu")
        if structural_rank(M) < M.shape[0]:
            raise np.linalg.LinAlgError("the matrix is singular")
        return _analysis(M, "lu", matching=True)  # permutes the rows to suit M's own values

    def _once(self, function: Callable[..., Any], M: Matrix, *args: str) -> Any:
        key = function, blake2b(M.indptr.tobytes() + M.indices.tobytes()).digest(), *args
        with self._lock:
            if key not in self._known:
                self._known[key] = function(M, *args)
            return self._known[key]


class Supernodal:
    """Raises `numpy.linalg.LinAlgError` if M is singular, or needs pivots from other blocks."""

    def __init__(self, M: Matrix, symmetric: bool, orderings: Orderings) -> None:
        M = _canonical(M)
        self._factors = _on_new_thread(orderings.analysis(M, symmetric).factor, M)
        self._dtype, self._symmetric = M.dtype, symmetric
        self.size = self._factors.factor_nnz * (2 if isinstance(self._factors, rslab.Ldlt) else 1)
        self._refining: Matrix | None = None
        if not self._is_accurate(M):
            self._refining = M
            if not self._is_accurate(M):
                raise np.linalg.LinAlgError("the pivots are too small")

    def _is_accurate(self, M: Matrix) -> bool:
        sides = [False] if self._symmetric else [False, True]
        return all(self._backward_error(M, side) <= _BACKWARD_ERROR for side in sides)

    @np.errstate(all="ignore")
    def _backward_error(self, M: Matrix, transposed: bool) -> float:
        """Solve for a random right side, as it is and in the units of the rows."""
        M = M.T if transposed else M
        sizes, B = abs(M), np.random.default_rng(0).standard_normal((M.shape[0], 2))
        B[:, 0] *= sizes.sum(axis=1)
        X = self.solve(B, transposed)
        return float(np.max(abs(M @ X - B) / (sizes @ abs(X) + abs(B))))

    def solve(self, X: Matrix, transposed: bool = False) -> Array:
        X = dense(X).astype(self._dtype, order="C", casting="safe", copy=False)
        if not X.size:
            return X
        Y = self._substitute(X, transposed)
        if (M := self._refining) is not None:
            Y += self._substitute(X - (M.T if transposed else M) @ Y, transposed)
        return Y

    def _substitute(self, X: Array, transposed: bool) -> Array:
        columns = X.reshape(len(X), -1)
        if self._symmetric or not transposed:
            return self._factors.solve_many(columns).reshape(X.shape)
        solutions = [self._factors.solve_transpose(x) for x in np.ascontiguousarray(columns.T)]
        return np.transpose(solutions).reshape(X.shape)


def has_positive_inertia(M: Matrix) -> bool:
    """Tell whether all pivots of the symmetric M are positive, which makes LDLᵀ stable."""
    M = _canonical(M)
    return _on_new_thread(_analysis(M, "ldlt").factor, M).inertia[0] == M.shape[0]


def _canonical(M: Matrix) -> Matrix:
    M = sp.csc_array(M, dtype=np.result_type(M.dtype, float), copy=True)
    M.sum_duplicates()
    return M


def _bandwidth(M: Matrix) -> int:
    place = np.empty(M.shape[0], int)
    place[reverse_cuthill_mckee(M)] = np.arange(M.shape[0])
    return int(abs(np.repeat(place, np.diff(M.indptr)) - place[M.indices]).max(initial=0))


def _analysis(M: Matrix, path: str, matching: bool = False) -> Any:
    settings: dict[str, Any] = {
        "threads": ("auto", cores()),
        "nemin": 8,  # smaller supernodes than the default save a tenth of the memory
        "solve_par_min_work": 2**62,  # never: that pool ignores `threads`, and hangs after a fork
        **({"matching": matching} if path == "lu" else {}),
    }
    best = _on_new_thread(rslab.analyze, M, path, ordering="amf", **settings)
    if _work(best) > _DISSECTION_WORK * M.shape[0]:
        dissected = _on_new_thread(rslab.analyze, M, path, ordering="metis", **settings)
        best = min(best, dissected, key=_work)
    return best


def _work(analysis: Any) -> float:
    return analysis.estimate_memory()["factor_flops"]


def _on_new_thread(function: Callable[..., Any], *args: Any, **settings: Any) -> Any:
    """RSLAB keeps workers for each thread that calls it, and a forked child would wait for them."""
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(function, *args, **settings).result()
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
