"""The heat equation on a cube, with one face controlled and a noisy Robin face."""

import numpy as np
import scipy.sparse as sp

import stochbilin as sb


def heat_cube(k, robin=0.5):
    """Build the system on k³ grid points. Its output is the mean temperature."""
    h, first = 1 / (k + 1), np.eye(k, 1)
    T = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(k, k))
    face = sp.diags_array(np.repeat(first, k * k), format="csr")
    A = (sp.kronsum(sp.kronsum(T, T), T) + robin * face) / h**2
    B, C = np.tile(first, (k * k, 1)) / h, np.full((1, k**3), 1 / k**3)
    return sb.StochasticLTI(A, B, C, N=robin / h * face, name="cube")
