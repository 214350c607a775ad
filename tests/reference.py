"""Independent answers from Kronecker matrices, and seeded random systems.

Nothing here uses the package's solvers. The cost is O(n⁶), so keep n below about 40.
A bilinear system stands for the stochastic one (A, B/γ, Nᵢ/γ).
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigs

import stochbilin as sb


class Plain(NamedTuple):
    """A dense system with independent noises and no mass matrix."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    N: list

    def dual(self):
        return Plain(self.A.T, self.C.T, self.B.T, [M.T for M in self.N])


def dense(M):
    return M.toarray() if sp.issparse(M) else np.array(M)


def plain(system, gamma=1.0):
    """Return (E⁻¹A, E⁻¹B/γ, C, E⁻¹Nᵢ/γ), with the covariance mixed into the Nᵢ."""
    if isinstance(system, Plain):
        return system
    A, B, *N = (dense(M) for M in (system.A, system.B, *system.N))
    if system.E is not None:
        A, B, *N = (np.linalg.solve(dense(system.E), M) for M in (A, B, *N))
    if N and isinstance(system, sb.StochasticLTI):
        values, vectors = np.linalg.eigh(system.covariance)
        root = (vectors * np.sqrt(np.where(values > 1e-14 * values.max(), values, 0))) @ vectors.T
        N = list(np.tensordot(root, N, 1))
    return Plain(A, B / gamma, dense(system.C), [M / gamma for M in N])


def operator(A, N, A2=None, N2=None):
    """Return the matrix of X ↦ AX + XA₂ᵀ + Σ NᵢXN₂ᵢᵀ on ``X.ravel()``."""
    A2, N2 = (A, N) if A2 is None else (A2, N2)
    drift = np.kron(A, np.eye(len(A2))) + np.kron(np.eye(len(A)), A2)
    return sum((np.kron(M, M2) for M, M2 in zip(N, N2, strict=False)), drift)


def sylvester(A, N, A2, N2, Q, horizon=None):
    """Return the integral of exp(𝓛t)(Q) up to `horizon`; without one, solve 𝓛(X) + Q = 0."""
    L = operator(A, N, A2, N2)
    if horizon is None:
        return np.linalg.solve(L, -Q.ravel()).reshape(Q.shape)
    size = np.linalg.norm(Q) or 1.0
    augmented = np.block([[L, Q.reshape(-1, 1) / size], [np.zeros((1, Q.size + 1))]])
    return size * la.expm(horizon * augmented)[:-1, -1].reshape(Q.shape)


def cross_gramian(system, other, *, gamma=1.0, horizon=None):
    first, second = plain(system, gamma), plain(other, gamma)
    return sylvester(first.A, first.N, second.A, second.N, first.B @ second.B.T, horizon)


def gramian(system, type="c", *, gamma=1.0, horizon=None):
    model = plain(system, gamma) if type == "c" else plain(system, gamma).dual()
    return cross_gramian(model, model, horizon=horizon)


def hankel_values(system, *, gamma=1.0):
    product = gramian(system, gamma=gamma) @ gramian(system, "o", gamma=gamma)
    return np.sort(np.sqrt(abs(np.linalg.eigvals(product))))[::-1]


def error_factor(system, rom, *, V=None, gamma=1.0, horizon=None):
    """Return ℰ for the outputs, or for x − Vx̂. The traces cancel below about 1e-6 of the norm."""
    full, small = plain(system, gamma), plain(rom, gamma)
    if V is not None:
        full, small = full._replace(C=np.eye(len(V))), small._replace(C=V)

    def trace(first, second):
        return np.vdot(first.C @ cross_gramian(first, second, horizon=horizon), second.C)

    return np.sqrt(trace(full, full) + trace(small, small) - 2 * trace(full, small))


def abscissa(system, *, gamma=1.0):
    model = plain(system, gamma)
    return np.linalg.eigvals(operator(model.A, model.N)).real.max()


def coupling(system):
    """Return the spectral radius of X ↦ (A· + ·Aᵀ)⁻¹ Σ NᵢXNᵢᵀ. Any size will do."""
    A, _, _, N = plain(system)
    if len(A) <= 16:
        step = np.linalg.solve(operator(A, []), operator(0 * A, N))
        return abs(np.linalg.eigvals(step)).max(initial=0)
    values, S = np.linalg.eig(A)
    N = [np.linalg.solve(S, M @ S) for M in N]
    weights = -1 / (values[:, None] + values.conj())

    def apply(vector):
        X = vector.reshape(A.shape)
        return (weights * sum(M @ X @ M.conj().T for M in N)).ravel()

    step = LinearOperator((A.size, A.size), apply, dtype=complex)
    start = np.eye(len(A), dtype=complex).ravel()
    return abs(eigs(step, 1, which="LR", v0=start, tol=1e-12)[0][0])


