"""Benchmark systems from the literature on model reduction, with sparse matrices."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _checks
from ._machine import require_memory
from ._systems.bilinear import BilinearSystem
from ._systems.stochastic import StochasticLTI

__all__ = ["bilinear_heat", "rc_ladder", "stochastic_heat"]


def stochastic_heat(k: int = 20) -> StochasticLTI:
    """Return the heat equation on a square, with one edge controlled and a noisy Robin edge.

    With h = 1/(k + 1), T = tridiag(1, −2, 1) and S = e₁e₁ᵀ ⊗ I::

        A = (I⊗T + T⊗I + 0.8 S)/h²      N = 0.8 S/h      B = (𝟙 ⊗ e₁)/h

    These matrices reproduce the experiment of Redmann and Pontes Duff. They are the literature's
    benchmark, not a consistent discretisation: note the 0.8 in A and the 1/h in B.

    Parameters
    ----------
    k : int
        The number of grid points on a side. There are k² states, which are also the outputs.

    Examples
    --------
    >>> sb.models.stochastic_heat(20)
    <StochasticLTI heat: 400 states, 1 input, 400 outputs, 1 noise>
    """
    return StochasticLTI(**_heat(k))


def bilinear_heat(k: int = 20) -> BilinearSystem:
    """Return the matrices of `stochastic_heat` as a bilinear system: the input drives B and N.

    Parameters
    ----------
    k : int
        The number of grid points on a side.

    Examples
    --------
    >>> round(sb.models.bilinear_heat(20).critical_gamma(), 3)
    0.675
    """
    return BilinearSystem(**_heat(k))


def rc_ladder(k: int = 10) -> BilinearSystem:
    """Return the second-order Carleman form of a ladder of capacitors and diodes.

    The circuit is v' = −Gᵀg(Gv) + e₁u and y = v₁, with g(w) = exp(40w) + w − 1 and
    Gv = (v₁, v₁ − v₂, …). The state is [v; v⊗v]. The model is not symmetric, and needs γ > 1.

    Parameters
    ----------
    k : int
        The number of nodes. There are k + k² states.

    Examples
    --------
    >>> round(sb.models.rc_ladder(6).critical_gamma(), 6)
    1.102638
    """
    k = _grid_size(k)
    I, first = sp.eye_array(k), sp.eye_array(k, 1)
    G = sp.csr_array(sp.eye_array(k, k=-1) - I + 2 * first @ first.T)
    squares = sp.vstack([sp.kron(G[[j]], G[[j]], "coo") for j in range(k)])
    linear, quadratic = -41 * G.T @ G, -800 * G.T @ squares
    A = sp.block_array([[linear, quadratic], [None, sp.kronsum(linear, linear)]])
    coupling = sp.kron(first, I, "coo") + sp.kron(I, first, "coo")
    N = sp.block_array([[sp.coo_array((k, k)), None], [coupling, sp.coo_array((k**2, k**2))]])
    B = np.eye(k + k**2, 1)
    return BilinearSystem(A, B, B.T, N=N, name="rc_ladder")


def _heat(k: int) -> dict[str, Any]:
    k = _grid_size(k)
    h, first = 1 / (k + 1), sp.eye_array(k, 1)
    T = sp.eye_array(k, k=-1) - 2 * sp.eye_array(k) + sp.eye_array(k, k=1)
    S = sp.kron(first @ first.T, sp.eye_array(k), "csr")
    A = (sp.kronsum(T, T, "csr") + 0.8 * S) / h**2
    return {"A": A, "B": np.tile(np.eye(k, 1), (k, 1)) / h, "N": 0.8 * S / h, "name": "heat"}


def _grid_size(k: int) -> int:
    k = _checks.integer("k", k)
    require_memory(100.0 * min(k, 10**100) ** 2, f"A model with k={k!s:.20}", "Lower k.")
    return k
