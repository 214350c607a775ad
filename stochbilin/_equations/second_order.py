"""The first-order form of M q'' + (D + Σ NDᵢξᵢ) q' + (K + Σ NKᵢξᵢ) q = f, in x = [q; q'].

E = diag(I, M)      A = [[0, I], [−K, −D]]      Nᵢ = [[0, 0], [−NKᵢ, −NDᵢ]]
"""

import numpy as np
import scipy.sparse as sp

from .matrices import Array, Matrix, block_diagonal, dense, identity, nonzero_rows, stacked
from .model import Dynamics, Model


def first_order(M: Matrix, D: Matrix, K: Matrix) -> tuple[Matrix, Matrix]:
    """Return E and A, which are sparse if any of the three is."""
    I = identity(K.shape[0])
    E, A = block_diagonal([I, M]), stacked([[None, I], [-K, -D]])
    return (E, A) if any(map(sp.issparse, (M, D, K))) else (dense(E), dense(A))


def coupling(NK: Matrix, ND: Matrix) -> Matrix:
    return force(stacked([[-NK, -ND]]))


def force(F: Matrix) -> Matrix:
    """Return [0; F]."""
    return stacked([[sp.csr_array(F.shape) if sp.issparse(F) else np.zeros(F.shape)], [F]])


def without_idle_velocities(model: Model) -> tuple[Model, Array]:
    """Drop each velocity that only its own definition holds. Return the variables that remain.

    A position without mass and damping is algebraic. With its velocity, the index would be 2.
    """
    n, dynamics = model.n // 2, model.dynamics
    users = (dynamics.mass, dynamics.A[n:], model.output, *dynamics.N)
    used = [nonzero_rows(M[:, n:].T) for M in users] + [nonzero_rows(N[:n]) for N in dynamics.N]
    moving, positions = np.unique(np.concatenate(used)), np.arange(n)
    rows, columns = np.r_[moving, n + positions], np.r_[positions, n + moving]
    A, E, *N = (M[rows][:, columns] for M in (dynamics.A, dynamics.mass, *dynamics.N))
    smaller = Dynamics(A, tuple(N), E)
    return model.with_states(smaller, lambda F: F[rows], model.output[:, columns]), columns
