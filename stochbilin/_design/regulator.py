"""The linear-quadratic regulator: the stabilising solution of

    AᵀS + SA + Σ NᵢᵀSNᵢ + Q = KᵀWK,   W = R + Σ NuᵢᵀSNuᵢ,   WK = BᵀS + Σ NuᵢᵀSNᵢ + crossᵀ.

From any mean-square stabilising K, Newton's method descends to the largest solution. That is the
stabilising one, unless the cost overlooks a mode on the boundary of stability.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._equations.connections import state_feedback
from .._equations.dense import stability
from .._equations.dense.stability import abscissa
from .._equations.matrices import EPS, Array, dense, largest, norm, symmetrized
from .._equations.model import Dynamics, Model
from .._equations.units import balancing_scale
from .._errors import ConvergenceError, NotStableError
from .riccati import Loop, Riccati
from .units import in_units, reached_units

_STEPS = 100  # of either iteration; far from its limit, a Newton step only halves the error
_POWER_STEPS = 4  # towards the eigenvector that limits the noise
_SOLVE_TOL = 1e-6  # of each step's equation, whose residual the next step corrects
_SETTLED = 1e-9  # a relative change of S after which the next would be rounding
_STALLED = 1e-6  # room for more noise, below which S would be too ill-conditioned to be of use
_ACCEPTED = 1e-6  # the largest relative change of S that rounding may keep causing

_BARELY = (
    "The plant may be at the limit of what feedback can stabilise: add an input that acts on its "
    "unstable modes, or lower the noise."
)


def regulator(model: Model, Q: Array, R: Array, cross: Array) -> tuple[Array, Array, float]:
    """Return K, S and the abscissa of the loop."""
    model = replace(model, G=None).mixed.explicit()
    if model.n == 0:
        return cross.T, Q, -np.inf
    # With u = inputs·v − offset·x, the cost has the weight I on v and no cross term.
    inputs = la.solve_triangular(la.cholesky(R), np.eye(len(R)))
    cross = cross @ inputs
    offset, rest = inputs @ cross.T, Q - cross @ cross.T
    Q = np.where(abs(rest) > 8 * EPS * abs(Q), rest, 0.0)  # or rounding would pass for a weight
    model = replace(model, C=np.sqrt(abs(Q.diagonal()))[None], D=np.zeros((1, len(R))))
    model = state_feedback(model, offset).explicit().with_inputs(lambda B: B @ inputs)
    units = reached_units(model, _balanced_units(model), only_finer=True)
    weights = np.outer(units, units)
    riccati = Riccati.of(in_units(model, units), la.block_diag(Q * weights, np.eye(len(R))))
    S, loop = _stabilising_solution(riccati)
    return inputs @ loop.K / units + offset, S / weights, abscissa(loop.form)


def _balanced_units(model: Model) -> Array:
    """Balance the states, with the cost as one more that they drive and that drives them."""
    count = max(len(model.dynamics.N), len(model.Nu))

    def bordered(M: Array, B: Array, C: Array) -> Array:
        return np.block([[M, np.hypot.reduce(dense(B), 1, initial=0)[:, None]], [C, 0]])

    C = dense(model.C)
    pairs = zip(model.dynamics.padded(count).N, model.input_noise(count), strict=True)
    noise = tuple(bordered(N, Nu, 0 * C) for N, Nu in pairs)
    scale = balancing_scale(Dynamics(bordered(model.dynamics.A, model.B, C), noise))
    return scale[:-1] / scale[-1]


def _stabilising_loop(riccati: Riccati) -> Loop:
    """Return the regulator without noise if it will do. Otherwise weigh every state."""
    loop = _noiseless_regulator(riccati)
    with suppress(ConvergenceError):
        if loop and loop.stability_proof(np.ones(riccati.n)) is not None:
            return loop
    riccati, n = _weighing_all(riccati, 1.0), riccati.n
    loop = _noiseless_regulator(riccati) or riccati.loop(np.zeros_like(riccati.M[n:, :n]))
    if not stability.is_hurwitz(loop.form):
        raise NotStableError(
            "No feedback stabilises the plant, even without its noise: A has a mode that does not "
            "decay, and that B reaches too weakly for double precision or not at all. Add an input "
            "that acts on it."
        )
    return _raising_the_noise(riccati, loop.K)


def _noiseless_regulator(riccati: Riccati) -> Loop | None:
    """Return the loop from the Hamiltonian's stable subspace, if it stabilises the mean."""
    n = riccati.n
    A, B, Q = riccati.drift[:, :n], riccati.drift[:, n:], riccati.M[:n, :n]
    hamiltonian = np.block([[A, -B @ B.T], [-Q, -A.T]])
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        hamiltonian, (scale, _) = la.matrix_balance(hamiltonian, permute=False, separate=True)
        U = la.schur(hamiltonian, sort="lhp")[1][:, :n]
        S = scale[n:, None] * np.linalg.solve(U[:n].T, U[n:].T).T / scale[:n]
        if np.isfinite(S).all() and stability.is_hurwitz((loop := riccati.loop(B.T @ S)).form):
            return loop
    return None


