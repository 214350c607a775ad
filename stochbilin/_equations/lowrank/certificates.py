"""Sparse Lyapunov functions. One that always decays in the mean proves stability."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize_scalar
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..factorization import is_positive_definite
from ..matrices import (
    EPS,
    Array,
    Matrix,
    is_symmetric,
    is_zero,
    largest,
    norm,
    scaled,
    symmetrized,
)
from ..model import Dynamics
from ..superlu import sparse_lu


def is_dominant(M: Matrix) -> bool:
    """Tell whether a symmetric M is semidefinite by Gershgorin's circles."""
    return bool(np.all(abs(M).sum(axis=1) <= 2 * (1 + 4 * EPS) * M.diagonal()))


@dataclass(frozen=True, eq=False)
class Confinement:
    """The system never leaves the states with YᵀEx = 0, and on them its drift is A."""

    A: Matrix
    Y: Array


def has_decaying_energy(dynamics: Dynamics, confinement: Confinement | None = None) -> bool:
    """Try xᵀEx and ‖Ex‖², also for the transpose and in other units, and a structure's energy."""
    if confinement is None:
        if any(is_positive_definite(loss) for loss, _ in _losses(dynamics)):
            return True
        if energy_twin(dynamics):
            return True
        same = dynamics.E is None and all(map(is_symmetric, dynamics.N))
        others = filter(None, [None if same else dynamics.transposed(), _evened(dynamics)])
        return any(is_positive_definite(loss) for it in others for loss, _ in _losses(it))
    dynamics, E = replace(dynamics, A=confinement.A), dynamics.mass
    W = E.T @ confinement.Y
    return any(_is_definite_with(loss, W, 0) for loss, _ in _losses(dynamics)) or any(
        _is_definite_with(loss, W if power == 1 else E @ W, 0)
        for loss, power in _losses(dynamics.transposed())
    )


def decays_beside(dynamics: Dynamics, F: Array, rate: float) -> bool:
    """Try those energies plus a multiple of some X ≥ 0 for which 𝓛(X) ≤ I − FFᵀ.

    With the slowest mode as X, they need decay only on the other states, at a part of `rate`.
    """
    mass, states = abs(dynamics.mass).max(axis=1).toarray().min(), np.ones(dynamics.n)
    for loss, power in _losses(dynamics.transposed()):
        unit = sp.diags_array(np.pad(states, (0, loss.shape[0] - dynamics.n)))
        weights = (part * rate * mass**power for part in (0.3, 0.01))
        if any(_is_definite_with(loss - it * unit, it**0.5 * F, 1) for it in weights):
            return True
    return False


def _losses(dynamics: Dynamics) -> Iterator[tuple[Matrix, int]]:
    """Yield matrices that are definite if xᵀEx or ‖Ex‖² decays, each with its power of E."""
    A, E, noises = dynamics.A, dynamics.mass, [N for N in dynamics.N if not is_zero(N)]
    if dynamics.E is not None and is_symmetric(E) and is_positive_definite(E):
        yield _less_noise(-(A + A.T), noises, E), 1
    pairs = [(A, E), *((N, N) for N in noises)]
    if all(
        (_row_lengths(L) * _row_lengths(R)).max() <= 1e7 for L, R in pairs
    ):  # or they would fill
        yield -sum((N.T @ N for N in noises), A.T @ E + E.T @ A), 2


def _less_noise(loss: Matrix, noises: list[Matrix], E: Matrix) -> Matrix:
    """Return a sparse matrix with the Schur complement loss − Σ NᵢᵀE⁻¹Nᵢ."""
    if not noises:
        return loss
    N = sp.vstack(noises)
    return sp.block_array([[loss, N.T], [N, sp.block_diag([E] * len(noises))]], format="csr")


def _is_definite_with(M: Matrix, F: Array, weight: float) -> bool:
    """Tell whether M + FFᵀ/weight > 0; with the weight 0, whether M > 0 where Fᵀx = 0.

    Then [M F; Fᵀ −weight·I] has no more negative eigenvalues than F has columns.
    """
    if not np.all(M.diagonal() > 0):
        return False
    units, n = M.diagonal() ** -0.5, M.shape[0]
    M = scaled(units, M, units) - 1e3 * EPS * sp.eye_array(n)
    F = units[:, None] * np.pad(F, [(0, n - len(F)), (0, 0)])
    try:
        lu = sparse_lu(M, pivot_threshold=0.0)
    except np.linalg.LinAlgError:
        return False
    pivots = lu.U.diagonal()
    if not (np.array_equal(lu.perm_r, lu.perm_c) and abs(pivots).max() < 1e3):
        return False  # the signs of the pivots might not be those of the eigenvalues
    values = np.linalg.eigvalsh(symmetrized(F.T @ lu.solve(F)) + weight * np.eye(F.shape[1]))
    return bool(np.sum(pivots < 0) == np.sum(values < -1e3 * EPS * abs(values).max(initial=0)))


