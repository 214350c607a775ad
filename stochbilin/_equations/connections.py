"""The matrices of systems in parallel, in series and in a loop. States are ordered as in control.

E stays on the left of each state equation, so it only ever joins a block diagonal.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._errors import InputError
from .._machine import require_memory
from .matrices import (
    EPS,
    Array,
    Matrix,
    dense,
    identity,
    is_identity,
    is_zero,
    largest,
    nonzero_rows,
    selection,
    stacked,
)
from .model import Dynamics, Model

_SMALL = 10**6  # entries; a larger product is stored sparse if most of it is zero
_FLOATS_PER_ENTRY = 6  # with its indices, and the copies that assembling a system takes


def gain(D: Matrix) -> Model:
    """Return the system without states y = D u."""
    outputs, inputs = D.shape
    return Model(Dynamics(np.zeros((0, 0))), np.zeros((0, inputs)), np.zeros((outputs, 0)), D)


def parallel(first: Model, second: Model) -> Model:
    """Return the system whose output is the sum of the two."""
    B, C = _above(first.B, second.B), _beside(first.output, second.output)
    return _joined(first, second, B, C, total(first.D, second.D))


def series(first: Model, second: Model) -> Model:
    """Return the system in which the output of `first` drives `second`."""
    B = _above(first.B, product(second.B, first.D))
    C = _beside(product(second.D, first.output), second.output)
    n1, n2 = first.n, second.n
    drive = _beside(product(second.B, first.output), sp.csr_array((n2, n2)))
    coupling = _above(sp.csr_array((n1, n1 + n2)), drive)
    return _joined(first, second, B, C, product(second.D, first.D), coupling)


def loop(forward: Model, back: Model, sign: float) -> Model:
    """Return the system from r to y₁, where u₁ = r + sign·y₂ and u₂ = y₁.

    With G = (I − sign·D₂D₁)⁻¹ and U = sign·G [D₂C₁, C₂], the joint state x gives u₁ = Ux + Gr.
    """
    G = _loop_inverse(sign * back.D, forward.D)
    C1, C2 = forward.output, back.output
    U = product(sign * G, _beside(product(back.D, C1), C2))
    shape = (C1.shape[0], C2.shape[1])
    unseen = sp.csr_array(shape) if sp.issparse(C1) else np.zeros(shape)
    C, D = total(_beside(C1, unseen), product(forward.D, U)), product(forward.D, G)
    B = _above(product(forward.B, G), product(back.B, D))
    return _joined(forward, back, B, C, D, _above(product(forward.B, U), product(back.B, C)))


def repeated(system: Model, count: int) -> Model:
    """Return `count` copies side by side, under the same noise."""
    parts = (system.dynamics.A, system.B, system.output, system.D, *system.dynamics.N)
    require_room(count * sum(int((M != 0).sum()) for M in parts))
    small = not sp.issparse(system.dynamics.A) and 0 < count * system.n <= 1000  # states

    def copies(M: Matrix) -> Matrix:
        result = sp.csr_array(sp.kron(identity(count), sp.csr_array(M), "csr"), dtype=float)
        return dense(result) if small or not result.shape[0] * result.shape[1] else result

    A, B, C, D, *N = map(copies, parts)
    E = None if system.dynamics.E is None else copies(system.dynamics.E)
    return Model(Dynamics(A, tuple(N), E), B, C, D, system.covariance)


def subsystem(system: Model, outputs: list[int], inputs: list[int]) -> Model:
    C = system.output[outputs]
    return replace(system, B=system.B[:, inputs], C=_or_state(C), D=system.D[outputs][:, inputs])


def separated(first: Model, second: Model) -> tuple[Model, Model]:
    """Return both systems with the noises of `first`, followed by those of `second`."""
    count, own = len(first.dynamics.N) + len(second.dynamics.N), len(second.dynamics.N)
    K = None
    if first.covariance is not None or second.covariance is not None:
        K = la.block_diag(first.noise_covariance, second.noise_covariance)
    N1, N2 = (system.dynamics.padded(count).N for system in (first, second))
    return first.replaced(N=N1, covariance=K), second.replaced(N=N2[own:] + N2[:own], covariance=K)


def _joined(
    first: Model,
    second: Model,
    B: Matrix,
    C: Matrix,
    D: Matrix,
    coupling: Matrix | None = None,
) -> Model:
    """Return the system with the states of both, whose drift has `coupling` added."""
    require_same_noise(first, second)
    joint = first.dynamics.beside(second.dynamics)
    A = joint.A
    if coupling is not None:
        A = A + (sp.csr_array(coupling) if sp.issparse(A) else dense(coupling))
    if not all(np.isfinite(largest(M)) for M in (A, B, C, D)):
        raise InputError("The matrices of the connected system overflow. Use smaller gains.")
    covariance = (first if first.dynamics.N else second).covariance
    return Model(replace(joint, A=A), B, _or_state(C), D, covariance)


def _loop_inverse(D2: Matrix, D1: Matrix) -> Matrix:
    """Return (I − D₂D₁)⁻¹. Only the inputs in an algebraic loop take a dense inverse."""
    L = product(D2, D1)
    count, looped = L.shape[0], np.union1d(nonzero_rows(L), nonzero_rows(L.T))
    if not len(looped):
        return identity(count)
    require_room(len(looped) ** 2)
    I, condition = np.eye(len(looped)), np.inf
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(I - dense(L[looped][:, looped]))
        sizes = I + dense(product(abs(D2[looped]), abs(D1[:, looped])))
        condition = abs(np.linalg.eigvals(abs(inverse) @ sizes)).max()  # in any units
    if not condition < 0.1 / EPS:  # beyond that, rounding D could make it singular
        raise InputError(
            "The loop is not well posed: I − sign·D₂D₁ is singular, where D₁ is this system's "
            "feedthrough and D₂ that of other."
        )
    if len(looped) == count:
        return inverse
    inside = selection(count, looped)
    return identity(count) - inside @ inside.T + inside @ sp.csr_array(inverse) @ inside.T


def _above(top: Matrix, bottom: Matrix) -> Matrix:
    """Stack two blocks. An empty one has no say in the storage."""
    if top.shape[0] and bottom.shape[0]:
        return stacked([[top], [bottom]])
    return top if top.shape[0] else bottom


def _beside(left: Matrix, right: Matrix) -> Matrix:
    if left.shape[1] and right.shape[1]:
        return stacked([[left, right]])
    return left if left.shape[1] else right


def _or_state(C: Matrix) -> Matrix | None:
    return None if sp.issparse(C) and is_identity(C) else C


def require_same_noise(first: Model, second: Model) -> None:
    """Refuse two models that cannot share their noise. No noise fits any."""
    K1, K2 = first.noise_covariance, second.noise_covariance
    if not (len(K1) and len(K2)):
        return
    sizes = np.sqrt(K1.diagonal())
    if len(K1) != len(K2):
        fault = f"have {len(K1)} and {len(K2)} noises"
    elif np.any(abs(K1 - K2) > 100 * EPS * np.outer(sizes, sizes)):
        fault = "differ in its covariance"
    else:
        return
    raise InputError(
        f"The systems share their noise, but {fault}. For separate noises, use independent(a, b)."
    )


def product(X: Matrix, Y: Matrix) -> Matrix:
    """Return ``X @ Y``. A sparse multiple of the identity keeps the other factor's storage."""
    if _is_scaling(X):
        return X.data[0] * Y
    if _is_scaling(Y):
        return X * Y.data[0]
    entries = float(X.shape[0]) * Y.shape[1]
    nonzeros = min(entries, float(_nonzeros(X, axis=0) @ _nonzeros(Y, axis=1)))
    require_room(nonzeros)
    if not (sp.issparse(X) or sp.issparse(Y)) and entries <= max(_SMALL, 2 * nonzeros):
        return X @ Y
    return sp.csr_array(X) @ sp.csr_array(Y)


def total(X: Matrix, Y: Matrix) -> Matrix:
    """Return ``X + Y``, which is sparse if a term is, unless that term is zero."""
    if is_zero(Y):
        return X
    if is_zero(X):
        return Y
    return sp.csr_array(X) + sp.csr_array(Y) if sp.issparse(X) or sp.issparse(Y) else X + Y


def require_room(entries: float) -> None:
    require_memory(
        _FLOATS_PER_ENTRY * entries,
        f"Connecting the systems fills {entries:.3g} matrix entries, which",
        "Reduce the system first, or connect fewer states: a static gain couples each state "
        "that it reads to each that it drives, and a controller with states and D = 0 does not.",
    )


def _is_scaling(M: Matrix) -> bool:
    if not (sp.issparse(M) and M.nnz and M.shape == (M.nnz, M.nnz) and M.data[0]):
        return False
    return bool(np.all(M.diagonal() == M.data[0]))


def _nonzeros(M: Matrix, axis: int) -> Array:
    return np.asarray((M != 0).sum(axis=axis), dtype=float)
