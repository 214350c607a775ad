"""Balanced reduction that keeps the static gain of the mean (singular perturbation).

The states beyond the first r are held where their drift vanishes. Then Ax + Bu lies in the range of
EV, and Wᵀx = x̂, which needs no basis of those states:

    x = Ṽx̂ + Su,      Â = (WᵀA⁻¹EV)⁻¹,   Ṽ = A⁻¹EVÂ,   S = (ṼWᵀ − I)A⁻¹B

That x goes into the drift, the noise and the output, so D gains CS, and Nuᵢ gains WᵀE⁻¹NᵢS.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._analyses.solver import Solver
from .._equations.factorization import solve_accurately
from .._equations.matrices import Array, dense, times
from .._equations.model import Model
from .._errors import InputError
from .balanced import BALANCED
from .orders import Reduced, reduce
from .ranking import Ranking

_TOL = 1e-7  # of the solves with A, and so about that of the gain


def matched(solver: Solver, orders: list[int], in_class: Callable[[Model], Model]) -> list[Reduced]:
    """`in_class` removes the terms that the system's class cannot hold."""

    def project(model: Model, ranking: Ranking, V: Array, W: Array) -> tuple[Model, Array]:
        try:
            rom, V = _held(model, V, W)
        except np.linalg.LinAlgError:
            rom, V = _through_realization(model, ranking, V.shape[1])
        return in_class(rom), V

    return reduce(replace(BALANCED, name="matchdc", project=project), solver, orders, None)


def _held(model: Model, V: Array, W: Array) -> tuple[Model, Array]:
    dynamics, order = model.dynamics, V.shape[1]
    right = np.hstack([times(dynamics.E, V), dense(model.B)])
    Y, X = np.hsplit(solve_accurately(dynamics.A, right, _TOL), [order])
    A = solve_accurately(W.T @ Y, np.eye(order), _TOL)
    V = Y @ A
    S = V @ (W.T @ X) - X
    rom, test = model.projected(V, W), dynamics.solve_mass(W, transposed=True).T
    pairs = zip(dynamics.padded(model.noises).N, rom.input_noise(model.noises), strict=True)
    Nu = tuple(Nu + test @ (N @ S) for N, Nu in pairs) if dynamics.noisy else rom.Nu
    return rom.replaced(A=A, B=A @ (W.T @ X), D=dense(model.D) + times(model.C, S), Nu=Nu), V


def _through_realization(model: Model, ranking: Ranking, order: int) -> tuple[Model, Array]:
    """Leave out first what is not reached or not seen, such as a conserved quantity."""
    V, W = ranking.bases(len(ranking.values))
    leading = np.eye(V.shape[1], order)
    try:
        rom, small = _held(model.projected(V, W), leading, leading)
    except np.linalg.LinAlgError:
        raise InputError(
            f"method='matchdc' found no model of order {order}: the system has a pole at 0 and so "
            "no static gain, or the other states have no steady value. Use method='truncate'."
        ) from None
    return rom, V @ small
