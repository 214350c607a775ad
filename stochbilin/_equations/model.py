"""The one record of a system's matrices, and all that is done to them together.

`Dynamics` is its part that acts on the state, which is all that a Lyapunov operator needs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._errors import InputError
from .factorization import Factorization, factorize, is_positive_definite
from .matrices import (
    EPS,
    Array,
    Matrix,
    block_diagonal,
    combination,
    dense,
    identity,
    is_identity,
    is_symmetric,
    is_zero,
    nonzero_rows,
    scaled,
    stacked,
    times,
    zeros,
    zeros_like,
)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """E dx = A x dt + Σ Nᵢ x dWᵢ with independent unit noises; E = None is the identity.

    Its Lyapunov operator is 𝓛(X) = A X Eᵀ + E X Aᵀ + Σ Nᵢ X Nᵢᵀ.
    """

    A: Matrix
    N: tuple[Matrix, ...] = ()
    E: Matrix | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """Leave behind the cached factors of E, which cannot be pickled."""
        return Dynamics, (self.A, self.N, self.E)

    @property
    def n(self) -> int:
        return self.A.shape[0]

    @property
    def mass(self) -> Matrix:
        """E, or a sparse identity."""
        return identity(self.n) if self.E is None else self.E

    @cached_property
    def noisy(self) -> bool:
        return not all(is_zero(N) for N in self.N)

    @cached_property
    def touched(self) -> Array:
        """The states that some Nᵢ acts on."""
        return np.unique(np.concatenate([np.zeros(0, int), *(nonzero_rows(N.T) for N in self.N)]))

    @cached_property
    def symmetric(self) -> bool:
        """Whether A is symmetric and E positive definite, which makes A's spectrum real."""
        return is_symmetric(self.A) and (
            self.E is None or (is_symmetric(self.E) and is_positive_definite(self.E))
        )

    @cached_property
    def _mass_lu(self) -> Factorization:
        try:
            return factorize(self.E, shared=True)
        except np.linalg.LinAlgError:
            raise InputError("E is singular. The mass matrix must be invertible.") from None

    def solve_mass(self, X: Matrix, transposed: bool = False) -> Array:
        """Return E⁻¹X, or E⁻ᵀX, as a dense array."""
        return dense(X) if self.E is None else self._mass_lu.solve(X, transposed)

    def explicit(self) -> "Dynamics":
        """Return the dense system (E⁻¹A, E⁻¹Nᵢ)."""
        return Dynamics(self.solve_mass(self.A), tuple(self.solve_mass(N) for N in self.N))

    def _mapped(self, change: Callable[[Matrix], Matrix]) -> "Dynamics":
        E = None if self.E is None else change(self.E)
        return Dynamics(change(self.A), tuple(map(change, self.N)), E)

    def transposed(self) -> "Dynamics":
        return self._mapped(lambda M: M.T)

    def shifted(self, rate: float) -> "Dynamics":
        """Return the system whose operator is 𝓛 − rate."""
        return replace(self, A=self.A - rate / 2 * self.mass)

    def noise_scaled(self, factor: float) -> "Dynamics":
        return replace(self, N=tuple(factor * N for N in self.N))

    def noise_mixed(self, L: Array) -> "Dynamics":
        """Return the system with Σᵢ Lᵢⱼ Nᵢ in place of Nⱼ. The last noises may have no N."""
        if len(L) > len(self.N):
            L = L[: len(self.N), : 1 + nonzero_rows(L[: len(self.N)].T).max(initial=-1)]
        if len(self.N) > 2 and all(map(sp.issparse, self.N)):  # one product for each sum
            stack, I = sp.vstack(self.N, "csr"), identity(self.n)
            sums = (sp.csr_array(sp.kron(row[None], I, "csr") @ stack) for row in L.T)
            return replace(self, N=tuple(sums))
        return replace(self, N=tuple(combination(column, self.N) for column in L.T))

    def padded(self, count: int) -> "Dynamics":
        """Return the system with zero matrices added, up to `count` noises."""
        return replace(self, N=self.N + (zeros_like(self.A),) * (count - len(self.N)))

    def beside(self, *others: "Dynamics") -> "Dynamics":
        """Return the joint system of this state and others, under the same noise."""
        count = max(len(part.N) for part in (self, *others))
        parts = [part.padded(count) for part in (self, *others)]
        A, *N = map(block_diagonal, zip(*((part.A, *part.N) for part in parts), strict=True))
        if all(part.E is None for part in parts):
            return Dynamics(A, tuple(N))
        E = block_diagonal([part.mass for part in parts])
        return Dynamics(A, tuple(N), E if sp.issparse(A) else dense(E))

    def in_units(self, scale: Array) -> "Dynamics":
        """Return the system for the state x / scale."""
        return self._mapped(lambda M: scaled(1 / scale, M, scale))

    def restricted(self, states: Array) -> "Dynamics":
        """Return the subsystem of some states."""
        return self._mapped(lambda M: M[states][:, states])

    def projected(self, V: Array, W: Array) -> "Dynamics":
        """Return (WᵀE⁻¹AV, WᵀE⁻¹NᵢV)."""
        test = self.solve_mass(W, transposed=True).T
        return Dynamics(test @ (self.A @ V), tuple(test @ (N @ V) for N in self.N))

    def _graph(self) -> Matrix:
        """Entry (i, j) is set where state j drives state i."""
        pattern = self.A != 0
        for M in (*self.N, self.mass):
            pattern = pattern + (M != 0)
        return sp.csr_array(pattern)

    @cached_property
    def components(self) -> Array:
        """Label the groups of states that drive one another. The system is block triangular."""
        return connected_components(self._graph(), connection="strong")[1]

    def driven_states(self, B: Matrix) -> Array:
        """Return the states to which the sparsity pattern leads from B."""
        n, sources = self.n, nonzero_rows(B)
        edges = self._graph().tocoo()
        tails = np.concatenate([edges.col, np.full(len(sources), n)])
        heads = np.concatenate([edges.row, sources])
        graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(n + 1, n + 1))
        return np.sort(breadth_first_order(graph, n, return_predecessors=False)[1:])


