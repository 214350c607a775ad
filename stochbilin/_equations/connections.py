"""The matrices of systems in parallel, in series and in a loop. States are ordered as in control.

E stays on the left of each state equation, so it only ever joins a block diagonal.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._errors import InputError
from .._systems.arguments import Matrices, require_same_noise
from .dynamics import Dynamics
from .matrices import (
    EPS,
    Array,
    Matrix,
    dense,
    identity,
    is_identity,
    largest,
    nonzero_rows,
    selection,
    stacked,
)
from .products import product, require_room, total

_DENSE_COPIES = 1000  # states; more copies of a dense system are stored sparse
_SINGULAR = 0.1 / EPS  # a loop's condition, beyond which rounding D could make it singular


def gain(D: Matrix) -> Matrices:
    """Return the system without states y = D u."""
    outputs, inputs = D.shape
    return Matrices(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), D, None, ())


def parallel(first: Matrices, second: Matrices) -> Matrices:
    """Return the system whose output is the sum of the two."""
    B, C = _above(first.B, second.B), _beside(_output(first), _output(second))
    return _joined(first, second, B, C, total(first.D, second.D))


def series(first: Matrices, second: Matrices) -> Matrices:
    """Return the system in which the output of `first` drives `second`."""
    B = _above(first.B, product(second.B, first.D))
    C = _beside(product(second.D, _output(first)), _output(second))
    n1, n2 = first.A.shape[0], second.A.shape[0]
    drive = _beside(product(second.B, _output(first)), sp.csr_array((n2, n2)))
    coupling = _above(sp.csr_array((n1, n1 + n2)), drive)
    return _joined(first, second, B, C, product(second.D, first.D), coupling)


def loop(forward: Matrices, back: Matrices, sign: float) -> Matrices:
    """Return the system from r to y₁, where u₁ = r + sign·y₂ and u₂ = y₁.

    With G = (I − sign·D₂D₁)⁻¹ and U = sign·G [D₂C₁, C₂], the joint state x gives u₁ = Ux + Gr.
    """
    G = _loop_inverse(sign * back.D, forward.D)
    C1, C2 = _output(forward), _output(back)
    U = product(sign * G, _beside(product(back.D, C1), C2))
    shape = (C1.shape[0], C2.shape[1])
    unseen = sp.csr_array(shape) if sp.issparse(C1) else np.zeros(shape)
    C, D = total(_beside(C1, unseen), product(forward.D, U)), product(forward.D, G)
    B = _above(product(forward.B, G), product(back.B, D))
    return _joined(forward, back, B, C, D, _above(product(forward.B, U), product(back.B, C)))


def repeated(system: Matrices, count: int) -> Matrices:
    """Return `count` copies side by side, under the same noise."""
    if count == 1:
        return system
    parts = (system.A, system.B, _output(system), system.D, *system.N)
    require_room(count * sum(int((M != 0).sum()) for M in parts))
    small = not sp.issparse(system.A) and 0 < count * system.A.shape[0] <= _DENSE_COPIES

    def copies(M: Matrix) -> Matrix:
        result = sp.csr_array(sp.kron(identity(count), sp.csr_array(M), "csr"), dtype=float)
        return dense(result) if small or not result.shape[0] * result.shape[1] else result

    A, B, C, D, *N = map(copies, parts)
    E = None if system.E is None else copies(system.E)
    return Matrices(A, B, C, D, E, tuple(N), system.covariance)


def subsystem(system: Matrices, outputs: list[int], inputs: list[int]) -> Matrices:
    C = _output(system)[outputs]
    return replace(system, B=system.B[:, inputs], C=_or_state(C), D=system.D[outputs][:, inputs])


def separated(first: Matrices, second: Matrices) -> tuple[Matrices, Matrices]:
    """Return both systems with the noises of `first`, followed by those of `second`."""
    count, own = len(first.N) + len(second.N), len(second.N)
    K = None
    if first.covariance is not None or second.covariance is not None:
        K = la.block_diag(_covariance(first), _covariance(second))
    N1, N2 = (_dynamics(system).padded(count).N for system in (first, second))
    return replace(first, N=N1, covariance=K), replace(second, N=N2[own:] + N2[:own], covariance=K)


def _joined(
    first: Matrices,
    second: Matrices,
    B: Matrix,
    C: Matrix,
    D: Matrix,
    coupling: Matrix | None = None,
) -> Matrices:
    """Return the system with the states of both, whose drift has `coupling` added."""
    require_same_noise(_covariance(first), _covariance(second))
    joint = _dynamics(first).beside(_dynamics(second))
    A = joint.A
    if coupling is not None:
        A = A + (sp.csr_array(coupling) if sp.issparse(A) else dense(coupling))
    if not all(np.isfinite(largest(M)) for M in (A, B, C, D)):
        raise InputError("The matrices of the connected system overflow. Use smaller gains.")
    return Matrices(
        A, B, _or_state(C), D, joint.E, joint.N, (first if first.N else second).covariance
    )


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
    if not condition < _SINGULAR:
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


def _output(system: Matrices) -> Matrix:
    return identity(system.A.shape[0]) if system.C is None else system.C


def _or_state(C: Matrix) -> Matrix | None:
    return None if sp.issparse(C) and is_identity(C) else C


def _dynamics(system: Matrices) -> Dynamics:
    return Dynamics(system.A, system.N, system.E)


def _covariance(system: Matrices) -> Array:
    return np.eye(len(system.N)) if system.covariance is None else system.covariance
