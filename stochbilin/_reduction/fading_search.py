"""Choices of σ and γ for a term of the envelope, tried on a small error system."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize_scalar

from .._bounds.envelope import Coupling, Fading, Term, centred, log_peak
from .._equations.dense.equation import SchurOperator
from .._equations.dense.schur import SchurForm
from .._equations.dense.stability import abscissa
from .._equations.krylov import arnoldi
from .._equations.matrices import EPS, Array, norm, symmetrized
from .._equations.model import Model
from .._machine import single_blas_thread
from .._signals.cells import Squares

_KRYLOV_STEPS = 12


@dataclass(frozen=True, eq=False)
class Trial:
    fading: Fading
    margin: float  # by which γ² exceeds the coupling, relative to it
    curve: Array  # the logarithm of the term, at a few of the times after the first
    size: float  # the logarithm of the norm in it
    scales: Array  # of the source's columns


class Search:
    """It serves one centre."""

    def __init__(self, small: Model, coupling: Coupling | None) -> None:
        self.coupling, self._model = coupling, centred(small, coupling)
        self._rough = coupling and replace(coupling, squares=coupling.squares.roughly())
        self._form = SchurForm.of(self._model.dynamics)
        self._edge = -(self._form.rightmost if coupling else abscissa(self._form) / 2)

    @np.errstate(all="ignore")
    @single_blas_thread()
    def trials(self, term: Term) -> list[Trial]:
        """Try σ at all distances below its limit, and more closely where the peak is least."""
        term, trials = replace(term, source=term.source.roughly()), list[Trial]()
        edge, duration = self._edge if np.isfinite(self._edge) else 0.0, term.source.steps.sum()

        def peak(position: float) -> float:
            found = [
                it for it in self._at(edge - np.exp(position), term) if it.curve.max() < np.inf
            ]
            trials.extend(found)
            return min((max(it.curve.max(), -1e30) for it in found), default=1e30)

        low = max(0.05 / duration, 0.02 * edge)
        soonest = term.source.steps[: term.source.positions[1]].sum()
        noise = sum(norm(N) ** 2 for N in self._model.dynamics.N) if self.coupling is None else 0
        high = 2 * abs(edge) + max(1 / soonest, min(noise, 100 / duration))
        positions = np.linspace(np.log(low), np.log(high), int(min(2 + np.log2(high / low), 24)))
        best = int(np.argmin([peak(position) for position in positions]))
        span = positions[best] + (positions[1] - positions[0]) * np.array([-1, 1])
        minimize_scalar(peak, bounds=span, options={"xatol": 0.05})
        if term.memory is log_peak and edge > 0:  # for a constant source, σ = 0 is exact at last
            peak(np.log(edge))
        return trials

    def _at(self, sigma: float, term: Term) -> Iterator[Trial]:
        C, A, F, source = self._model.output, self._model.dynamics.A, term.F[-1], term.source
        if term.impulses:
            series = _Series(self._form.diagonalized, sigma, F, [C, C @ A + sigma * C])
        else:  # the adjoint equation gives h for each column, and so its best scale
            columns = np.split(F.T, source.mean.shape[1])
            series = _Series(self._form.adjoint.diagonalized, sigma, C.T, columns)
        for fading, margin in self._gammas(sigma, series.coupling, source):
            sizes = series.norms(fading.gamma)
            if term.impulses:
                sizes = np.sqrt(2 * sizes[:1]) * np.sqrt(sizes[1])
            logs = term.memory(replace(fading, coupling=self._rough).rate(source), source)[1:]
            scales = np.maximum(logs.max(axis=0), -1e30) / 2 - np.log(sizes) / 2
            scales = np.exp(np.maximum(scales - scales.max(), -30))
            size = np.log(norm(sizes * scales))
            curve = size + np.logaddexp.reduce(2 * (logs - np.log(scales)), axis=1) / 2
            yield Trial(fading, margin, curve, size, scales)

    def _gammas(
        self, sigma: float, coupling: float, like: Squares
    ) -> Iterator[tuple[Fading, float]]:
        """Yield choices of γ above the critical one, by what the excess adds to the exponent."""
        energy = 0 if self._rough is None else like.steps @ self._rough.squares.mean[:, 0]
        most = 100 + 4 * abs(sigma) * like.steps.sum()
        squares = coupling + np.geomspace(0.01, most, 24) / energy if energy else [1.0]
        for square in squares:
            if (margin := square / np.float64(coupling) - 1) > 1e-3:
                yield Fading(sigma, square**0.5, self.coupling), margin


class _Series:
    """The norms h(F, M) for all γ at once: X = Σ (KΠ/γ²)ᵏ K(FFᵀ) lies in one Krylov space."""

    def __init__(self, form: SchurForm, sigma: float, F: Array, outputs: list[Array]) -> None:
        operator, F = SchurOperator(form, shift=-2 * sigma), form.into @ F
        first = operator.substep(F @ F.T)

        def apply(vector: Array) -> Array:
            X = symmetrized(vector.reshape(first.shape))
            return operator.substep(operator.noise_term(X)).ravel()

        self._H, self._traces = np.zeros((1, 1)), np.zeros((len(outputs), 1))
        outputs = [M @ form.S for M in outputs]
        if 0 < norm(first) < np.inf:
            *_, (basis, H) = arnoldi(apply, first.ravel(), min(_KRYLOV_STEPS, first.size))
            self._H = np.nan_to_num(H[:-1])
            self._traces = norm(first) * np.array([basis[:-1] @ (M.T @ M).ravel() for M in outputs])
        # The two systems' outputs cancel, so less than this is rounding.
        self._floors = np.array([10 * EPS * norm(M) ** 2 * norm(first) + 1e-300 for M in outputs])
        self.coupling = max(la.eigvals(self._H).real.max(), 0.0)

    def norms(self, gamma: float) -> Array:
        I = np.eye(len(self._H))
        return np.sqrt(
            abs(self._traces @ np.linalg.solve(I - self._H / gamma**2, I[0])) + self._floors
        )
