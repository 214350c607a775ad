"""The bilinear steel rail of Benner and Saak, from its finite-element matrices."""

import numpy as np
import scipy.io
import scipy.sparse as sp

import stochbilin as sb

SENSORS = (  # node (counted from 1): weight
    {60: 3, 4: -1, 22: -1},
    {63: 2, 2: -1, 3: -1},
    {51: 1, 43: -1},
    {55: 1, 47: -1},
    {92: 2, 9: -1, 16: -1},
    {83: 3, 10: -1, 15: -1, 34: -1},
)


def steel_rail(path):
    """Build the system from a file ``ODE_unit_matrices_<n>.mat``."""
    parts = scipy.io.loadmat(path)
    s = 1 / (7620 * 654)  # density times heat capacity
    A = -s * (26.4 * parts["S"] + 7.0164 * parts["M_GAMMA_6"])
    N = [-s * parts[f"M_GAMMA_{i}"] for i in range(6)] + [None]
    edges = np.vstack([sp.coo_array(parts[f"B_{i}"]).toarray() for i in range(7)]).T
    B = s * edges * ([0.02] * 6 + [7.0164])
    C = np.zeros((len(SENSORS), len(B)))
    for row, weights in zip(C, SENSORS, strict=True):
        row[np.array(list(weights)) - 1] = list(weights.values())
    return sb.BilinearSystem(A, B, C, N=N, E=parts["M"], name="rail")
