"""The matrices of systems in parallel, in series and in a loop. States are ordered as in control.

E stays on the left of each state equation, so it only ever joins a block diagonal. An input acts
through each Nuᵢ as it does through B, so what a connection adds to A through B, it adds to Nᵢ
through Nuᵢ.
"""

from collections.abc import Callable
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
    block_diagonal,
    dense,
    identity,
    is_identity,
    is_zero,
    largest,
    nonzero_rows,
    selection,
    stacked,
    zeros,
    zeros_like,
)
from .model import Dynamics, Model

_SMALL = 10**6  # entries; a larger product is stored sparse if most of it is zero
_FLOATS_PER_ENTRY = 6  # with its indices, and the copies that assembling a system takes

Wiring = Callable[[Matrix, Matrix], Matrix]  # from the B of each of two systems, or their Nuᵢ


def gain(D: Matrix) -> Model:
    """Return the system without states y = D u."""
    outputs, inputs = D.shape
    return Model(Dynamics(np.zeros((0, 0))), np.zeros((0, inputs)), np.zeros((outputs, 0)), D)


def parallel(first: Model, second: Model) -> Model:
    """Return the system whose output is the sum of the two."""
    C, D = _beside(first.output, second.output), total(first.D, second.D)
    return _joined(first, second, C, D, _above)


def appended(first: Model, second: Model) -> Model:
    """Return the system with the inputs and outputs of both, which are not connected."""
    C, D = block_diagonal([first.output, second.output]), block_diagonal([first.D, second.D])
    return _joined(first, second, C, D, lambda B1, B2: block_diagonal([B1, B2]))


def series(first: Model, second: Model) -> Model:
    """Return the system in which the output of `first` drives `second`."""
    C = _beside(product(second.D, first.output), second.output)
    n1, n2 = first.n, second.n

    def inputs(B1: Matrix, B2: Matrix) -> Matrix:
        return _above(B1, product(B2, first.D))

    def coupling(B1: Matrix, B2: Matrix) -> Matrix:
        drive = _beside(product(B2, first.output), sp.csr_array((n2, n2)))
        return _above(sp.csr_array((n1, n1 + n2)), drive)

    return _joined(first, second, C, product(second.D, first.D), inputs, coupling)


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

    def through(X1: Matrix, X2: Matrix) -> Wiring:
        return lambda B1, B2: _above(product(B1, X1), product(B2, X2))

    return _joined(forward, back, C, D, through(G, D), through(U, C))


def state_feedback(system: Model, K: Matrix) -> Model:
    """Return the system under u = v − Kx, with the input v."""
    closed = _coupled(system, product(system.B, -K), [product(Nu, -K) for Nu in system.Nu])
    if is_zero(system.D):
        return _finite(closed)
    return _finite(replace(closed, C=total(system.output, product(system.D, -K))))


def repeated(system: Model, count: int) -> Model:
    """Return `count` copies side by side, under the same noise."""
    N, G = system.dynamics.N, system.G
    parts = (system.dynamics.A, system.B, system.output, system.D, *N, *system.Nu)
    require_room(count * sum(int((M != 0).sum()) for M in parts))
    small = not sp.issparse(system.dynamics.A) and 0 < count * system.n <= 1000  # states

    def copies(M: Matrix) -> Matrix:
        result = sp.csr_array(sp.kron(identity(count), sp.csr_array(M), "csr"), dtype=float)
        return dense(result) if small or not result.shape[0] * result.shape[1] else result

    A, B, C, D, *noise = map(copies, parts)
    E = None if system.dynamics.E is None else copies(system.dynamics.E)
    dynamics, Nu = Dynamics(A, tuple(noise[: len(N)]), E), tuple(noise[len(N) :])
    G = None if G is None else stacked([[G]] * count)
    return Model(dynamics, B, C, D, system.covariance, Nu, G)


def subsystem(system: Model, outputs: list[int], inputs: list[int]) -> Model:
    C, D = _or_state(system.output[outputs]), system.D[outputs][:, inputs]
    return replace(system.with_inputs(lambda B: B[:, inputs]), C=C, D=D)


def separated(first: Model, second: Model) -> tuple[Model, Model]:
    """Return both systems with the noises of `first`, followed by those of `second`."""
    K = None
    if first.covariance is not None or second.covariance is not None:
        K = la.block_diag(first.noise_covariance, second.noise_covariance)

    def among(system: Model, before: int, after: int) -> Model:
        def placed(own: tuple[Matrix, ...], like: Matrix) -> tuple[Matrix, ...]:
            zero = (zeros_like(like),)
            return zero * before + own + zero * (system.noises - len(own) + after)

        G = system.G
        if G is not None:
            G = stacked([[zeros(system.n, before), G, zeros(system.n, after)]])
        N, Nu = placed(system.dynamics.N, system.dynamics.A), system.Nu
        return system.replaced(N=N, Nu=Nu and placed(Nu, system.B), G=G, covariance=K)

    return among(first, 0, second.noises), among(second, first.noises, 0)


def _joined(
    first: Model,
    second: Model,
    C: Matrix,
    D: Matrix,
    inputs: Wiring,
    coupling: Wiring | None = None,
) -> Model:
    """Return the system with the states of both, whose drift has `coupling` added."""
    require_same_noise(first, second)
    joint = replace(first.beside(second, inputs=inputs), C=_or_state(C), D=D)
    if coupling is not None:
        noise = map(coupling, first.input_noise(len(joint.Nu)), second.input_noise(len(joint.Nu)))
        joint = _coupled(joint, coupling(first.B, second.B), list(noise))
    return _finite(joint)


def _coupled(system: Model, drift: Matrix, noise: list[Matrix]) -> Model:
    """Return the system with `drift` added to A, and `noise` to the first Nᵢ."""

    def plus(M: Matrix, change: Matrix) -> Matrix:
        return M + (sp.csr_array(change) if sp.issparse(M) else dense(change))

    N = system.dynamics.padded(len(noise)).N
    N = (*map(plus, N, noise), *N[len(noise) :])
    return system.replaced(A=plus(system.dynamics.A, drift), N=N, Nu=system.Nu, G=system.G)


def _finite(system: Model) -> Model:
    parts = (system.dynamics.A, system.B, system.output, system.D, *system.dynamics.N, *system.Nu)
    if not all(np.isfinite(largest(M)) for M in parts):
        raise InputError("The matrices of the connected system overflow. Use smaller gains.")
    return system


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
    if not (first.noises and second.noises):
        return
    if first.noises != second.noises:
        fault = f"have {first.noises} and {second.noises} noises"
    elif _same_covariance(first, second):
        return
    else:
        fault = "differ in its covariance"
    raise InputError(
        f"The systems share their noise, but {fault}. For separate noises, use independent(a, b)."
    )


def _same_covariance(first: Model, second: Model) -> bool:
    if first.covariance is second.covariance:
        return True
    K1, K2 = first.noise_covariance, second.noise_covariance
    sizes = np.sqrt(K1.diagonal())
    return not np.any(abs(K1 - K2) > 100 * EPS * np.outer(sizes, sizes))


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