def _row_lengths(M: Matrix) -> Array:
    return np.diff(sp.csr_array(M).indptr).astype(float)


def _as_structure(dynamics: Dynamics) -> tuple[Matrix, Matrix, Matrix, list[Matrix]] | None:
    """Return M, D, K and the Nᵢ of M dv = −(Kq + Dv) dt + Σ Nᵢ[q; v] dWᵢ, v = q', if it is that.

    The q are the states with an equation q' = aq + cx, in any order and any units.
    """
    A, E, states = dynamics.A, dynamics.mass, np.arange(dynamics.n)
    links = sp.csr_array(A - sp.diags_array(A.diagonal()))
    links.eliminate_zeros()
    rest = sum((abs(N) for N in dynamics.N), abs(E - sp.diags_array(E.diagonal())))
    simple = (_row_lengths(links) == 1) & (rest.sum(axis=1) == 0) & (E.diagonal() != 0)
    partner = states.copy()
    partner[simple] = links.indices[links.indptr[:-1][simple]]
    q = np.flatnonzero(simple & ~((partner[partner] == states) & (partner < states)))
    x = partner[q]
    if not 0 < len(np.union1d(q, x)) == 2 * len(q) == dynamics.n or not is_zero(E[x][:, q]):
        return None
    a, c = (
        sp.diags_array(it) for it in (A.diagonal()[q] / E.diagonal()[q], E.diagonal()[q] / A[q, x])
    )

    def by_q_and_v(M: Matrix) -> tuple[Matrix, Matrix]:
        by_v = M[x][:, x] @ c
        return M[x][:, q] - by_v @ a, by_v

    M, (by_q, by_v) = by_q_and_v(E)[1], by_q_and_v(A)
    # The equations may have been divided by the masses.
    logs = _symmetrizing_logs(sp.csr_array(by_q))
    rows = np.sign(M.diagonal()) * (1 if logs is None else np.exp(2 * (logs.min() - logs)))
    M, D, K, *noises = (
        scaled(rows, it, np.ones(it.shape[1]))
        for it in (M, -by_v - M @ a, -by_q, *(sp.hstack(by_q_and_v(N)) for N in dynamics.N))
    )
    return (M, D, K, noises) if is_symmetric(M) and is_positive_definite(M) else None


def energy_twin(dynamics: Dynamics) -> Dynamics | None:
    """Return a vibrating structure with a decaying energy as its mass matrix, if one is found.

    It tries vᵀMv + 2qᵀSMv + qᵀ(K + SD)q. Without the cross term in S, only v would lose energy.
    For proportional damping, S = θDM⁻¹ is the best there is as θ nears 1.
    """
    if (parts := _as_structure(dynamics)) is None:
        return None
    M, D, K, noises = parts
    rates = sp.csr_array(D @ sp.diags_array(1 / abs(M).sum(axis=1)))
    if _row_lengths(rates).max() * _row_lengths(K).max() > 1e5:
        return None
    least = rates.diagonal().min() * sp.eye_array(M.shape[0])
    for S in (*(it * rates for it in (0.9, 0.999, 0.5)), *(it * least for it in (0.3, 1e-2, 1e-4))):
        P, SM = symmetrized(K + S @ D), S @ M
        A = sp.block_array([[-S @ K, P - S @ D], [-K, SM.T - D]], format="csr")
        if is_positive_definite(_less_noise(-(A + A.T), noises, M)):
            E = sp.block_array([[P, SM], [SM.T, M]], format="csr")
            N = tuple(sp.vstack([S @ it, it], format="csr") for it in noises)
            return Dynamics(A, N, E) if is_positive_definite(E) else None
    return None


def is_structure(dynamics: Dynamics) -> bool:
    return _as_structure(dynamics) is not None


def _evened(dynamics: Dynamics) -> Dynamics | None:
    """Return the system in units in which states act equally on each other, as in a circuit."""
    sizes = abs(dynamics.A)
    if is_symmetric(sizes) or (logs := _symmetrizing_logs(sizes)) is None:
        return None
    A, E, *N = (_similar(M, logs) for M in (dynamics.A, dynamics.mass, *dynamics.N))
    if not all(largest(M) < 1e100 for M in (E, *N)):
        return None
    return Dynamics(A, tuple(N), None if dynamics.E is None else E)


