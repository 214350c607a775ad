"""The coupling of a large system: exactly where the noise touches few states, or limits on it."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from ..krylov import arnoldi, perron_pair
from ..matrices import Array, dense, is_zero, selection, symmetrized, thin
from ..model import Dynamics
from .adi import adi_blocks
from .poles import Resolvents

_RATES = 120  # at which the fitted kernel is made to dominate
_BETWEEN_RATES = 3e-3  # by which a kernel of size ½ may dip between two of those rates
_RISK = 1e-3  # that Lanczos from a random start falls short by more than is allowed for


def exact_coupling(dynamics: Dynamics) -> float:
    """With Nᵢ = LᵢRᵢ, the coupling is that of an operator on the small matrices RᵢXRᵢᵀ.

    The solution of the noiseless equation for the source LYLᵀ is Σ ZⱼYZⱼᵀ, with the blocks Zⱼ of
    the ADI iteration for L. Only the small RZⱼ are kept.
    """
    factors = [thin(N) for N in dynamics.N if not is_zero(N)]
    if not factors:
        return 0.0
    left = np.hstack([dense(N.left) for N in factors])
    right = sp.vstack([sp.csr_array(N.right) for N in factors], "csr")
    weights = np.linalg.norm(left, axis=0)
    blocks = adi_blocks(dynamics, left / weights, tol=1e-5)  # so 1e-10 in the residual
    gains = np.ascontiguousarray(np.stack([right @ Z * weights for Z in blocks], axis=1))
    widths = np.array([N.left.shape[1] for N in factors])
    parts = [slice(*pair) for pair in pairwise([0, *np.cumsum(widths)])]
    ends = np.cumsum(widths**2)[:-1]
    flat, by_row = gains.reshape(-1, widths.sum()), gains.reshape(len(gains), -1)

    def apply(vector: Array) -> Array:
        image = np.empty_like(flat)
        for part, width, core in zip(parts, widths, np.split(vector, ends), strict=True):
            np.matmul(flat[:, part], core.reshape(width, width), out=image[:, part])
        image = image.reshape(by_row.shape)
        return np.concatenate([(image[part] @ by_row[part].T).ravel() for part in parts])

    return perron_pair(apply, np.concatenate([np.eye(width).ravel() for width in widths]))[0]


def coupling_bound(resolvents: Resolvents, limit: float = 0.0) -> float:
    """Bound the coupling of a system with a symmetric, negative definite drift.

    With a `limit`, stop once it is clear on which side of it the bound lies.

    The coupling can only grow if all noises are replaced by one diagonal H that dominates them,
    and the kernel 1/(a + b) of the noiseless solve by a larger Σ cₗₘ rₗ(a) rₘ(b) in resolvents rₗ.
    It is then at most the largest eigenvalue of Σ cₗₘ GₗGₘ, where Gₗ = √H rₗ(−A) √H.
    """
    dynamics, poles = resolvents.dynamics, resolvents.real_poles
    sums = [np.maximum(abs(N).sum(axis=0), abs(N).sum(axis=1)) for N in dynamics.N]
    H = np.linalg.norm(sums, axis=0)
    root = sp.csr_array(selection(dynamics.n, np.flatnonzero(H)) * np.sqrt(H[H > 0]))
    back = root.T
    kernel = _dominant_kernel(poles, resolvents.slow_mode[0] / 2, resolvents.fastest)

    def gains(vectors: Array) -> Array:
        *sources, last = (root @ vector for vector in vectors)
        solutions = resolvents.solve_each(dict(zip(poles, sources, strict=True)))
        return np.array([*(-(back @ x) for x in solutions), back @ dynamics.solve_mass(last)])

    def apply(x: Array) -> Array:
        return gains(kernel @ gains(np.tile(x, (len(kernel), 1)))).sum(axis=0)

    size, bound = root.shape[1], np.inf
    for _, T in arnoldi(apply, np.random.default_rng(0).standard_normal(size), steps=30):
        # How far Lanczos from a random start can fall short, after Kuczyński and Woźniakowski:
        # by more than cosh²(a) in k steps only if its share of the mode is < 1/sinh((2k − 1)a).
        shortfall = np.arcsinh(0.824 * np.sqrt(size) / _RISK) / (2 * T.shape[1] - 1)
        shortfall *= T[-1, -1] != 0 and T.shape[1] < size
        value = np.linalg.eigvalsh(symmetrized(T[:-1]))[-1]
        bound = value * np.cosh(shortfall) ** 2
        if shortfall == 0 or (limit and not value < limit < bound):
            break
    return float(bound)


def _dominant_kernel(poles: list[float], slowest: float, fastest: float) -> Array:
    """Return a semidefinite c with Σ cₗₘ rₗ(a) rₘ(b) ≥ 1/(a + b) for all rates a and b.

    The rₗ(a) are 1/(a + pₗ) for the poles, and 1. A least-squares fit is raised, step by step, by a
    fit to what it falls short by. The rest is made up with a multiple of 1/√(ab).
    """
    rates = np.geomspace(slowest, max(fastest, 2 * slowest), _RATES)
    roots = np.sqrt(rates)[:, None]
    terms = roots * np.column_stack([1 / (rates[:, None] + poles), np.ones(len(rates))])
    sizes = terms.max(axis=0)
    terms, wanted = terms / sizes, roots * roots.T / (rates[:, None] + rates)
    inverse, flat = np.linalg.pinv(terms, 1e-6), nnls(terms, np.ones(len(rates)))[0]
    fit, deficit = np.zeros((len(sizes),) * 2), wanted
    for _ in range(40):
        values, vectors = np.linalg.eigh(inverse @ np.maximum(deficit, 0) @ inverse.T)
        fit += (vectors * np.maximum(values, 0)) @ vectors.T
        deficit = wanted - terms @ fit @ terms.T
    rest = max((deficit / np.outer(terms @ flat, terms @ flat)).max(), 0) + _BETWEEN_RATES
    return (fit + rest * np.outer(flat, flat)) / np.outer(sizes, sizes)
