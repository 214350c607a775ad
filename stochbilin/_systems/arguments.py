"""From a user's arguments to checked records. Each error names the argument at fault."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, get_args

import control as ct
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from .. import _checks
from .._analyses.solver import Solver, is_large
from .._equations.dense.conditioning import without_wide_units
from .._equations.factorization import is_singular
from .._equations.matrices import EPS, Array, Matrix, dense, largest, symmetrized, zeros
from .._equations.model import Model, correlation
from .._equations.sources import driven
from .._errors import InputError
from .._signals.signal import Signal
from .._typing import SolverName

CHECKED_MASS = 30_000  # states; a larger sparse E is factored, and so checked, on first use


def checked_model(
    A: Any,
    B: Any,
    C: Any,
    D: Any,
    E: Any,
    N: Any,
    covariance: Any = None,
    Nu: Any = None,
    G: Any = None,
) -> Model:
    """Return a model of copies."""
    A = _checks.square("A", A)
    n = A.shape[0]
    B = _checks.columns("B", B, n)
    if C is not None:
        C = _checks.matrix("C", C, (-1, 1) if n == 1 else (1, -1))
        _checks.require_shape("C", C, (C.shape[0], n), "(one column per state)")
    D = _feedthrough(D, n if C is None else C.shape[0], B.shape[1])
    E, N = mass_matrix(E, n), _checks.matrix_list("N", N, A)
    Nu = _checks.matrix_list("Nu", Nu, B, "like B")
    G = None if G is None else _checks.columns("G", G, n)
    count = _noise_count(N=len(N), Nu=len(Nu), G=0 if G is None else G.shape[1])
    G = G if G is not None and G.shape[1] else None
    return Model.of(A, N, E, B=B, C=C, D=D, covariance=_covariance(covariance, count), Nu=Nu, G=G)


def _noise_count(**counts: int) -> int:
    given = {name: count for name, count in counts.items() if count}
    if len(set(given.values())) > 1:
        found = " and ".join(f"{name} has {count}" for name, count in given.items())
        raise InputError(
            f"N and Nu take a matrix for each noise, and G a column, but {found}. Fill in None or "
            "a zero column for a noise that does not act there: N=[N1, None], G=np.c_[0 * g, g]. "
            "NK and ND count as N. In load, list the variables: names={'N': ['N', None], "
            "'G': [None, 'G']}."
        )
    return max(counts.values())


def _feedthrough(value: Any, outputs: int, inputs: int) -> Matrix:
    if value is None:
        return zeros(outputs, inputs)
    D = _checks.matrix("D", value, (-1, 1) if inputs == 1 else (1, -1))
    if D.shape == (1, 1) and not D[0, 0]:
        return zeros(outputs, inputs)
    _checks.require_shape("D", D, (outputs, inputs), "(outputs by inputs)")
    return D


def mass_matrix(value: Any, n: int) -> Matrix | None:
    if value is None:
        return None
    E = _checks.matrix("E", value)
    _checks.require_shape("E", E, (n, n), "like A")
    require_invertible(E, thorough=n <= CHECKED_MASS)
    return E


def require_invertible(E: Matrix, thorough: bool = True) -> None:
    if sp.issparse(E) and E.nnz == E.shape[0] and E.diagonal().all():  # lumped: nothing to factor
        return
    has_pattern = E.diagonal().all() or structural_rank(sp.csr_array(E)) == E.shape[0]
    if not has_pattern or (thorough and is_singular(E)):
        raise InputError(
            "E is singular. The mass matrix must be invertible: for a descriptor system, "
            "from_descriptor eliminates the algebraic equations."
        )


def by_input(N: Mapping[Any, Any], labels: list[str]) -> list[Any]:
    """Turn a dict from input index or label to matrix into one entry per input."""
    entries: dict[int, Any] = {}
    for key, value in N.items():
        if key in labels:
            key = labels.index(key)
        elif (
            isinstance(key, bool) or not isinstance(key, Integral) or key not in range(len(labels))
        ):
            raise InputError(
                f"N has the key {key!r}, which is neither an input's index (0 to "
                f"{len(labels) - 1}) nor its label ({', '.join(labels[:10])})."
            )
        if int(key) in entries:
            raise InputError(f"N gives two matrices for input {key}.")
        entries[int(key)] = value
    return [entries.get(i) for i in range(len(labels))]


def _covariance(value: Any, count: int) -> Array | None:
    if value is None:
        return None
    K = dense(_checks.matrix("covariance", value))
    _checks.require_shape("covariance", K, (count, count), "(one row and column per noise)")
    sizes = np.sqrt(abs(K.diagonal()))
    if np.any(abs(K - K.T) > 100 * EPS * np.outer(sizes, sizes)):
        raise InputError("covariance must be symmetric.")
    K = symmetrized(K)
    lowest = np.linalg.eigvalsh(correlation(K)).min(initial=0)
    if lowest < -count * 100 * EPS or K[sizes == 0].any():
        raise InputError(
            "covariance must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(K)[0]:.3g}."
        )
    return K


def require_continuous(name: str, system: ct.InputOutputSystem) -> None:
    if system.isdtime(strict=True):
        raise InputError(f"{name} must be in continuous time, but has dt={system.dt}.")


def statespace(model: Model) -> ct.StateSpace:
    A, B = (model.dynamics.solve_mass(M) for M in (model.dynamics.A, model.B))
    return ct.StateSpace(A, B, dense(model.output), dense(model.D), 0, remove_useless_states=False)


def checked_solver(default: Solver, kind: Any, tol: Any, horizon: Any, starts: Any) -> Solver:
    model = default.model.mixed
    kind, tol = _checks.choice("solver", kind, get_args(SolverName)), _checks.solver_tol(tol)
    infinite = isinstance(horizon, float | np.floating) and horizon == np.inf
    horizon = None if infinite else _checks.optional_positive("horizon", horizon)
    if starts is not None:
        starts = dense(_checks.columns("initial_states", starts, model.n))
    _checks.require_moderate("horizon", horizon or 0)
    try:
        _require_moderate(model)
    except InputError:
        # The dense solver changes extreme units itself, such as those of a companion form.
        if kind == "lowrank" or is_large(model):
            raise
        _require_moderate(without_wide_units(driven(model)))
    return replace(default, kind=kind, tol=tol, horizon=horizon, initial_states=starts)


def _require_moderate(model: Model) -> None:
    for name in "ABCE":
        if (M := model.matrices[name]) is not None:
            _checks.require_moderate(name, largest(M))
    for name in model.forced:
        _checks.require_moderate(name, largest(model.source(name)))
    for N in model.dynamics.N:  # a tiny N does no harm
        _checks.require_moderate("N", max(largest(N), 1))


def is_list(order: object) -> bool:
    single = isinstance(order, str | bytes | Mapping) or getattr(order, "ndim", 1) == 0
    return isinstance(order, Iterable) and not single


def listed_orders(order: Any) -> list[int]:
    return [_checks.integer("order", entry) for entry in (order if is_list(order) else [order])]


def orders(order: Any, tol: Any) -> list[int]:
    """Return the orders, of which there are none if `tol` decides."""
    if (order is None) == (tol is None):
        raise InputError("Pass either order or tol, and not both.")
    return listed_orders(order) if _checks.optional_positive("tol", tol) is None else []


def direction(z: Any, n: int) -> Array:
    found = _checks.state(
        "z", z if isinstance(z, list | tuple) else np.atleast_1d(_checks.array("z", z)), n
    )
    _checks.require_moderate("z", largest(found))
    return found


def bounded_signal(timepts: Any, inputs: Any, count: int, horizon: float | None) -> Signal | None:
    """Return the input of a bound, if one is given."""
    if (timepts is None) != (inputs is None):
        raise InputError("timepts and inputs go together: pass both or neither.")
    signal = None if timepts is None else Signal(timepts, inputs, count)
    if signal and horizon and not signal.ends_by(horizon):
        raise InputError(
            f"timepts span {signal.duration:g}, but the bound holds only up to the horizon "
            f"{horizon:g}. Pass a longer horizon."
        )
    return signal
