"""Benchmark systems from the literature on model reduction, with sparse matrices."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _checks
from ._equations.carleman import carleman
from ._equations.matrices import Array, Matrix
from ._machine import require_memory
from ._systems.bilinear import BilinearSystem
from ._systems.stochastic import StochasticLTI

__all__ = [
    "bilinear_heat",
    "burgers",
    "convection_diffusion",
    "fokker_planck",
    "mass_spring_chain",
    "rc_ladder",
    "stochastic_heat",
]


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
    A, B, N = carleman(-41 * G.T @ G, -800 * G.T @ squares, first.toarray(), [sp.csr_array((k, k))])
    return BilinearSystem(A, B, B.T, N=N, name="rc_ladder")


def burgers(k: int = 20, *, viscosity: float = 0.1) -> BilinearSystem:
    """Return the second-order Carleman form of Burgers' equation, driven at one end.

    The equation is v' + v·∂v/∂x = viscosity·∂²v/∂x² on (0, 1), with v(0) = u and v(1) = 0, in
    central differences. The state is [v; v⊗v], and the output is the mean of v.

    Parameters
    ----------
    k : int
        The number of inner grid points. There are k + k² states.
    viscosity : float
        A smaller one makes the quadratic term matter more.

    Examples
    --------
    >>> sb.models.burgers(10)
    <BilinearSystem burgers: 110 states, 1 input, 1 output>
    """
    k, viscosity = _grid_size(k), _checks.positive("viscosity", viscosity)
    I, first, slope = sp.eye_array(k, format="csr"), sp.eye_array(k, 1), sp.csr_array(_slope(k))
    convection = -sp.vstack([sp.kron(I[[j]], slope[[j]], "coo") for j in range(k)])
    inflow, N = viscosity * (k + 1) ** 2 * first.toarray(), (k + 1) / 2 * first @ first.T
    A, B, N = carleman(viscosity * _curvature(k), convection, inflow, [N])
    return BilinearSystem(A, B, np.r_[np.full(k, 1 / k), np.zeros(k**2)], N=N, name="burgers")


def fokker_planck(k: int = 20, *, beta: float = 3.0, tilt: float = 0.2) -> BilinearSystem:
    """Return the density of particles that diffuse in a double well, pushed along x by the input.

    The potential is (x² − 1)²/2 + tilt·x + y²/2 on [−2, 2]², in finite volumes. The state is the
    deviation from the stationary density, and the output the mass that has moved to x > 0. The
    total mass is conserved, so A has an eigenvalue 0, which the input does not reach.

    Parameters
    ----------
    k : int
        The number of cells on a side. There are k² states.
    beta : float
        The inverse temperature.
    tilt : float
        The slope that makes one well deeper.

    Examples
    --------
    >>> round(sb.models.fokker_planck(20).critical_gamma(), 4)
    1.0565
    """
    k = _grid_size(k, least=2)
    beta, tilt = _checks.positive("beta", beta), _checks.number("tilt", tilt)
    h, I = 4 / k, sp.eye_array(k)
    x, y = _square(h * (np.arange(k) + 0.5) - 2)
    energy = beta * ((x**2 - 1) ** 2 / 2 + tilt * x + y**2 / 2)
    density = np.exp(energy.min() - energy)
    jump = sp.eye_array(k - 1, k, k=1) - sp.eye_array(k - 1, k)
    along = sp.kron(I, jump, "csr")
    faces = sp.vstack([along, sp.kron(jump, I)], "csr")
    # A particle crosses a face at a rate that makes the density stationary.
    flux = faces.copy()
    flux.data *= np.exp(flux.data * np.repeat(faces @ energy / 2, 2))
    A, N = -faces.T @ flux / (beta * h**2), along.T @ abs(along) / (2 * h)
    B = N @ density / (density.sum() * h**2)
    return BilinearSystem(A, B, h**2 * (x > 0), N=N, name="fokker_planck")


def convection_diffusion(
    k: int = 20, *, strength: float = 0.7, wind: float = 20.0
) -> StochasticLTI:
    """Return heat that diffuses on the unit square, and drifts along x in a fluctuating wind.

    The equation is dv = (Δv − wind·∂v/∂x + b·u) dt + strength·∂v/∂x dW, with v = 0 on the edges, in
    central differences. The heater b covers x < 0.5 and y < 0.3. The output is the mean of v.

    Parameters
    ----------
    k : int
        The number of inner grid points on a side. There are k² states.
    strength : float
        The size of the wind's noise. The system is stable below √2.
    wind : float
        The mean wind speed.

    Examples
    --------
    >>> sb.models.convection_diffusion(10).is_mean_square_stable()
    True
    """
    k = _grid_size(k)
    strength, wind = _checks.number("strength", strength), _checks.number("wind", wind)
    x, y = _square(np.arange(1, k + 1) / (k + 1))
    slope = sp.kron(sp.eye_array(k), _slope(k), "csr")
    A = sp.kronsum(_curvature(k), _curvature(k), "csr") - wind * slope
    B, C = 1.0 * ((x < 0.5) & (y < 0.3)), np.full(k**2, 1 / k**2)
    return StochasticLTI(A, B, C, N=strength * slope, name="convection_diffusion")


def mass_spring_chain(k: int = 100, *, damping: float = 0.05, jitter: float = 0.1) -> StochasticLTI:
    """Return a lightly damped chain of masses between two walls, with a random stiffness.

    The equation is M q'' + D q' + (1 + jitter·ξ) K q = e₁u for a white noise ξ, with
    K = tridiag(−1, 2.05, −1), the masses 1 + sin(i)/2 and D = damping·(M + K). The state is
    [q; q'], and the output is the position of the fifth mass.

    Parameters
    ----------
    k : int
        The number of masses, at least 5. There are 2k states.
    damping : float
        The factor of the Rayleigh damping.
    jitter : float
        The size of the stiffness's noise.

    Examples
    --------
    >>> sb.models.mass_spring_chain(20)
    <StochasticLTI mass_spring_chain: 40 states, 1 input, 1 output, 1 noise>
    """
    k = _grid_size(k, dimensions=1, least=5)
    damping, jitter = _checks.number("damping", damping), _checks.number("jitter", jitter)
    K = (2 + 0.05) * sp.eye_array(k) - sp.eye_array(k, k=1) - sp.eye_array(k, k=-1)
    M = sp.diags_array(1 + np.sin(np.arange(k)) / 2)
    D, B, C = damping * (M + K), np.eye(k, 1), np.eye(1, k, 4)
    return StochasticLTI.from_second_order(M, D, K, B, C, NK=jitter * K, name="mass_spring_chain")


def _curvature(k: int) -> Matrix:
    return (sp.eye_array(k, k=-1) - 2 * sp.eye_array(k) + sp.eye_array(k, k=1)) * (k + 1) ** 2


def _slope(k: int) -> Matrix:
    return (sp.eye_array(k, k=1) - sp.eye_array(k, k=-1)) * (k + 1) / 2


def _square(points: Array) -> tuple[Array, Array]:
    return np.tile(points, len(points)), np.repeat(points, len(points))


def _heat(k: int) -> dict[str, Any]:
    k = _grid_size(k)
    h, first = 1 / (k + 1), sp.eye_array(k, 1)
    T = sp.eye_array(k, k=-1) - 2 * sp.eye_array(k) + sp.eye_array(k, k=1)
    S = sp.kron(first @ first.T, sp.eye_array(k), "csr")
    A = (sp.kronsum(T, T, "csr") + 0.8 * S) / h**2
    return {"A": A, "B": np.tile(np.eye(k, 1), (k, 1)) / h, "N": 0.8 * S / h, "name": "heat"}


def _grid_size(k: int, dimensions: int = 2, least: int = 1) -> int:
    k = _checks.integer("k", k, least)
    require_memory(100.0 * min(k, 10**100) ** dimensions, f"A model with k={k!s:.20}", "Lower k.")
    return k
