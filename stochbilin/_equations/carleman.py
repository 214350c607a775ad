"""The second-order Carleman form of x' = Ax + H(x⊗x) + Bu + Σ Nᵢx uᵢ.

It is the bilinear system of [x; x⊗x], without the terms of third order.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .matrices import Array, Matrix


def carleman(
    A: Matrix, H: Matrix, B: Array, N: Sequence[Matrix]
) -> tuple[Matrix, Array, list[Matrix]]:
    """Return its A, B and Nᵢ."""
    n, I = len(B), sp.eye_array(len(B))

    def of_square(M: Matrix) -> Matrix:
        return sp.kron(M, I, "csr") + sp.kron(I, M, "csr")

    couplings = [
        sp.block_array(
            [[M, None], [of_square(sp.csr_array(b[:, None])), of_square(M)]], format="csr"
        )
        for b, M in zip(B.T, N, strict=True)
    ]
    drift = sp.block_array([[A, H], [None, of_square(A)]], format="csr")
    return drift, np.vstack([B, np.zeros((n**2, B.shape[1]))]), couplings
