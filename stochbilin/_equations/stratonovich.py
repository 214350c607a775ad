"""The Itô form of a Stratonovich equation."""

import numpy as np
import scipy.sparse as sp

from .dense.schur import require_dense_size
from .matrices import Matrix, scaled
from .model import Dynamics


def ito_drift(dynamics: Dynamics) -> Matrix:
    """Return A + ½ Σ Nᵢ E⁻¹ Nᵢ, for independent noises."""
    drift = dynamics.A
    if dynamics.noisy:
        for N in dynamics.N:
            drift = drift + N @ _per_mass(dynamics, N) / 2
    return sp.csr_array(drift) if sp.issparse(dynamics.A) else drift


def _per_mass(dynamics: Dynamics, N: Matrix) -> Matrix:
    diagonal = dynamics.mass.diagonal()
    if (dynamics.mass != 0).sum() == np.count_nonzero(diagonal):
        return scaled(1 / diagonal, N, np.ones(dynamics.n))
    what = "With a mass matrix E that is not diagonal, from_stratonovich"
    require_dense_size(dynamics.n, what, "Lump E into a diagonal matrix.")
    return dynamics.solve_mass(N)