@dataclass(frozen=True, eq=False)
class Model:
    """E dx = (Ax + Bu) dt + Σ (Nᵢx + Nuᵢu + Gᵢ) dWᵢ and y = Cx + Du, with Gᵢ a column of G.

    W has this covariance per unit time, or None for the identity. C = None outputs the state.
    Nu = () and G = None stand for zeros. Beside Nu or G, the last noises may have no entry in N, so
    that thousands of additive ones cost nothing.

    An analysis gets a `mixed` model that is `driven_by` one matrix, and never looks at D.
    """

    dynamics: Dynamics
    B: Matrix
    C: Matrix | None = None
    D: Matrix = None
    covariance: Array | None = None
    Nu: tuple[Matrix, ...] = ()
    G: Matrix | None = None

    @classmethod
    def of(cls, A: Matrix, N: tuple[Matrix, ...], E: Matrix | None, **others: Any) -> "Model":
        model = cls(Dynamics(A, N, E), **others)
        if not model.forced:
            return replace(model, dynamics=model.dynamics.padded(model.noises), Nu=(), G=None)
        count = len(N)
        while count and is_zero(N[count - 1]):
            count -= 1
        return replace(model, dynamics=Dynamics(A, N[:count], E))

    @property
    def matrices(self) -> dict[str, Any]:
        """By name, as `of` and the constructors take them. Nu and G are left out if zero."""
        A, N, E = self.dynamics.A, self.dynamics.padded(self.noises).N, self.dynamics.E
        found = dict(A=A, B=self.B, C=self.C, D=self.D, E=E, N=N, covariance=self.covariance)  # noqa: C408
        return found | {name: getattr(self, name) for name in self.forced}

    def replaced(self, **matrices: Any) -> "Model":
        return Model.of(**(self.matrices | matrices))

    @property
    def n(self) -> int:
        return self.dynamics.n

    @property
    def output(self) -> Matrix:
        """C, or a sparse identity."""
        return identity(self.n) if self.C is None else self.C

    @property
    def noises(self) -> int:
        return max(len(self.dynamics.N), len(self.Nu), 0 if self.G is None else self.G.shape[1])

    @property
    def noise_covariance(self) -> Array:
        return np.eye(self.noises) if self.covariance is None else self.covariance

    @cached_property
    def forced(self) -> tuple[str, ...]:
        """The names of those of Nu and G that are not zero."""
        parts = {"Nu": self.Nu, "G": () if self.G is None else (self.G,)}
        return tuple(name for name, part in parts.items() if not all(map(is_zero, part)))

    @property
    def noisy(self) -> bool:
        return self.dynamics.noisy or bool(self.forced)

    def input_noise(self, count: int) -> tuple[Matrix, ...]:
        """Return Nu, or zeros for `count` noises."""
        return self.Nu or (zeros_like(self.B),) * count

    def additive_noise(self, count: int) -> Matrix:
        """Return G, or zeros for `count` noises."""
        return zeros(self.n, count) if self.G is None else self.G

    def source(self, name: str) -> Matrix:
        """Return [Nu₁ … Nu_q] or G, for a name in `forced`."""
        return stacked([self.Nu]) if name == "Nu" else self.G

    def driven_by(self, F: Matrix) -> "Model":
        """Return the model with the input matrix F, and no other source. It must be `mixed`."""
        return Model(self.dynamics, F, self.C)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the state equation that does not depend on how it is stored."""
        digest, A = blake2b(digest_size=16), self.dynamics.A
        N, sources = self.dynamics.padded(self.noises).N, []
        for name in self.forced:
            digest.update(name.encode())
            sources.append(self.source(name))
        for M in (self.dynamics.E, A, self.B, self.covariance, *N, *sources):
            if M is None or (M is not A and M is not self.B and is_identity(M)):
                digest.update(b"I")
                continue
            M = sp.csr_array(M, copy=True)
            M.sum_duplicates()
            M.eliminate_zeros()
            for part in (M.shape, M.indptr, M.indices):
                digest.update(np.asarray(part, "<i8").tobytes())
            digest.update(M.data.astype("<f8").tobytes())
        return digest.hexdigest()

    def observed(self, x: Array, u: Array) -> Array:
        """Return y, for vectors or for columns."""
        return times(self.C, x) + self.D @ u

    @cached_property
    def _mixed(self) -> "Model":
        return self.noise_mixed(covariance_root(self.noise_covariance))

    def noise_mixed(self, L: Array) -> "Model":
        """Return the model in terms of independent unit noises W₀, where W = LW₀."""
        if self.forced and is_identity(L):
            return replace(self, covariance=None)
        Nu = tuple(combination(column, self.Nu) for column in L.T) if self.Nu else ()
        G = (
            times(self.G, sp.csr_array(L) if sp.issparse(self.G) else L)
            if "G" in self.forced
            else None
        )
        return replace(self, dynamics=self.dynamics.noise_mixed(L), covariance=None, Nu=Nu, G=G)

    @property
    def mixed(self) -> "Model":
        """The model under independent noises: with the covariance LLᵀ, Nⱼ becomes Σ Lᵢⱼ Nᵢ."""
        return self if self.covariance is None else self._mixed

    def with_states(
        self, dynamics: Dynamics, into: Callable[[Matrix], Matrix], C: Matrix | None
    ) -> "Model":
        """Return the model in other states. `into` maps a matrix that drives the state."""
        G = None if self.G is None else into(self.G)
        return replace(self.with_inputs(into), dynamics=dynamics, C=C, G=G)

    def with_inputs(self, change: Callable[[Matrix], Matrix]) -> "Model":
        """Return the model with a change to each matrix by which the input drives the state."""
        return replace(self, B=change(self.B), Nu=tuple(map(change, self.Nu)))

    def explicit(self) -> "Model":
        """Return the dense model without mass matrix."""
        return self.with_states(self.dynamics.explicit(), self.dynamics.solve_mass, self.C)

    def restricted(self, states: Array) -> "Model":
        dynamics = self.dynamics.restricted(states)
        return self.with_states(dynamics, lambda B: B[states], self.output[:, states])

    def projected(self, V: Array, W: Array) -> "Model":
        """Return (WᵀE⁻¹AV, WᵀE⁻¹B, CV, WᵀE⁻¹NᵢV)."""
        dynamics, C = self.dynamics.projected(V, W), times(self.C, V)
        return self.with_states(dynamics, lambda B: W.T @ self.dynamics.solve_mass(B), C)

    def scaled(self, gamma: float) -> "Model":
        """Return the stochastic model (A, B/γ, Nᵢ/γ), whose Gramians serve a bilinear system."""
        if gamma == 1:
            return self
        return self.with_states(self.dynamics.noise_scaled(1 / gamma), lambda B: B / gamma, self.C)

    def dual(self) -> "Model":
        """Return the model whose reachability Gramian is E⁻ᵀ Q E⁻¹."""
        return Model(self.dynamics.transposed(), self.output.T, self.B.T)

    def minus(self, *others: "Model") -> "Model":
        """Return the joint model, whose output stacks this one's less that of each other."""
        places = range(len(others))
        C = [
            [self.output, *(-others[i].output if i == j else None for j in places)] for i in places
        ]
        D = None if self.D is None else stacked([[self.D - other.D] for other in others])
        return replace(self.beside(*others, inputs=_shared), C=stacked(C), D=D)

    def beside(self, *others: "Model", inputs: Callable[..., Matrix]) -> "Model":
        """Return the joint state equation, under the same noise.

        `inputs` joins the models' matrices B into one, and likewise their Nuᵢ.
        """
        models = (self, *others)
        count, G = max(it.noises for it in models), None
        Nu: tuple[Matrix, ...] = ()
        if any(it.Nu for it in models):
            Nu = tuple(map(inputs, *(it.input_noise(count) for it in models)))
        if any(it.G is not None for it in models):
            G = stacked([[it.additive_noise(count)] for it in models])
        dynamics = self.dynamics.beside(*(other.dynamics for other in others))
        covariance = next((it.covariance for it in models if it.noises), None)
        return Model(dynamics, inputs(*(it.B for it in models)), None, None, covariance, Nu, G)


def _shared(*matrices: Matrix) -> Matrix:
    return stacked([[M] for M in matrices])


def covariance_root(K: Array) -> Array:
    """Return a square L with K = LLᵀ, accurate for each noise on its own scale."""
    if np.count_nonzero(K) == np.count_nonzero(K.diagonal()):
        return np.sqrt(K)
    values, vectors = np.linalg.eigh(correlation(K))
    roots = np.sqrt(np.where(values > len(K) * EPS, values, 0.0))
    return np.sqrt(K.diagonal())[:, None] * ((vectors * roots) @ vectors.T)


def correlation(K: Array) -> Array:
    sizes = np.sqrt(abs(K.diagonal()))
    sizes[sizes == 0] = 1.0
    return K / np.outer(sizes, sizes)
