"""A descriptor system without its algebraic variables.

Once E is diag(E₁₁, 0), the last equations give x₂ = −A₂₂⁻¹(A₂₁x₁ + B₂u). That goes into the drift,
the noise and the output, so the model may gain an Nu and a D.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..._errors import InputError
from ..._machine import require_memory
from ..dense.schur import DENSE_LIMIT
from ..factorization import is_singular
from ..matrices import (
    Array,
    Matrix,
    dense,
    is_symmetric,
    is_zero,
    nonzero_rows,
    symmetrized,
    zeros_like,
)
from ..model import Model
from .constraints import Constraints
from .rounding import cleaned
from .splitting import NullSpace, null_spaces

SMALL_MASS = "a small time constant, by an entry in E (in a second-order model, a small mass)"
LOWER_INDEX = (
    "Replace each such constraint by its derivative until it holds an algebraic variable, or "
    "soften it with a small multiple of its own multiplier, as in 0 = Fx − ελ."
)


def eliminated(model: Model, remedy: str) -> tuple[Model, Array, Array]:
    """Return the model, the variables whose places its states take, and which of those are sums.

    A state is its variable, plus algebraic ones where E holds them only in that combination.
    `remedy` tells how to lower an index above 1, in the terms of the caller's model.
    """
    A, E = model.dynamics.A, model.dynamics.mass
    if is_zero(E):
        raise InputError("E is zero, so the system has no state. For the identity, pass None.")
    equations, variables = null_spaces(E)
    rows, columns = equations.kept, variables.kept
    if len(rows) == model.n:
        return model, columns, np.zeros(model.n, bool)
    L, R = equations.basis.T, variables.basis
    sizes = equations.sizes.T @ abs(A) @ abs(R) + abs(L) @ abs(A) @ variables.sizes
    try:
        constraints = Constraints(L @ A @ R, sizes)
    except np.linalg.LinAlgError:
        raise _undetermined(A, E, remedy) from None
    _require_no_noise(model, equations)
    A21 = (L @ A)[:, columns]
    gain, spread = constraints.solved(equations.of(model.B.T).T, equations.sizes.T @ abs(model.B))

    def substituted(X: Matrix, U: Matrix) -> tuple[Matrix, Matrix]:
        """Return Xx + Uu as the matrices of x₁ and u."""
        X2 = variables.of(X)
        _require_room(constraints.fill(X2, A21), X.shape[0], len(columns))
        terms = abs(X2) @ spread + (abs(X) @ variables.sizes) @ abs(gain)
        of_state = X[:, columns] - constraints.between(X2, A21)
        return _stored(of_state, X), _stored(U - cleaned(X2 @ gain, terms), U)

    drift, B = substituted(A[rows], model.B[rows])
    if np.array_equal(rows, columns) and is_symmetric(A) and is_symmetric(E):
        drift = symmetrized(drift)
    C, D = substituted(model.output, model.D)
    N, Nu = [], [M[rows] for M in model.Nu] or [zeros_like(B)] * model.noises
    for i, M in enumerate(model.dynamics.N):
        of_state, Nu[i] = substituted(M[rows], Nu[i])
        N.append(of_state)
    G = None if model.G is None else model.G[rows]
    smaller = replace(model, B=B, C=C, D=D, Nu=tuple(Nu), G=G)
    found = smaller.replaced(A=drift, N=tuple(N), E=E[rows][:, columns])
    return found, columns, np.isin(columns, nonzero_rows(R))


def _stored(M: Matrix, like: Matrix) -> Matrix:
    """Keep sparse storage, unless most entries have filled in."""
    if sp.issparse(like) and 2 * (M := sp.csr_array(M)).nnz <= M.shape[0] * M.shape[1]:
        return M
    return dense(M)


def _require_room(fill: float, rows: int, states: int) -> None:
    advice = f"To keep it sparse, give the algebraic equations {SMALL_MASS}."
    if fill > DENSE_LIMIT**2 and min(rows, states) > DENSE_LIMIT:
        raise InputError(
            f"Eliminating the algebraic variables would add up to {fill:.3g} entries to a matrix "
            f"of {states} states, but a dense one is limited to {DENSE_LIMIT} states. {advice}"
        )
    require_memory(4 * fill, "Eliminating the algebraic variables", advice)


def _require_no_noise(model: Model, equations: NullSpace) -> None:
    parts = {f"N[{i}]": M for i, M in enumerate(model.dynamics.N)}
    parts |= {f"Nu[{i}]": M for i, M in enumerate(model.Nu) if not is_zero(M)}
    for name, M in (parts | ({} if model.G is None else {"G": model.G})).items():
        if (found := nonzero_rows(equations.of(M.T).T)).size:
            raise InputError(
                f"{name} acts in an algebraic equation (row {equations.free[found[0]]}, or its sum "
                "with others in which E cancels), so an algebraic variable is not a linear "
                f"function of the state and the input. Give that equation {SMALL_MASS}."
            )


def _undetermined(A: Matrix, E: Matrix, remedy: str) -> InputError:
    """Tell a singular pencil from a higher index, by A − sE at rates s of all sizes."""
    typical = [np.median(abs(sp.csr_array(M).data)) if not is_zero(M) else 1.0 for M in (A, E)]
    rates = np.pi * typical[0] / typical[1] * 1e6 ** np.array([0, 1, -1, 2, -2.0])
    if all(is_singular(A - s * E) for s in rates):
        return InputError(
            "The pencil sE − A is singular for every s, so the equations do not determine the "
            "variables. Remove an equation that repeats others and a variable that nothing fixes, "
            "such as a free reference potential or pressure."
        )
    return InputError(
        "E is singular and the index is higher than 1: the algebraic equations constrain the "
        f"states, and do not determine the algebraic variables. {remedy}"
    )
