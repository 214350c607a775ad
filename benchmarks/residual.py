"""The residual of a factored Gramian, computed exactly and without the library."""

import numpy as np


def relative_residual(A, N, B, Z, E=None):
    """Return ‖AXEᵀ + EXAᵀ + Σ NXNᵀ + BBᵀ‖ / ‖BBᵀ‖ for X = ZZᵀ, in the Frobenius norm.

    The residual is G·M·Gᵀ for a tall G, so the triangular factor of G gives its norm. G is
    factored in slices of rows, which keeps the memory near that of Z.
    """
    k, n = Z.shape[1], Z.shape[0]
    noises = [M for M in N if M.nnz]
    triangle = np.zeros((0, (2 + len(noises)) * k + B.shape[1]))
    for start in range(0, n, 20_000):
        rows = slice(start, start + 20_000)
        blocks = [A[rows] @ Z, Z[rows] if E is None else E[rows] @ Z]
        blocks += [M[rows] @ Z for M in noises] + [B[rows]]
        triangle = np.linalg.qr(np.vstack([triangle, np.hstack(blocks)]), mode="r")
    cross, rest = triangle[:, :k] @ triangle[:, k : 2 * k].T, triangle[:, 2 * k :]
    return np.linalg.norm(cross + cross.T + rest @ rest.T) / np.linalg.norm(B.T @ B)
