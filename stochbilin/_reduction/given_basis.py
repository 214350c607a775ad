"""The projection onto bases that the user gives."""

import numpy as np
import scipy.linalg as la

from .._equations.matrices import Array, Matrix, dense, norm
from .._equations.model import Model
from .._errors import InputError
from .projection import Step

_DEPENDENT = 1e-12  # the least singular value of unit columns, below which rounding decides


def on_basis(model: Model, V: Matrix, W: Matrix) -> tuple[Model, Step]:
    """Keep V, which gives the reduced state its meaning, and the range of W."""
    V, W = dense(V), dense(W)
    (trial, R), (test, _) = _orthogonalized("V", V), _orthogonalized("W", W)
    overlap = test.T @ trial
    if la.svdvals(overlap).min(initial=1) < _DEPENDENT:
        raise InputError(
            "WᵀV is singular: a combination of the columns of V is orthogonal to all of W. Leave W "
            "out, or pass another."
        )
    W = la.solve_triangular(R, np.linalg.solve(overlap, test.T)).T
    return model.projected(V, W), Step(model.fingerprint, V, W, "project")


def _orthogonalized(name: str, X: Array) -> tuple[Array, Array]:
    Q, R = np.linalg.qr(X)
    values = la.svdvals(R / [norm(column) or 1.0 for column in R.T])
    if (rank := int(np.sum(values >= _DEPENDENT))) < X.shape[1]:
        raise InputError(
            f"The {X.shape[1]} columns of {name} are dependent: they span {rank} dimensions. "
            f"scipy.linalg.orth({name}) gives a basis of those."
        )
    return Q, R
