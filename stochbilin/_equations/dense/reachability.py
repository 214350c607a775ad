"""The part of a dense system that its input reaches.

A system has a Gramian exactly when that part is stable.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy.linalg as la

from ..._errors import ConvergenceError
from ..matrices import EPS, Array, Matrix, dense, largest, norm, scaled, selection, symmetrized
from ..model import Dynamics, Model
from ..units import balancing_scale
from .equation import SchurOperator
from .schur import SchurForm
from .stability import ZERO_RATE, instability, is_hurwitz, is_stable

_UNREACHED = 2000 * EPS  # of a matrix's norm: a smaller component is rounding
_UNSEEN = 1e-10  # the same for eigenvectors, which are less exact, and in the units of the output


def invariant_span(matrices: Sequence[Array], start: Array, tol: float = _UNREACHED) -> Array:
    """Return an orthonormal basis of the smallest invariant subspace that contains `start`."""
    n = len(start)
    matrices = [M / abs(M).sum(axis=1).max() for M in matrices if M.any()]
    lengths = np.linalg.norm(start, axis=0)
    candidates = start[:, lengths > 0] / lengths[lengths > 0]
    basis, k = np.empty((n, n)), 0
    while k < n and candidates.size:
        for _ in range(2):
            candidates = candidates - basis[:k].T @ (basis[:k] @ candidates)
        U, sizes, _ = la.svd(candidates, full_matrices=False, lapack_driver="gesvd")
        new = U[:, sizes > tol][:, : n - k]
        new = np.linalg.qr(new - basis[:k].T @ (basis[:k] @ new))[0]
        basis[k : k + new.shape[1]] = new.T
        k += new.shape[1]
        candidates = np.hstack([new[:, :0], *(M @ new for M in matrices)])
    return basis[:k].T.copy()


def reachable_basis(model: Model, scale: Array) -> Array:
    """Return an orthonormal basis of the reachable subspace, judged in the units `scale`."""
    dynamics, B = _in_units(model, scale)
    return _orthonormal(invariant_span([dynamics.A, *dynamics.N], B), scale)


def stable_part(
    model: Model, form: SchurForm, is_stable: Callable[[SchurForm], bool] = is_stable
) -> tuple[Matrix | None, Model, SchurForm]:
    """Return a stable part of the model that holds all it can reach, or raise `NotStableError`.

    The result is an orthonormal basis (None for the whole space), the projected model, and
    that model's Schur form.
    """
    basis = None
    while not is_stable(form):
        states = model.dynamics.driven_states(model.B)
        if len(states) < model.n:
            V, model = selection(model.n, states), model.restricted(states)
        else:
            V = next(_smaller_parts(model), None)
            if V is None:
                raise instability(form)
            model = model.projected(V, V)
        basis = V if basis is None else basis @ V
        form = SchurForm.of(model.dynamics)
    return basis, model, form


def _in_units(model: Model, scale: Array) -> tuple[Dynamics, Array]:
    explicit = model.explicit()
    B = scaled(1 / scale, explicit.B, np.ones(explicit.B.shape[1]))
    return explicit.dynamics.in_units(scale), B


def _orthonormal(V: Array, scale: Array) -> Array:
    # Householder's method is accurate row by row when the large rows come first.
    order = np.argsort(-scale, kind="stable")
    return np.linalg.qr((scale[:, None] * V)[order])[0][np.argsort(order)]


def _smaller_parts(model: Model) -> Iterator[Array]:
    """Yield proper invariant subspaces that contain range(B).

    Growing range(B) amplifies rounding errors with each step, so in a larger system it also
    picks up unreachable modes. Those are found from the other side: an unstable subspace of the
    transposed system that is orthogonal to B.
    """
    scale = balancing_scale(model.dynamics.explicit())
    dynamics, B = _in_units(model, scale)
    V = invariant_span([dynamics.A, *dynamics.N], B)
    if V.shape[1] < model.n and _holds_for_output(model, scale, V):
        yield _orthonormal(V, scale)

    def unreached(U: Array) -> bool:
        reach = np.linalg.norm(U.T @ B, axis=0)
        return U.size > 0 and bool(np.all(reach <= _UNREACHED * np.linalg.norm(B, axis=0)))

    adjoint = dynamics.transposed()
    for seed in filter(unreached, _unstable_directions(adjoint)):
        U = invariant_span([adjoint.A, *adjoint.N], seed, tol=_UNSEEN)
        if unreached(U) and _holds_for_output(model, scale, V := la.null_space(U.T)):
            yield _orthonormal(V, scale)


def _holds_for_output(model: Model, scale: Array, V: Array) -> bool:
    """Tell whether B, A and N also stay in span(V) when each state has its weight in the output.

    What looks like rounding in the units `scale`, those of V, may be a state in large units.
    """
    dynamics, B = _in_units(model, scale)
    matrices = [M / largest(M) for M in (dynamics.A, *dynamics.N) if M.any()]
    weights = _output_weights(matrices, np.hypot.reduce(dense(model.output), initial=0) * scale)

    def leading(projector: Array) -> Array:
        """Return rows that span it, without the rounding that a weight would magnify."""
        rows = projector[projector.diagonal() > 0.5 / model.n]
        return np.where(abs(rows) > _UNREACHED, rows, 0)

    # In the new units, `outside` holds normals of the subspace and `inside` vectors in it.
    outside = leading(np.eye(model.n) - V @ V.T) / weights
    inside, B = (leading(V @ V.T) * weights).T, weights[:, None] * B
    matrices = [scaled(weights, M, 1 / weights) for M in matrices]
    sources = [(B, np.hypot.reduce(B))]
    sources += [(M @ inside, norm(M) * np.hypot.reduce(inside)) for M in matrices]
    allowed = _UNSEEN * np.hypot.reduce(outside, axis=1)[:, None]
    return all(np.all(abs(outside @ X) <= allowed * sizes) for X, sizes in sources)


def _output_weights(matrices: Sequence[Array], direct: Array) -> Array:
    """Return how much each state shows in the output, itself or through the states it drives."""
    weights, pending = direct / (largest(direct) or 1), np.ones(len(direct), bool)
    for _ in direct:  # Dijkstra's method: no entry is above 1, so the heaviest weight is final
        state = np.argmax(np.where(pending, weights, -1))
        pending[state] = False
        weights = np.max([weights, *(weights[state] * abs(M[state]) for M in matrices)], axis=0)
    return np.maximum(weights, 1e-150)


def _unstable_directions(dynamics: Dynamics) -> Iterator[Array]:
    form = SchurForm.of(dynamics, np.ones(dynamics.n))
    if dynamics.noisy and is_hurwitz(form):
        try:
            X = SchurOperator(form).coupling(restarts=20)[1]
        except ConvergenceError:  # so ill-conditioned a mode cannot be shown to be unreached
            return
        values, vectors = np.linalg.eigh(symmetrized(X / norm(X)))
        yield form.S @ vectors[:, abs(values) > 0.1 * abs(values).max()]
        return
    # Rounding spreads a k-fold eigenvalue over a circle of radius ε^(1/k).
    for radius in (ZERO_RATE, 1e-7, 1e-4):
        edge = -radius * form.size
        try:
            _, U, count = la.schur(dense(dynamics.A), sort=lambda re, im, edge=edge: re >= edge)
        except np.linalg.LinAlgError:  # the edge cuts through a cluster
            continue
        yield U[:, :count]
