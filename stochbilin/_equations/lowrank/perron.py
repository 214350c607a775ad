"""The mode that decides stability, by projection.

The abscissa and the coupling are the leading eigenvalues of operators that keep matrices
semidefinite, and their eigenvectors tend to have low rank. So a basis is grown from the residual of
the projected system's eigenvector, as it is for a Gramian.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._machine import progress_bar
from ..dense.equation import SchurOperator
from ..dense.gramian import semidefinite_factor
from ..dense.schur import SchurForm
from ..krylov import arnoldi
from ..matrices import EPS, Array, norm, sandwich, symmetrized, times
from .galerkin import MARGIN, Galerkin, main_directions
from .poles import Resolvents, modes

_ROUNDS = 60
_ARNOLDI_STEPS = 50  # in each round; the next goes on from their result


@dataclass(frozen=True, eq=False)
class Ritz:
    value: float
    residual: float  # by about this much a change of the operator would make the value exact
    size: int  # of the basis
    images: Array  # for t above the value, 𝓛(X) ≤ I − κ·images·imagesᵀ in the system of that t

    def source(self, t: float, of_coupling: bool) -> Array:
        """Return √κ·images, without the directions that hardly count."""
        kappa = 1 / self.value - 1 / t if of_coupling else t - self.value
        directions, sizes = main_directions(self.images * max(kappa, 0) ** 0.5, 1e-6)
        return (directions * sizes)[:, sizes > 0.3]


def ritz_values(resolvents: Resolvents, of_coupling: bool, limit: int) -> Iterator[Ritz]:
    """Yield ever better values of the abscissa or the coupling. The drift is Hurwitz."""
    dynamics, galerkin = resolvents.dynamics, Galerkin(resolvents)
    start = np.random.default_rng(0).standard_normal((dynamics.n, 2))
    noise = sum((N @ start[:, 0] for N in dynamics.N), np.zeros(dynamics.n))
    galerkin.start(np.column_stack([noise / (norm(noise) or 1), start[:, 1] / norm(start)]))
    basis, X, value, before = galerkin.basis, np.zeros((0, 0)), 0.0, np.inf
    tol = 1e-4  # for the small eigenproblem
    with progress_bar(None, desc="Leading mode", unit=" vectors") as bar:
        for _ in range(_ROUNDS):
            form = basis.form
            X = np.pad(X, (0, basis.size - len(X)))
            value, X, stable = _leading(form, X, value, of_coupling, tol)
            Z = semidefinite_factor(X)
            L = basis.lift(Z)
            if of_coupling and stable:
                images = np.hstack([N @ L for N in dynamics.N])
                source, unit = (1 / value - 1) * images, norm(images.T @ images) / value**2
            else:
                images = times(dynamics.E, L)
                source, unit = -value * images, norm(images.T @ images)
            probe = galerkin.probe(Z @ Z.T, [(images, source)], confirming=True)
            if stable or not of_coupling:
                leak = MARGIN * probe.size + EPS * resolvents.fastest * norm(images.T @ images)
                yield Ritz(value, probe.size / unit, basis.size, images / leak**0.5)
            bar.update(basis.size - bar.n)
            if not (basis.size < limit and 0 < probe.size < np.inf):
                return
            nearest = _nearest_pole(form, X, value) if not of_coupling else None
            grown = galerkin.grow(probe, 0.0)
            if nearest is not None and probe.size > 0.2 * before:
                grown |= bool(galerkin.add({nearest: images[:, :2]}))
                resolvents.keep(resolvents.real_poles)
            if not grown and not probe.size < before / 2:
                return
            before = probe.size
            tol = np.clip(1e-3 * probe.size / unit / (abs(value) or 1), 1e-12, 1e-4)


def _nearest_pole(form: SchurForm, X: Array, rate: float) -> complex:
    """Return rate − λ for the drift's eigenvalue λ that carries most of the mode."""
    rates, weights = modes(form, times(form.dynamics.E, X))
    pole = rate + rates[np.argmax(np.linalg.norm(weights, axis=1))] * (1 + 1e-6)
    return complex(pole.real, abs(pole.imag)) if pole.imag else pole.real


def _leading(
    form: SchurForm, X: Array, rate: float, of_coupling: bool, tol: float
) -> tuple[float, Array, bool]:
    """Improve the small system's eigenvector. Tell too whether its drift is Hurwitz.

    If not, it has no coupling, and the mode of its abscissa shows what the basis lacks.
    """
    form = form.diagonalized
    E, edge = form.dynamics.E, 2 * form.rightmost
    X = symmetrized(sandwich(form.into, sandwich(E, X, E), form.into))
    X = X / (norm(X) or 1) + 1e-8 * np.eye(form.n)
    if of_coupling and edge < 0:
        value, X, _ = _perron_step(SchurOperator(form), X, -edge, tol)
        return value, symmetrized(sandwich(form.S, X, form.S)), True
    least = 1e-10 * abs(edge) + 100 * EPS * form.size
    gap = rate - edge if rate > edge and not of_coupling else max(abs(edge), least)
    before = None
    for _ in range(8):  # until the coupling of the shifted system is 1
        coupling, X, gain = _perron_step(SchurOperator(form, shift=edge + gap), X, gap, tol)
        if before and (coupling - before[1]) * (gap - before[0]) < 0:  # a secant, in logarithms
            power = np.log(gap / before[0]) / np.log(before[1] / coupling)
            better = gap * np.exp(np.clip(power * np.log(coupling), -10, 10))
        else:  # a step that is exact if the operator is self-adjoint and its mode stays
            better = max(gap + (1 - 1 / coupling) * gain, gap * coupling / 2)
        before, gap = (gap, coupling), max(better, least)
        if abs(gap - before[0]) < tol * min(gap, abs(edge + gap)):
            break
    return edge + gap, symmetrized(sandwich(form.S, X, form.S)), edge < 0


def _perron_step(
    operator: SchurOperator, X: Array, rate: float, tol: float
) -> tuple[float, Array, float]:
    """Return the coupling, its eigenvector, and the rate at which the noise feeds that."""
    I = np.eye(len(X))

    def fed(X: Array) -> Array:  # a trace of noise reaches every mode, should the real one not
        return operator.noise_term(X) + 1e-13 * rate * np.trace(X) / len(X) * I

    def apply(vector: Array) -> Array:
        return operator.substep(fed(symmetrized(vector.reshape(X.shape)))).ravel()

    for basis, H in arnoldi(apply, apply(X), min(_ARNOLDI_STEPS, X.size)):  # noqa: B007
        values, vectors = np.linalg.eig(H[:-1])
        best = np.argmax(values.real)
        if abs(H[-1, -1] * vectors[-1, best]) < tol * values[best].real:
            break
    X = symmetrized((vectors[:, best].real @ basis[:-1]).reshape(X.shape))
    X = X * np.copysign(1, np.trace(X))
    return max(float(values[best].real), 1e-100), X, float(np.vdot(X, fed(X)) / np.vdot(X, X))
