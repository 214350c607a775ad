"""Models of the literature that `sb.models` does not have."""

import numpy as np
import scipy.sparse as sp

import stochbilin as sb


def heat_cube(k, robin=0.5):
    """Return heat on k³ grid points, with one face controlled and a noisy Robin face."""
    h, first = 1 / (k + 1), np.eye(k, 1)
    T = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(k, k))
    face = sp.diags_array(np.repeat(first, k * k), format="csr")
    A = (sp.kronsum(sp.kronsum(T, T), T) + robin * face) / h**2
    B, C = np.tile(first, (k * k, 1)) / h, np.full((1, k**3), 1 / k**3)
    return sb.StochasticLTI(A, B, C, N=robin / h * face, name="cube")


def random_reaction(k, strength=3.0):
    """Return heat on k² grid points, with a reaction rate that is a random field of four modes."""
    plain = sb.models.convection_diffusion(k, strength=0, wind=0)
    waves = [np.sin(i * np.pi * np.arange(1, k + 1) / (k + 1)) / i for i in (1, 2)]
    N = [sp.diags_array(2 * strength * np.kron(y, x)) for x in waves for y in waves]
    return sb.StochasticLTI(plain.A, plain.B, plain.C, N=N, name="reaction")


def tridiagonal(n, scale=0.2):
    """Return a system with two N of full rank, after Jarlebring, Mele, Palitta and Ringh."""
    below, I = sp.eye_array(n, k=-1), sp.eye_array(n)
    skew, squares = 3 * (below - below.T), np.arange(1, n + 1) ** 2
    B = np.column_stack([np.sin(squares % 1009), np.cos(squares % 997)]) / np.sqrt(n)
    N = [scale * skew, scale * (I - skew)]
    return sb.StochasticLTI(2 * (below + below.T) - 5 * I, B, B.T, N=N, name="tridiagonal")


def basket(n=50):
    """Return n correlated Black-Scholes assets, with their mean as the output."""
    i = np.arange(n)
    N = [sp.csr_array(([0.1 + 0.2 * j / n], ([j], [j])), shape=(n, n)) for j in i]
    K = 0.3 + 0.7 * np.exp(-abs(i[:, None] - i) / (n / 3))
    return sb.StochasticLTI(0.02 * np.eye(n), np.zeros(n), np.ones(n) / n, N=N, covariance=K)
