"""Systems from a model in its own form: the conversion of arguments."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

import control as ct
import numpy as np
import scipy.sparse as sp

from .. import _checks
from .._equations import second_order as mechanics
from .._equations.carleman import carleman, carleman_mass
from .._equations.descriptor.elimination import LOWER_INDEX, SMALL_MASS, eliminated
from .._equations.matrices import (
    Array,
    Matrix,
    dense,
    identity,
    is_zero,
    nonzero_rows,
    stacked,
    zeros_like,
)
from .._equations.model import Model
from .._errors import InputError
from .._labels import counted
from .._machine import require_memory
from . import arguments, naming
from .expansion import expanded

if TYPE_CHECKING:
    from .system import System

Kind = TypeVar("Kind", bound="System")

_NOISE = ("covariance", "Nu", "G")
_MASSLESS = (
    "Here E = diag(I, M), and some motion has neither mass nor damping. If it is the multiplier of "
    "a constraint, put a small negative number on its diagonal entry of K. Otherwise, as when Cv "
    "reads its velocity or it spans several positions, add a little damping to the diagonal of D."
)


def second_order(
    cls: type[Kind], M: Any, D: Any, K: Any, B: Any, C: Any, Cv: Any, NK: Any, ND: Any, kw: Any
) -> Kind:
    if "E" in kw:
        raise InputError("A second-order model takes no E. Its mass is M, and its damping is D.")
    K, kw = _checks.square("K", K), dict(kw)
    n = K.shape[0]
    D = zeros_like(K) if D is None or (isinstance(D, Real) and D == 0) else D
    E, A = mechanics.first_order(_like("M", M, K, "K"), _like("D", D, K, "K"), K)
    if n and is_zero(E[n:]) and is_zero(A[n:, n:]):
        raise InputError("M and D are both zero, so the system has no state.")
    B = _per_position("B", B, n)
    N = _stiffness_and_damping(*(_listed(cls, *it, K, B, kw) for it in [("NK", NK), ("ND", ND)]))
    given = kw.pop("N", None)
    if N and _checks.matrix_list("N", given, A):
        raise InputError("Pass either NK and ND, or N for the state [q; q'], and not both.")
    if kw.get("Nu") is not None:
        forces = _checks.matrix_list("Nu", kw["Nu"], B, "like B")
        kw["Nu"] = [None if is_zero(F) else mechanics.force(F) for F in forces]
    if kw.get("G") is not None:
        kw["G"] = mechanics.force(_per_position("G", kw["G"], n))
    C = _measured(C, Cv, n, sp.issparse(A))
    model = _checked(cls, E, A, mechanics.force(B), C, None, N or given, kw)
    variables = np.arange(2 * n)
    if len(nonzero_rows(E.T)) < 2 * n:
        model, variables = mechanics.without_idle_velocities(model)
    return _without_algebraic(cls, model, variables, 2 * n, _MASSLESS, kw)


def _like(name: str, value: Any, other: Matrix, other_name: str) -> Matrix:
    M = _checks.matrix(name, value)
    _checks.require_shape(name, M, other.shape, f"like {other_name}")
    return M


def _per_position(name: str, value: Any, n: int) -> Matrix:
    F = _checks.matrix(name, value, (1, -1) if n == 1 else (-1, 1))
    _checks.require_shape(name, F, (n, F.shape[1]), "(forces, with one row per position)")
    return F


def _stiffness_and_damping(NK: tuple[Matrix, ...], ND: tuple[Matrix, ...]) -> list[Matrix | None]:
    if NK and ND and len(NK) != len(ND):
        raise InputError(
            f"NK and ND take a matrix for each noise or input, but NK has {len(NK)} and ND has "
            f"{len(ND)}. Fill in None where one does not act: NK=[K1, None], ND=[None, D2]."
        )
    pairs = zip(NK or map(zeros_like, ND), ND or map(zeros_like, NK), strict=True)
    return [None if all(map(is_zero, pair)) else mechanics.coupling(*pair) for pair in pairs]


def _measured(C: Any, Cv: Any, n: int, sparse: bool) -> Matrix:
    """Return [C, Cv]."""
    if C is None and Cv is None:
        C = identity(n) if sparse else np.eye(n)
    parts = {}
    for name, value in {"C": C, "Cv": Cv}.items():
        if value is not None:
            parts[name] = M = _checks.matrix(name, value, (-1, 1) if n == 1 else (1, -1))
            shape = (next(iter(parts.values())).shape[0], n)
            _checks.require_shape(name, M, shape, "(outputs by positions)")
    return stacked([[parts.get(name, zeros_like(M)) for name in ("C", "Cv")]])


def _is_bilinear(cls: type) -> bool:
    return issubclass(cls, ct.NonlinearIOSystem)


def _listed(
    cls: type, name: str, value: Any, like: Matrix, B: Matrix, kw: dict[str, Any]
) -> tuple[Matrix, ...]:
    """Return one matrix for each noise or input, or none at all."""
    count = B.shape[1]
    if _is_bilinear(cls) and isinstance(value, Mapping):
        value = arguments.by_input(
            value, list(naming.label_index("input", kw.get("inputs"), count))
        )
    found = _checks.matrix_list(name, value, like, "like A" if name == "N" else "like K")
    if _is_bilinear(cls) and len(found) not in (0, count):
        raise InputError(
            f"{name} must have one entry per input, but has {len(found)} for "
            f"{counted(count, 'input')}. Pass None for an input that multiplies no state."
        )
    return found


def _checked(cls: type, E: Any, A: Any, B: Any, C: Any, D: Any, N: Any, kw: Any) -> Model:
    """Return a model whose E may be singular. Its noise is taken out of `kw`."""
    if _is_bilinear(cls) and (wrong := [key for key in _NOISE if key in kw]):
        raise InputError(f"A BilinearSystem has no noise, and so no {wrong[0]}. Use StochasticLTI.")
    if _is_bilinear(cls):
        A = _checks.square("A", A)
        N = _listed(cls, "N", N, A, _checks.columns("B", B, A.shape[0]), kw)
    noise = {key: kw.pop(key, None) for key in _NOISE}
    model = arguments.checked_model(A, B, C, D, None, N, **noise)
    E = None if E is None else _like("E", E, model.dynamics.A, "A")
    return replace(model, dynamics=replace(model.dynamics, E=E))


def descriptor(cls: type[Kind], E: Any, A: Any, B: Any, C: Any, D: Any, kw: Any) -> Kind:
    kw = dict(kw)
    if "N" not in kw and kw.get("Nu") is None and kw.get("G") is None:
        raise TypeError("from_descriptor needs N. Pass N=[] for a linear system.")
    model = _checked(cls, E, A, B, C, D, kw.pop("N", []), kw)
    return _without_algebraic(cls, model, np.arange(model.n), model.n, LOWER_INDEX, kw)


def _without_algebraic(
    cls: type[Kind], model: Model, variables: Array, count: int, remedy: str, kw: dict[str, Any]
) -> Kind:
    """`variables` are the model's, among the `count` that the caller has and may have labelled."""
    if model.dynamics.E is not None and model.n:
        model, kept, sums = eliminated(model, remedy)
        if model.n < count:
            labels = list(naming.label_index("state", kw.get("states"), count))
            states = zip(variables[kept], sums.tolist(), strict=True)
            kw = kw | {"states": [labels[i] + "+" * is_sum for i, is_sum in states]}
    matrices = model.matrices
    if _is_bilinear(cls):
        del matrices["covariance"]
        if model.forced:
            raise InputError(
                "N multiplies an algebraic variable that follows the input at once, which gives a "
                "term in u² that a BilinearSystem cannot hold. Give the algebraic equation that "
                f"holds the input {SMALL_MASS}."
            )
    return cls(**matrices, **kw)


