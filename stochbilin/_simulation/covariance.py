"""The exact second moments of a scheme's paths, from a recursion in place of samples.

A path's deviation z from its mean μ obeys E dz = Az dt + Σ (Nᵢz + fᵢ) dWᵢ with fᵢ = Nᵢμ. A scheme
steps it as z⁺ = Mz + Σ J(Nᵢz + fᵢ)ξ, over some matrices J, with uncorrelated unit variables ξ. So

    S⁺ = MSMᵀ + Σ J(NᵢSNᵢᵀ + fᵢfᵢᵀ)Jᵀ.

That takes dense products, so a large system is replaced by a reduced model of its deviation.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg as la

from .._analyses.solver import Solver
from .._equations.dense.equation import SchurOperator
from .._equations.dense.modal import as_matrix
from .._equations.dense.schur import SchurForm
from .._equations.lowrank.galerkin import main_directions
from .._equations.lowrank.lyapunov import IndefiniteError
from .._equations.matrices import Array, Matrix, dense, times
from .._equations.model import Dynamics, Model
from .._errors import NotStableError, StochbilinError
from .._reduction.balanced import by_hankel_values
from .._reduction.one_sided import by_eigenvalues
from .._signals.mesh import Mesh

SMALL = 64  # states
_FEW = 30  # outputs that balanced truncation takes, and directions of the fᵢ

Step = Callable[[float, Array, Array], Array]  # (h, S, the fᵢ in rows) ↦ S⁺


@dataclass(frozen=True, eq=False)
class Covariance:
    """The deviation as a small dense system without mass matrix."""

    dynamics: Dynamics
    F: Array  # (noises, states, touched states): the fᵢ for a mean
    C: Array
    resolution: float  # the part of the largest output below which another is not to be trusted

    @cached_property
    def rates(self) -> Array:
        return np.linalg.eigvals(self.dynamics.A)

    def variances(self, method: str, mesh: Mesh, means: Iterable[Array]) -> Array:
        """Return the outputs' variances at the result's times, given μ for each step."""
        return self._recursion(_scheme_step(self.dynamics, method), self.F, self.C, mesh, means)

    def unwarped_variances(self, mesh: Mesh, means: Iterable[Array]) -> Array:
        """Return those of the exponential Euler method for S, which gets fast modes right."""
        form = SchurForm.of(self.dynamics)
        step = _exponential_step(form, float(np.ptp(mesh.nodes)))
        return self._recursion(step, form.into @ self.F, self.C @ form.S, mesh, means)

    @staticmethod
    def _recursion(step: Step, F: Array, C: Array, mesh: Mesh, means: Iterable[Array]) -> Array:
        S, variances = np.zeros((C.shape[1],) * 2), np.zeros((len(mesh.positions), len(C)))
        for h, slot, mean in zip(mesh.steps.tolist(), mesh.slots[1:].tolist(), means, strict=True):
            S = step(h, S, F @ mean)
            if slot >= 0:
                variances[slot] = np.vecdot(C.dot(S), C)
        return np.maximum(variances, 0)


def _scheme_step(dynamics: Dynamics, method: str) -> Step:
    A, n, I = dynamics.A, dynamics.n, np.eye(dynamics.n)

    @lru_cache(maxsize=128)
    def matrices(h: float) -> tuple[Array, Array, Array]:
        if method == "itoEuler":
            M, J = I + h * A, [h**0.5 * I]
        elif method == "itoSRI2":
            M, J = I + h * A + h**2 / 2 * A @ A, [h**0.5 * I, *(h / 2**0.5 * N for N in dynamics.N)]
        else:
            inverse = np.linalg.inv(I - (h / 2 if method == "auto" else h) * A)
            M, J = 2 * inverse - I if method == "auto" else inverse, [h**0.5 * inverse]
        terms = np.hstack([M, *(left @ N for left in J for N in dynamics.N)])
        return terms.reshape(-1, n), terms.T.copy(), np.vstack(J).T.copy()

    def step(h: float, S: Array, f: Array) -> Array:
        left, right, J = matrices(h)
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


def covariance_of(model: Model, touched: Array, means: Array, duration: float) -> Covariance | None:
    """Return the system itself or a reduced one, or None if none can be found.

    `means` holds typical values of μ on the states `touched`, in rows.
    """
    dynamics = model.dynamics
    columns = [N[:, touched] for N in dynamics.N]
    if model.n <= SMALL:
        F = np.array([dynamics.solve_mass(N) for N in columns])
        return Covariance(dynamics.explicit(), F, dense(model.output), 1e-6)
    found = _bases(model, _sources(columns, means), duration)
    if found is None:
        return None
    V, W, resolution = found
    test = dynamics.solve_mass(W, transposed=True)
    F = np.array([(N.T @ test).T for N in columns])
    return Covariance(dynamics.projected(V, W), F, times(model.C, V), resolution)


def _sources(columns: list[Matrix], means: Array) -> Array:
    """Return a few columns with nearly the sum of products of all the fᵢ."""
    directions, sizes = main_directions(means.T, 1e-6)
    directions, sizes = main_directions(
        np.hstack([N @ (directions * sizes) for N in columns]), 1e-3
    )
    return (directions * (sizes / sizes.max(initial=0)))[:, -_FEW:]


def _bases(model: Model, B: Array, duration: float) -> tuple[Array, Array, float] | None:
    """Reduce the system, shifted so that it is stable and forgets within the run."""
    method = by_hankel_values if model.output.shape[0] <= _FEW else by_eigenvalues
    for power in range(6):
        shifted = Model(model.dynamics.shifted(2 * 4**power / duration), B, model.C)
        try:
            ranking = Solver(shifted, proven=False).run(method)
        except (NotStableError, IndefiniteError):
            continue
        except StochbilinError:
            return None
        sizes = ranking.values if method is by_hankel_values else np.sqrt(ranking.values)
        if not len(sizes):
            return None
        order = min(SMALL, int(np.sum(sizes > 1e-6 * sizes[0])))
        V, W = ranking.for_own_states(*ranking.bases(order))
        return V, W, max(1e-4, 10 * np.linalg.norm(sizes[order:]) / sizes[0])
    return None
