"""Decisions about zero that do not depend on the units of the equations and the variables.

An entry counts as zero if it is within rounding of the terms that were summed to get it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..matrices import EPS, Array, Matrix, dense, power_of_two

ROUNDING = 100 * EPS  # relative to those terms


def cleaned(M: Matrix, sizes: Matrix) -> Matrix:
    """Return M without the entries that are rounding errors of terms of these sizes."""
    if sp.issparse(M):
        return sp.csr_array(M.multiply(abs(M) > ROUNDING * sp.csr_array(sizes)))
    return np.where(abs(M) > ROUNDING * dense(sizes), M, 0.0)


def equilibrating(sizes: Matrix) -> tuple[Array, Array]:
    """Return powers of two for the rows and the columns that bring their sums near 1."""
    left, right = np.ones(sizes.shape[0]), np.ones(sizes.shape[1])
    for _ in range(30):
        rows, columns = left * (sizes @ right), (left @ sizes) * right
        rows[rows == 0], columns[columns == 0] = 1, 1
        if abs(np.log2(np.r_[rows, columns])).max() < 0.25:
            break
        left, right = left / np.sqrt(rows), right / np.sqrt(columns)
    return power_of_two(left), power_of_two(right)


def blocks(M: Matrix) -> tuple[Array, Array]:
    """Label the rows and the columns by the independent block of M to which they belong."""
    M = sp.csr_array(M)
    labels = connected_components(sp.block_array([[None, M], [M.T, None]]), directed=False)[1]
    return labels[: M.shape[0]], labels[M.shape[0] :]