def quadratic(cls: type[Kind], A: Any, H: Any, B: Any, C: Any, N: Any, kw: Any) -> Kind:
    kw = dict(kw)
    model = _checked(cls, None, A, B, None, None, N, kw)
    n, A, B = model.n, model.dynamics.A, dense(model.B)
    E = arguments.mass_matrix(kw.pop("E", None), n)
    if not sp.issparse(H) and (H := _checks.array("H", H)).shape == (n, n, n):
        H = H.reshape(n, n**2)
    H = _checks.matrix("H", H)
    _checks.require_shape("H", H, (n, n**2), "(one column per entry of x⊗x)")
    N = [sp.csr_array(M) for M in model.dynamics.N] or [sp.csr_array((n, n))] * B.shape[1]
    mass, entries = n if E is None else (E != 0).sum(), sum((M != 0).sum() for M in (A, B, *N))
    floats = 10.0 * mass * entries + 4.0 * n**2 * (1 + B.shape[1])
    require_memory(floats, f"The Carleman form of {n} states", "Use a model with fewer states.")
    C = identity(n) if C is None else _checks.matrix("C", C, (-1, 1) if n == 1 else (1, -1))
    if C.shape[1] != n + n**2:
        _checks.require_shape("C", C, (C.shape[0], n), "(one column per state)")
        C = stacked([[C, sp.csr_array((C.shape[0], n**2))]])
    if kw.get("states") is not None:
        labels = list(naming.label_index("state", kw["states"], n))
        kw["states"] = labels + [f"{first}*{second}" for first in labels for second in labels]
    A, B, N = carleman(sp.csr_array(A), sp.csr_array(H), B, N, E)
    return cls(A, B, C, N=N, E=None if E is None else carleman_mass(E), **kw)


def nonlinear(cls: type[Kind], sys: Any, x0: Any, u0: Any) -> Kind:
    if not isinstance(sys, ct.NonlinearIOSystem):
        raise InputError(f"sys must be a control.NonlinearIOSystem, not a {type(sys).__name__}.")
    arguments.require_continuous("sys", sys)
    if not sys.nstates or sys.ninputs is None:
        raise InputError(
            "sys must have states and inputs: pass states= and inputs= to control.nlsys."
        )
    if isinstance(x0, ct.OperatingPoint):
        if x0.states is None:
            raise InputError(
                "x0 is an operating point without states, since control.find_operating_point "
                "found no equilibrium. Start it from a better guess."
            )
        x0, u0 = x0.states, u0 if np.any(u0) else x0.inputs
    x = _checks.state("x0", x0, sys.nstates)
    u = _checks.state("u0", u0, sys.ninputs, "input")
    A, H, B, C, D, N = expanded(sys, x, u)
    labels = {"inputs": sys.input_labels, "outputs": sys.output_labels or None}
    labels["states"] = sys.state_labels if naming.is_given("state", sys.state_labels) else None
    return quadratic(cls, A, H, B, C, N, labels | {"D": D, "name": naming.given_name(sys)})
