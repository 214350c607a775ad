"""Riccati equations by Kronecker solves, and seeded plants with every kind of matrix."""

import numpy as np
import scipy.linalg as la

import stochbilin as sb

from .. import reference as ref


def parts(plant):
    """Return [A, B] and each [Nᵢ, Nuᵢ], times E⁻¹ and under independent noises."""
    pairs = [(plant.A, plant.B), *zip(plant.N, plant.Nu, strict=True)]
    E = np.eye(plant.nstates) if plant.E is None else ref.dense(plant.E)
    drift, *noise = (np.linalg.solve(E, np.hstack([*map(ref.dense, pair)])) for pair in pairs)
    return drift, list(np.tensordot(la.cholesky(plant.covariance), noise, 1)) if noise else []


def operator(plant, K):
    """Return the Kronecker matrix of the loop's adjoint Lyapunov operator."""
    drift, noise = parts(plant)
    T = np.vstack([np.eye(plant.nstates), -K])
    return ref.operator((drift @ T).T, [(Z @ T).T for Z in noise])


def abscissa(plant, K):
    return np.linalg.eigvals(operator(plant, K)).real.max()


def cost(plant, K, M):
    """Return the matrix of the cost of u = −Kx, for the weight M on [x; u]."""
    T = np.vstack([np.eye(plant.nstates), -K])
    return np.linalg.solve(operator(plant, K), -(T.T @ M @ T).ravel()).reshape(T.shape[1], -1)


def lmi(plant, S, M):
    drift, noise = parts(plant)
    half = np.vstack([S @ drift, np.zeros((plant.ninputs, len(M)))])
    return M + half + half.T + sum(Z.T @ S @ Z for Z in noise)


def gain(plant, S, M):
    H, n = lmi(plant, S, M), plant.nstates
    return np.linalg.solve(H[n:, n:], H[n:, :n])


def is_above_norm(plant, gamma):
    """Tell whether Newton's method leads to a solution of the bounded real lemma's LMI."""
    n, m = plant.nstates, plant.ninputs
    output = np.hstack([ref.dense(plant.C), ref.dense(plant.D)])
    M = la.block_diag(np.zeros((n, n)), gamma**2 * np.eye(m)) - output.T @ output
    K = np.zeros((m, n))
    for _ in range(30):
        S = cost(plant, K, M)
        K, last = gain(plant, S, M), K
        if np.linalg.eigvalsh(lmi(plant, S, M)[n:, n:])[0] <= 0 or abscissa(plant, K) >= 0:
            return False
        if np.linalg.norm(K - last) <= 1e-9 * np.linalg.norm(K):
            break
    H = lmi(plant, S, M)
    return np.linalg.eigvalsh(H)[0] > -1e-11 * np.linalg.norm(H)


def is_norm(plant, gamma, rtol=1e-6):
    return is_above_norm(plant, gamma * (1 + rtol)) and not is_above_norm(plant, gamma * (1 - rtol))


def rebuilt(plant, **changes):
    names = ["A", "B", "C", "D", "N", "Nu", "E", "covariance"]
    return sb.StochasticLTI(**({name: getattr(plant, name) for name in names} | changes))


def stable_plant(seed, n, *, direct=1.0, input_noise=1.0, **options):
    plant, rng = ref.random_system(seed, n, **options), np.random.default_rng(seed + 1)
    Nu = input_noise * rng.standard_normal((plant.nnoises, n, plant.ninputs))
    return rebuilt(plant, D=direct * rng.standard_normal(plant.D.shape), Nu=list(Nu))


def stabilisable_plant(seed, n, **options):
    """Return a stable plant under a random feedback, which mostly makes it unstable."""
    plant = stable_plant(seed, n, **options)
    return plant.state_feedback(np.random.default_rng(seed + 2).standard_normal(plant.B.T.shape))


def in_units(plant, states, time=1.0, inputs=1.0, outputs=1.0):
    """Return the plant for x·states, t/time, u·inputs and y·outputs."""
    T, root = states[:, None], np.sqrt(time)
    return rebuilt(
        plant,
        A=time * T * plant.A / states,
        B=time * T * plant.B / inputs,
        C=outputs * plant.C / states,
        D=outputs * plant.D / inputs,
        N=[root * T * N / states for N in plant.N],
        Nu=[root * T * Nu / inputs for Nu in plant.Nu],
        E=None if plant.E is None else T * plant.E / states,
    )


def published_heat(k):
    """Return the heat model of Damm, Benner and Hauth, arXiv:1703.04440."""
    h, I, ones = 1 / (k + 1), np.eye(k), np.ones((k, 1))
    T, first, last = np.eye(k, k=1) + np.eye(k, k=-1) - 2 * I, I[:, :1], I[:, -1:]
    robin = np.kron(first @ first.T, I) / (2 + h)
    A = (np.kron(I, T) + np.kron(T, I) + robin) / h**2
    B = np.hstack([np.kron(ones, first), np.kron(last, ones), np.kron(ones, last)]) / h**2
    return sb.StochasticLTI(A, B, np.ones(k * k) / k**2, N=robin / h)


def uniformly_noisy(A, B, C, D=None, *, noise):
    """Return a plant with N = noise·I, which has the norm and regulator of (A, B, C, D)."""
    I = np.eye(len(A))
    return sb.StochasticLTI(A - noise**2 / 2 * I, B, C, D, N=noise * I)
