"""The second-order Carleman form of E x' = Ax + H(x⊗x) + Bu + Σ Nᵢx uᵢ.

It is the bilinear system of [x; x⊗x], without the terms of third order.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .matrices import Array, Matrix


def carleman(
    A: Matrix, H: Matrix, B: Array, N: Sequence[Matrix], E: Matrix | None = None
) -> tuple[Matrix, Array, list[Matrix]]:
    """Return its A, B and Nᵢ. With an E, its mass matrix is `carleman_mass`."""
    n = len(B)
    mass = sp.eye_array(n) if E is None else sp.csr_array(E)

    def of_square(M: Matrix) -> Matrix:
        return sp.kron(M, mass, "csr") + sp.kron(mass, M, "csr")

    couplings = [
        sp.block_array(
            [[M, None], [of_square(sp.csr_array(b[:, None])), of_square(M)]], format="csr"
        )
        for b, M in zip(B.T, N, strict=True)
    ]
    drift = sp.block_array([[A, H], [None, of_square(A)]], format="csr")
    return drift, np.vstack([B, np.zeros((n**2, B.shape[1]))]), couplings


def carleman_mass(E: Matrix) -> Matrix:
    return sp.block_diag([sp.csr_array(E), sp.kron(E, E, "csr")], "csr")
