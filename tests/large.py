"""Large sparse systems of each kind that the low-rank solver must handle."""

import numpy as np
import scipy.sparse as sp

import stochbilin as sb


def _second_difference(k):
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(k, k))


def _sensors(n, count=2):
    return np.random.default_rng(1).random((count, n)) / n


def heat(k, noise=1.0):
    """The paper's heat equation with two outputs, and its noise scaled."""
    plant = sb.models.stochastic_heat(k)
    return sb.StochasticLTI(plant.A, plant.B, _sensors(k * k), N=noise * plant.N[0])


def convection(k, speed=50.0, noise=1.0, mass=False):
    """Convection and diffusion, with one noise on an edge and one in the speed."""
    h, I = 1 / (k + 1), sp.eye_array(k)
    slope = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(k, k)) / h
    A = sp.kronsum(_second_difference(k), _second_difference(k)) / h**2 - speed * sp.kron(I, slope)
    edge = sp.kron(sp.eye_array(k, 1) @ sp.eye_array(1, k, k=1), I) / h
    B = np.column_stack([np.tile(np.eye(k)[0], k) / h, np.linspace(0, 1, k * k)])
    E = sp.eye_array(k * k) + sp.kron(I, 0.1 * _second_difference(k) + 0.05 * h * slope)
    N = [0.5 * noise * edge, 0.3 * noise * sp.kron(slope, I)]
    return sb.StochasticLTI(A, B, _sensors(k * k), N=N, E=E if mass else None)


def chain(masses, damping=0.05, noise=1.0):
    """Masses and springs on an elastic bed, with a noisy first spring. Its poles are complex."""
    I = sp.eye_array(masses)
    K = 0.5 * I - 4 * _second_difference(masses)
    A = sp.block_array([[None, I], [-K, -damping * (I + K)]])
    E = sp.block_diag([I, sp.diags_array(np.linspace(1, 2, masses))])
    N = sp.coo_array(([0.3 * noise], ([masses], [0])), shape=A.shape)
    B, C = np.eye(2 * masses, 1, -masses), np.eye(1, 2 * masses, 3)
    return sb.StochasticLTI(A, B, C, N=N, E=E)