def symmetric_twin(
    dynamics: Dynamics, confinement: Confinement | None = None
) -> tuple[Dynamics, Confinement | None] | None:
    """Return the system in units that make A symmetric, as those of a diffusion with drift do."""
    A, E = confinement.A if confinement else dynamics.A, dynamics.mass
    if _row_lengths(E).max() > 1 or not np.all(E.diagonal() > 0) or is_symmetric(A):
        return None
    if (logs := _symmetrizing_logs(A)) is None:
        return None
    A, N = sp.csr_array(symmetrized(_similar(A, logs))), [_similar(M, logs) for M in dynamics.N]
    if not all(largest(new) <= 10 * largest(old) for new, old in zip(N, dynamics.N, strict=True)):
        return None
    if confinement is None:
        return Dynamics(A, tuple(N), dynamics.E), None
    Y = np.linalg.qr(confinement.Y * np.exp(logs - logs.max())[:, None])[0]
    span, image = np.linalg.qr(E @ Y)[0], A @ Y
    if not norm(image - span @ (span.T @ image)) < 1e-10 * largest(A):  # Y's rounding has grown
        return None
    return Dynamics(_similar(dynamics.A, logs), tuple(N), dynamics.E), Confinement(A, Y)


def most_normal(dynamics: Dynamics, mode: Array) -> Dynamics:
    """Return the system in units part of the way to those of its `symmetric_twin`.

    Noise that transports the state is far from normal in the twin, as the drift is in the given
    units, and in either ‖x‖² decays more slowly than the system. In between the two cancel, where
    the growth rate of xxᵀ for the twin's slowest `mode` x is least.
    """
    logs = _symmetrizing_logs(dynamics.A)
    assert logs is not None

    def in_units(part: float) -> Dynamics:
        A, *N = (_similar(M, part * logs) for M in (dynamics.A, *dynamics.N))
        return Dynamics(A, tuple(N), dynamics.E)

    def rate(part: float) -> float:
        system = in_units(part)
        A, E, *N = (mode @ (M @ mode) for M in (system.A, system.mass, *system.N))
        return float(2 * A * E + np.sum(np.square(N)))

    return in_units(minimize_scalar(rate, bounds=(0, 1), options={"xatol": 1e-4}).x)


@np.errstate(over="ignore")
def _similar(M: Matrix, logs: Array) -> Matrix:
    """Return the matrix for the state x/exp(logs). The scale itself might overflow."""
    M = sp.coo_array(M)
    return sp.csr_array((M.data * np.exp(logs[M.col] - logs[M.row]), M.coords), M.shape)


def _symmetrizing_logs(A: Matrix) -> Array | None:
    """Find the units along a spanning tree, and see whether they suit all entries."""
    n, signs = A.shape[0], A.sign()
    if not is_zero(signs - signs.T):
        return None
    roots = np.unique(connected_components(A != 0)[1], return_index=True)[1]
    start = sp.csr_array((np.ones(len(roots)), (0 * roots, roots)), shape=(1, n))
    graph = sp.block_array([[abs(signs), None], [start, sp.csr_array((1, 1))]], format="csr")
    graph.eliminate_zeros()
    parent = breadth_first_order(graph, n)[1][:n]
    parent[roots] = roots
    logs, children = np.zeros(n), np.flatnonzero(parent != np.arange(n))
    if children.size:
        logs[children] = np.log(A[children, parent[children]] / A[parent[children], children]) / 2
    while np.any(parent != parent[parent]):  # each pass doubles the length of the paths summed
        logs, parent = logs + logs[parent], parent[parent]
    even = _similar(A, logs)
    return logs if (abs(even - even.T) - 1e-12 * abs(even)).max() <= 0 else None


def decoupled_drift(dynamics: Dynamics) -> Dynamics:
    """Return the drift without its one-way couplings, which leaves the eigenvalues as they are."""
    drift = replace(dynamics, N=())
    if not (labels := drift.components).any():
        return drift

    def inside(M: Matrix) -> Matrix:
        M = sp.coo_array(M)
        kept = labels[M.row] == labels[M.col]
        return sp.csr_array((M.data[kept], (M.row[kept], M.col[kept])), M.shape)

    return Dynamics(inside(drift.A), (), None if drift.E is None else inside(drift.E))
