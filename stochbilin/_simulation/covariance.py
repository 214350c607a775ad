"""The exact second moments of a scheme's paths, from a recursion in place of samples.

A path's deviation z from its mean μ obeys E dz = Az dt + Σ (Nᵢz + fᵢ) dWᵢ, with the `Forces` fᵢ. A
scheme steps it as z⁺ = Mz + Σ J(Nᵢz + fᵢ)ξ, over some matrices J, with uncorrelated unit ξ. So

    S⁺ = MSMᵀ + Σ J(NᵢSNᵢᵀ + fᵢfᵢᵀ)Jᵀ.

That takes dense products, so a large system is replaced by a reduced model of its deviation.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg as la

from .._analyses.solver import Solver, is_large
from .._equations.dense.equation import SchurOperator
from .._equations.dense.modal import as_matrix
from .._equations.dense.schur import SchurForm
from .._equations.lowrank.galerkin import main_directions
from .._equations.matrices import Array, Matrix, dense, largest, norm, sandwich, times
from .._equations.model import Dynamics, Model
from .._reduction.surrogate import FEW, surrogate_of
from .._signals.mesh import Mesh
from .forces import Forces

SMALL = 64  # states; a reduced model has up to three times as many where it needs them
DOUBTFUL = 0.01  # a reduced model that leaves out more needs a second opinion

Step = Callable[[float, Array, Array], Array]  # (h, S, the fᵢ in rows) ↦ S⁺


@dataclass(frozen=True, eq=False)
class Covariance:
    """The deviation as a small dense system without mass matrix."""

    dynamics: Dynamics
    F: Array  # (noises, states, arguments): the forces that vary
    constant: Array  # the others, in rows
    C: Array
    resolution: float = 0.0  # the part of the largest output that a reduced model leaves out

    @cached_property
    def rates(self) -> Array:
        return np.linalg.eigvals(self.dynamics.A)

    def variances(self, method: str, mesh: Mesh, means: Iterable[Array]) -> Array:
        """Return the outputs' variances at the result's times, given each step's arguments.

        An output's terms may cancel, so each has a floor added that lies well above their rounding.
        """
        return self._recursion(
            _scheme_step(self.dynamics, method), self.F, self.constant, None, mesh, means
        )

    def unwarped_variances(self, mesh: Mesh, means: Iterable[Array]) -> Array:
        """Return those of the exponential Euler method for S, which gets fast modes right."""
        form = SchurForm.of(self.dynamics)
        step = _exponential_step(form, float(np.ptp(mesh.nodes)))
        forces = form.into @ self.F, self.constant @ form.into.T
        return self._recursion(step, *forces, form.S, mesh, means)

    def _recursion(
        self,
        step: Step,
        F: Array,
        constant: Array,
        basis: Array | None,
        mesh: Mesh,
        means: Iterable[Array],
    ) -> Array:
        C, n = self.C, self.dynamics.n
        S, sizes, variances = np.zeros((n, n)), np.zeros(n), np.zeros((len(mesh.positions), len(C)))
        for h, slot, mean in zip(mesh.steps.tolist(), mesh.slots[1:].tolist(), means, strict=True):
            S = step(h, S, np.vstack([F @ mean, constant]) if len(constant) else F @ mean)
            if slot >= 0:
                own = sandwich(basis, S, basis)
                variances[slot], sizes = np.vecdot(C.dot(own), C), np.maximum(sizes, own.diagonal())
        return np.maximum(variances, 0) + (1e-5 * abs(C) @ np.sqrt(sizes)) ** 2


def _scheme_step(dynamics: Dynamics, method: str) -> Step:
    A, n, I = dynamics.A, dynamics.n, np.eye(dynamics.n)
    # Many noises of low rank, Nᵢ = LᵢRᵢ, act together through the diagonal blocks of RSRᵀ.
    U, sizes, Vt = np.linalg.svd(np.reshape(dynamics.N, (-1, n, n)))
    owners, places = np.nonzero(sizes > 1e-12 * sizes[:, :1])
    L, R = U[owners, :, places].T * sizes[owners, places], Vt[owners, places]
    thin = len(owners) < (len(dynamics.N) - 2) * n / 2 and method != "itoSRI2"

    @lru_cache(maxsize=128)
    def matrices(h: float) -> tuple[Array, Array, Array]:
        if method == "itoEuler":
            M, J = I + h * A, [h**0.5 * I]
        elif method == "itoSRI2":
            M, J = I + h * A + h**2 / 2 * A @ A, [h**0.5 * I, *(h / 2**0.5 * N for N in dynamics.N)]
        else:
            inverse = np.linalg.inv(I - (h / 2 if method == "auto" else h) * A)
            M, J = 2 * inverse - I if method == "auto" else inverse, [h**0.5 * inverse]
        terms = np.hstack([M, *(left @ N for left in J for N in dynamics.N if not thin)])
        return terms.reshape(-1, n), terms.T.copy(), np.vstack(J).T.copy()

    def step(h: float, S: Array, f: Array) -> Array:
        left, right, J = matrices(h)
        if thin:
            noise = sandwich(L, sandwich(R, S, R) * (owners == owners[:, None]), L)
            return left @ S @ right + sandwich(J.T, noise + f.T @ f, J.T)
        source = f.dot(J).reshape(-1, n)
        return left.dot(S).reshape(n, -1).dot(right) + source.T.dot(source)

    return step


def _exponential_step(form: SchurForm, duration: float) -> Step:
    """S relaxes exactly towards the Y at which the frozen noise terms would hold it.

    A shift makes that Y exist; it is given back with the noise terms.
    """
    shift = 2 * max(form.rightmost, 0) + 0.1 / duration
    operator = SchurOperator(form, shift=shift)
    T = as_matrix(form.T) - shift / 2 * np.eye(form.n)
    flows = lru_cache(maxsize=128)(lambda h: la.expm(h * T))

    def step(h: float, S: Array, f: Array) -> Array:
        Y = operator.substep(operator.noise_term(S) + f.T @ f + shift * S)
        return Y + flows(h) @ (S - Y) @ flows(h).T

    return step


def covariance_of(
    model: Model, forces: Forces, means: Array, duration: float, tolerance: float
) -> Covariance | None:
    """Return the system itself, a reduced one if possible within `tolerance`, or None.

    `means` holds typical arguments of the forces, in rows.
    """
    dynamics, constant = model.dynamics, forces.constant

    def covariance(small: Dynamics, into: Callable[[Matrix], Array], C: Array) -> Covariance:
        F = np.reshape(list(map(into, forces.varying)), (-1, small.n, means.shape[1]))
        return Covariance(small, F, np.asarray(np.linalg.qr(into(constant).T, mode="r")), C)

    if model.n <= SMALL:
        return covariance(dynamics.explicit(), dynamics.solve_mass, dense(model.output))
    typical, most = _compressed(means.T, FEW), FEW if is_large(model) else model.n
    sketched = constant.shape[1] > most
    additive = _sketch(constant, most) if sketched else dense(constant)
    columns = [M @ typical for M in forces.varying]
    B = _compressed(np.hstack([*columns, norm(means[:, -1]) * additive]), most)
    found = surrogate_of(Solver(Model(dynamics, B / (largest(B) or 1), model.C)), duration)
    if found is None or len(tails := found.tails) == 1:
        return None
    # The shift hides how much an unstable system makes of a small source.
    order = min(SMALL, int(np.sum(tails > (0 if found.grows else tolerance))))
    order = min(3 * SMALL, max(order, int(np.sum(tails > DOUBTFUL))))
    V, W = found.bases(order)
    resolution = max(tails[order], tolerance, 2 * DOUBTFUL * (found.grows or sketched))
    test = dynamics.solve_mass(W, transposed=True)
    small = covariance(dynamics.projected(V, W), lambda M: (M.T @ test).T, times(model.C, V))
    return replace(small, resolution=resolution)


def _compressed(X: Array, most: int) -> Array:
    """Return few columns with about the products XXᵀ, for each row on its own scale."""
    rows = np.linalg.norm(X, axis=1, keepdims=True)
    directions, sizes = main_directions(X / np.where(rows > 0, rows, 1), 1e-4)
    X, kept = rows * directions * sizes, most // 2
    if X.shape[1] <= most:
        return X
    return np.hstack([_sketch(X[:, :-kept], kept), X[:, -kept:]])


def _sketch(X: Matrix, count: int) -> Array:
    """Return random sums of the columns, whose products are XXᵀ on average."""
    return X @ (np.random.default_rng(0).standard_normal((X.shape[1], count)) / np.sqrt(count))
