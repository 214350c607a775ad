"""The transfer function C(sE − A)⁻¹B + D, from one factorization for each s."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._equations.factorization import Factorization, factorize, is_singular
from .._equations.matrices import Array, Matrix, dense, times
from .._equations.model import Model
from .._equations.supernodal import Orderings
from .._errors import ConvergenceError
from .._machine import blas_threads_for, require_memory
from .modes import Sketch, balanced, sketch

POLE = complex(np.inf, np.nan)  # the value at a pole, as in python-control


class Transfer:
    """A model's transfer function. Its values have the shape (outputs, inputs, points)."""

    def __init__(self, model: Model) -> None:
        self.model, self._orderings = model, Orderings()

    @cached_property
    def sketch(self) -> Sketch:
        return sketch(self.model.dynamics)

    def __call__(self, points: Array) -> Array:
        model, (outputs, inputs) = self.model, self.model.D.shape
        require_memory(
            4.0 * inputs * (outputs * len(points) + model.n),
            "The frequency response",
            "Choose some channels, as in system[outputs, inputs], or fewer frequencies.",
        )
        values = np.full((outputs, inputs, len(points)), POLE)
        # Reducing a dense drift once costs as much as some ten factorizations.
        repeated = not sp.issparse(model.dynamics.A) and model.n > 100 and len(points) > 10
        with blas_threads_for(model.n):
            gain = self._by_hessenberg if repeated else self._by_factors
            for k, s in enumerate(points):
                with suppress(np.linalg.LinAlgError):
                    values[..., k] = gain(s) if s else self._static()
        return values + dense(model.D)[..., None]

    @cached_property
    def _mass(self) -> Matrix:
        dynamics = self.model.dynamics
        return dynamics.mass if sp.issparse(dynamics.A) else dense(dynamics.mass)

    def _factored(self, s: complex) -> tuple[Matrix, Factorization, Array]:
        """Return sE − A, its factors, and B in its type."""
        pencil = (s if s.imag else s.real) * self._mass - self.model.dynamics.A
        B = dense(self.model.B).astype(pencil.dtype)
        return pencil, factorize(pencil, orderings=self._orderings), B

    def _by_factors(self, s: complex) -> Array:
        _, factors, B = self._factored(s)
        return times(self.model.C, factors.solve(B))

    @cached_property
    def _by_hessenberg(self) -> Callable[[complex], Array]:
        dynamics, scale = balanced(self.model.dynamics)
        H, Q = la.hessenberg(dynamics.solve_mass(dynamics.A), calc_q=True)
        B = Q.T @ dynamics.solve_mass(dense(self.model.B) / scale[:, None])
        C, n = times(self.model.C, scale[:, None] * Q), len(H)
        rows, columns = np.triu_indices(n, -1)
        band = np.zeros((n + 1, n))
        band[n - 1 + rows - columns, columns] = -H[rows, columns]

        def gain(s: complex) -> Array:
            shifted = band.astype(complex)
            shifted[n - 1] += s
            return C @ la.solve_banded((1, n - 1), shifted, B, check_finite=False)

        return gain

    def _static(self) -> Array:
        """Return the limit for s → 0, which is finite in a channel that misses the poles at 0.

        If A is singular, values on a circle that holds no other pole give the Laurent series.
        """
        if not is_singular(self.model.dynamics.A):
            return self._by_factors(0)
        C, turns = self.model.output, np.exp(1j * np.pi * (np.arange(8) + 0.5) / 8)
        series, noise = np.zeros((8, *self.model.D.shape)), np.zeros(self.model.D.shape)
        rng = np.random.default_rng(0)
        for turn in turns:  # the lower half of the circle mirrors these
            pencil, factors, B = self._factored(self.sketch.slowest / 50 * turn)
            X = factors.solve(B)
            X = X + factors.solve(B - pencil @ X)
            series += np.multiply.outer(turn ** np.arange(8), C @ X).real / 8
            # What rounding each entry of the equations does to X, in the units of each state.
            shaken = factors.solve(turn * rng.standard_normal(X.shape) * (abs(pencil) @ abs(X)))
            noise = np.maximum(noise, abs(C) @ (1e-12 * abs(X) + 1e-14 * abs(shaken)))
        present = abs(series) > noise  # the terms in 1, 1/s, 1/s², …
        if present[-1].any():
            raise ConvergenceError(
                "A is singular, and rounding hides which channels have a pole at zero. Evaluate "
                "the system at a small s instead, as in system(1e-3j)."
            )
        return np.where(present[1:].any(axis=0), POLE, series[0])
