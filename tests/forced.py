"""Random systems with Nu and G, and independent answers for them."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from . import reference as ref

KINDS = ["G", "Nu", "N G", "N Nu", "N Nu G", "N G apart"]


def random_system(seed, n, kind="N Nu G", sparse=False, **options):
    """`kind` names the terms that are not zero. "apart" gives G noises of its own."""
    base = ref.random_system(seed, n, sparse=sparse, **options)
    rng, kind, stored = np.random.default_rng([seed, 1]), kind.split(), np.asarray
    stored = sp.csr_array if sparse else stored
    noise = {"N": list(base.N) if "N" in kind else []}
    if "Nu" in kind:
        noise["Nu"] = [stored(M) for M in rng.standard_normal((base.nnoises, *base.B.shape)) / 2]
    if "G" in kind:
        noise["G"] = stored(rng.standard_normal((n, base.nnoises)) / 2)
    if "apart" in kind:
        noise["N"] += [None] * base.nnoises
        noise["G"] = stored(np.hstack([np.zeros((n, base.nnoises)), ref.dense(noise["G"])]))
        noise["covariance"] = la.block_diag(base.covariance, 2 * base.covariance)
    return ref.rebuilt(base, **noise)


def rebuilt(system, **changes):
    return ref.rebuilt(system, **({"Nu": system.Nu, "G": system.G} | changes))


def parts(system):
    """Return the plain system, and its Nu (q, n, m) and G (n, q) under independent noises."""
    E = np.eye(system.nstates) if system.E is None else ref.dense(system.E)
    root = np.real(la.sqrtm(system.covariance))
    Nu = np.tensordot(root, [np.linalg.solve(E, ref.dense(M)) for M in system.Nu], 1)
    return ref.plain(system), Nu, np.linalg.solve(E, ref.dense(system.G)) @ root


def driven(system, names="B Nu G", weight=1.0):
    """Return the plain system whose input matrix holds these sources."""
    plain, Nu, G = parts(system)
    sources = {"B": plain.B, "Nu": np.hstack(list(Nu)), "G": weight * G}
    return plain._replace(B=np.hstack([sources[name] for name in names.split()]))


def error_factor(system, rom, names="B Nu G", **options):
    return ref.error_factor(driven(system, names), driven(rom, names), **options)


def moments(system, t, x0=0.0, u=1.0, frequency=0.0):
    """As `ref.moments`. The input and a constant 1 join the state, so all noise multiplies it."""
    (A, B, C, N), Nu, G = parts(system)
    n, u = len(A), u * np.ones(B.shape[1])

    def wide(M, by_input, constant):
        return np.column_stack([M, by_input @ u, np.zeros(len(M)), constant * np.ones(len(M))])

    def square(M):
        return np.vstack([M, np.zeros((3, n + 3))])

    A = square(wide(A, B, 0))
    A[n : n + 2, n : n + 2] = [[0, -frequency], [frequency, 0]]
    N = [square(wide(*terms)) for terms in zip(N, Nu, G.T, strict=True)]
    free = ref.Plain(A, np.zeros((n + 3, 1)), wide(C, ref.dense(system.D), 0), N)
    start = np.r_[x0 * np.ones(n), np.cos(frequency * t[0]), np.sin(frequency * t[0]), 1]
    return ref.moments(free, t, start)


def rms_error(system, rom, t, x0=0.0, **inputs):
    """Return the root mean square of the output error."""
    x0 = x0 * np.ones(system.nstates)
    small = rom.projection.restrict(x0) if x0.any() else np.zeros(rom.nstates)
    mean, std = moments(system - rom, t, np.r_[x0, small], **inputs)
    return np.sqrt((mean**2 + std**2).sum(axis=0))