def _raising_the_noise(riccati: Riccati, K: Array) -> Loop:
    """Design for a growing part of the noise's variance, as far as the last loop can bear it.

    Where no feedback bears it all, the designs close in on the most that any does.
    """
    part, room = 0.0, 1.0
    with suppress(ConvergenceError, np.linalg.LinAlgError):
        for _ in range(_STEPS):
            weaker = riccati.noise_scaled(np.sqrt(part))
            loop = weaker.loop(K)
            K = weaker.gain(weaker.H(loop.cost(loop.closed(riccati.M), _SOLVE_TOL)))
            loop, noisy = weaker.loop(K), riccati.loop(K)
            room = _room(loop, noisy.form.dynamics.N, loop.closed(riccati.M))
            part += 0.9 * room
            if part > 1:
                return noisy
            if room < _STALLED * min(part, 1 - part):
                break
    if room > np.sqrt(_STALLED) * (1 - part):
        raise ConvergenceError(
            "The equations became too ill-conditioned before a stabilising feedback was found or "
            f"ruled out. {_BARELY}"
        )
    raise NotStableError(
        "No feedback stabilises the mean square, as far as double precision shows: the noise is "
        "too strong where the input cannot counter it. The best one found is stable for N and Nu "
        f"scaled below {np.sqrt(part):.6g}."
    )


def _room(loop: Loop, noise: tuple[Array, ...], weight: Array) -> float:
    """Return a multiple of the variance of `noise` that the loop is sure to bear in addition.

    The most is the reciprocal spectral radius of S ↦ cost(Σ NᵢSNᵢᵀ). For any S > 0, that radius is
    at most the largest ratio of the image to S (Collatz and Wielandt). Power steps improve S.
    """
    S, radius = loop.cost(weight, _SOLVE_TOL), np.inf
    for _ in range(_POWER_STEPS):
        Z = loop.cost(symmetrized(sum((N @ S @ N.T for N in noise), 0 * S)), _SOLVE_TOL)
        radius, mean = min(radius, la.eigh(Z, S, eigvals_only=True)[-1]), norm(Z) / norm(S)
        if radius <= 2 * mean:
            break
        S = S / 10 + Z / mean  # the image alone may be singular
    return 1 / max(radius, EPS)


def _stabilising_solution(riccati: Riccati) -> tuple[Array, Loop]:
    start = _stabilising_loop(riccati)
    if found := _by_newton(riccati, start):
        return found
    if _by_newton(_weighing_all(riccati, largest(riccati.M)), start):
        raise NotStableError(
            "The plant can be stabilised, but no stabilising feedback is optimal: the cost "
            "overlooks a mode on the boundary of stability, at least to rounding. Weigh it, for "
            "instance by adding a multiple of the identity to Q."
        )
    raise ConvergenceError(
        f"Rounding errors leave S uncertain by more than {_ACCEPTED:g} of its size. {_BARELY}"
    )


def _weighing_all(riccati: Riccati, weight: float) -> Riccati:
    """Add a multiple of the identity to Q."""
    return replace(riccati, M=riccati.M + weight * np.diag(np.arange(len(riccati.M)) < riccati.n))


def _by_newton(riccati: Riccati, loop: Loop) -> tuple[Array, Loop] | None:
    """Return the largest solution, or None if rounding decides it or the stability of its loop."""
    S, last, peak, setbacks = np.zeros((riccati.n,) * 2), np.inf, 0.0, 0
    with suppress(np.linalg.LinAlgError):
        for _ in range(_STEPS):
            residual = loop.equation.residual(S, loop.closed(riccati.M))
            step = loop.cost(symmetrized(residual), _SOLVE_TOL)
            S = S + step
            loop, peak = riccati.loop(riccati.gain(riccati.H(S))), max(peak, norm(S))
            sizes = np.sqrt(abs(S.diagonal()) + EPS * peak)
            is_settled = np.all(abs(step) <= _SETTLED * np.outer(sizes, sizes))
            if is_settled or last <= norm(step) <= _ACCEPTED * norm(S):
                return (S, loop) if _is_clearly_stable(riccati, loop, S, step) else None
            setbacks, last = setbacks + (norm(step) >= last), norm(step)
            if setbacks > 10 or not stability.is_hurwitz(loop.form):
                break
    return None


def _is_clearly_stable(riccati: Riccati, loop: Loop, S: Array, step: Array) -> bool:
    """Tell whether the loop is stable, and stays so if S is lower by several times its error."""
    rounding = loop.equation.rounding(S, loop.closed(riccati.M)).diagonal()
    leak = np.sqrt(_SOLVE_TOL) * rounding.max()  # an inexact solve spreads errors to all states
    error = loop.cost(np.diag(rounding + leak), _SOLVE_TOL) - step
    lower = riccati.loop(riccati.gain(riccati.H(S - 10 * error)))
    return stability.is_stable(loop.form) and stability.is_stable(lower.form)