_coupling = coupling  # `random_system` has an argument of that name


def residual(system, X, type="c", *, gamma=1.0):
    """Return a Gramian's relative Frobenius residual. Any size will do."""
    A, B, _, N = plain(system, gamma) if type == "c" else plain(system, gamma).dual()
    total = sum((M @ X @ M.T for M in N), A @ X + X @ A.T + B @ B.T)
    return np.linalg.norm(total) / np.linalg.norm(B @ B.T)


def distance(found, expected):
    """Return the relative Frobenius distance."""
    found, expected = dense(found), dense(expected)
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def orthogonal(seed, n):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]


def rebuilt(system, **changes):
    """Return a system of the same class with some matrices replaced."""
    names = ["A", "B", "C", "D", "N", "E"] + ["covariance"] * isinstance(system, sb.StochasticLTI)
    return type(system)(**({name: getattr(system, name) for name in names} | changes))


def transformed(system, T, inverse=None):
    """Return the system for the state T x."""
    inverse = np.linalg.inv(T) if inverse is None else inverse
    A, *N = (T @ dense(M) @ inverse for M in (system.A, *system.N))
    E = None if system.E is None else T @ dense(system.E) @ inverse
    return rebuilt(system, A=A, B=T @ dense(system.B), C=dense(system.C) @ inverse, N=N, E=E)


def random_system(
    seed,
    n,
    *,
    inputs=2,
    outputs=3,
    noises=2,
    coupling=0.5,
    mass=False,
    covariance=None,
    sparse=False,
    bilinear=False,
    noisy_rows=None,
):
    """Return a nonsymmetric system with a Hurwitz drift and exactly this coupling.

    `outputs=None` outputs the state. `covariance` is a matrix, or True for a random one. A
    bilinear system has one N for each input. `noisy_rows` limits each N to so many nonzero rows.
    `sparse` changes only the storage.
    """
    rng = np.random.default_rng(seed)
    noises = inputs if bilinear else noises
    A, G, *N = rng.standard_normal((2 + noises, n, n)) / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n)
    B = rng.standard_normal((n, inputs))
    C = None if outputs is None else rng.standard_normal((outputs, n))
    for M in N if noisy_rows else ():
        M[rng.permutation(n)[noisy_rows:]] = 0
    E = np.eye(n) + 0.5 * G / np.linalg.norm(G, 2) if mass else None
    if covariance is True:
        root = rng.standard_normal((noises, noises))
        covariance = root @ root.T + 0.1 * np.eye(noises)

    def build(factor):
        stored = sp.csr_array if sparse else np.asarray
        drift, *noise = (stored(M) for M in (A if E is None else E @ A, *(factor * M for M in N)))
        shared = {"N": noise, "E": None if E is None else stored(E)}
        if bilinear:
            return sb.BilinearSystem(drift, B, C, **shared)
        return sb.StochasticLTI(drift, B, C, covariance=covariance, **shared)

    return build(np.sqrt(coupling / _coupling(build(1.0))) if noises else 1.0)


def moments(system, t, x0=0.0, u=1.0, frequency=0.0, switches=()):
    """Return the outputs' mean and deviation for the input u·cos(frequency·t) on each channel.

    The input changes its sign at the `switches`. It joins the state, which leaves a free system.
    """
    A, B, C, N = plain(system)
    n, drive = len(A), B @ (u * np.ones(B.shape[1]))
    A = la.block_diag(A, [[0, -frequency], [frequency, 0]])
    A[:n, n] = drive
    L = operator(A, [la.block_diag(M, np.zeros((2, 2))) for M in N])
    flows, x = {}, np.r_[x0 * np.ones(n), np.cos(frequency * t[0]), np.sin(frequency * t[0])]
    X, times, found = np.outer(x, x), np.union1d(t, switches), []
    for now, gap in zip(times, np.diff(times, prepend=t[0]), strict=True):
        if (key := f"{gap:.11e}") not in flows:
            flows[key] = la.expm(gap * A), la.expm(gap * L)
        x, X = flows[key][0] @ x, (flows[key][1] @ X.ravel()).reshape(X.shape)
        if now in switches:
            signs = np.r_[np.ones(n), -1, -1]
            x, X = signs * x, np.outer(signs, signs) * X
        if now in t:
            variance = np.vecdot(C @ (X - np.outer(x, x))[:n, :n], C)
            found.append([C @ x[:n], np.sqrt(np.maximum(variance, 0))])
    return np.transpose(found, (1, 2, 0))
