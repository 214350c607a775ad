"""A path's deviation z from its mean μ, and the course of the mean that drives it.

With the `Forces` fᵢ:  E dz = Az dt + Σ (Nᵢz + fᵢ) dWᵢ,  and S' = 𝓛(S) + Σ fᵢfᵢᵀ for its covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

from .._equations.dense.schur import SchurForm
from .._equations.lowrank.galerkin import main_directions
from .._equations.matrices import Array, Matrix, largest, times
from .._machine import progress_bar
from .._signals.mesh import Mesh
from .esdirk import MEMORY

# Close to Chebyshev's points. The exact mean is quicker at short binary fractions of a step.
POINTS = np.array([0, 2, 9, 20, 32, 44, 55, 62, 64]) / 64
_PANELS = 128  # at least, so that a growing mean is judged on its present scale
_MOST_HALVINGS = 20_000
_BATCH = 256  # times


@dataclass(frozen=True, eq=False)
class Deviation:
    """The deviation as a dense system: the whole one, or its projection by `test`."""

    form: SchurForm
    C: Array  # in the Schur basis
    test: Array | None = None

    @classmethod
    def of(cls, form: SchurForm, C: Matrix | None, test: Array | None = None) -> Self:
        return cls(form, times(C, form.S), test)

    def inward(self, X: Array) -> Array:
        """Return terms of the full equation in the Schur basis."""
        return self.form.into @ (X if self.test is None else self.test.T @ X)


@dataclass(frozen=True, eq=False)
class Course:
    """The mean of some states is `directions @ m`, with m given at the `POINTS` of each step."""

    mesh: Mesh
    directions: Array
    values: Array  # (steps, points, directions)
    resolved: bool  # whether polynomials through the points fit the products of m

    def part(self, start: int, stop: int) -> Self:
        """Return some of the steps. The result's times that are kept are those at their ends."""
        mesh, places = self.mesh, self.mesh.positions
        places = places[(start < places) & (places <= stop)] - start
        mesh = Mesh(mesh.nodes[start : stop + 1], mesh.steps[start:stop], places)
        return replace(self, mesh=mesh, values=self.values[start:stop])


def course_of(states: Callable[[Array], Array], units: Array, mesh: Mesh, rtol: float) -> Course:
    """Sample the mean, which `states` gives in rows, on steps that halve until its products fit."""
    while (long := mesh.divisible & (mesh.steps > 1.01 * np.ptp(mesh.nodes) / _PANELS)).any():
        mesh = mesh.halved(long)
    to_tail = np.linalg.inv(chebyshev.chebvander(2 * POINTS - 1, len(POINTS) - 1))[-2:]
    basis, values = np.zeros((len(units), 0)), np.zeros((len(mesh), len(POINTS), 0))
    new, least, most = np.ones(len(mesh), bool), None, len(mesh) + _MOST_HALVINGS
    with progress_bar(None, desc="Sampling the mean", unit=" steps") as bar:
        while True:
            steps = np.flatnonzero(new)
            for part in np.array_split(steps, -(len(steps) * len(POINTS) // -_BATCH)):
                when = mesh.nodes[part, None] + mesh.steps[part, None] * POINTS
                X = states(when.ravel()) / units
                basis = _extended(basis, X, rtol / 100)
                if missing := basis.shape[1] - values.shape[2]:
                    values = np.pad(values, ((0, 0), (0, 0), (0, missing)))
                values[part] = (X @ basis).reshape(*when.shape, basis.shape[1])
                bar.update(len(part))
            sizes = abs(values).max(axis=(1, 2), initial=np.finfo(float).tiny)
            least = MEMORY**0.5 * np.maximum.accumulate(sizes) if least is None else least
            m = values / np.maximum(sizes, least)[:, None, None]
            misfits = abs(to_tail @ np.dstack([m, m**2])).max(axis=(1, 2), initial=0)
            rough = (misfits > rtol) & mesh.divisible
            if not rough.any() or len(mesh) + rough.sum() > most:
                return Course(mesh, units[:, None] * basis, values, not rough.any())
            mesh = mesh.halved(rough)
            values, least, new = (np.repeat(it, 1 + rough, axis=0) for it in (values, least, rough))


def remembered(sizes: Array) -> Array:
    """Return the scale on which to judge each of a series: its size, or a part of those before."""
    return np.maximum(sizes, MEMORY * np.maximum.accumulate(sizes))


def _extended(basis: Array, rows: Array, tol: float) -> Array:
    """Add orthonormal columns until they span the rows, each within `tol` of its size."""
    sizes = abs(rows).max(axis=1, initial=np.finfo(float).tiny)
    X = rows.T / np.maximum(sizes, MEMORY * sizes.max())
    while largest(X := X - basis @ (basis.T @ X)) > tol and basis.shape[1] < len(basis):
        found = main_directions(X, max(1e-4, tol / np.linalg.norm(X)))[0]
        found = found if found.size else main_directions(X, 0.5)[0]
        basis = np.hstack([basis, np.linalg.qr(found - basis @ (basis.T @ found))[0]])
    return basis


def peak_variances(variances: Array, floor: float) -> Array:
    """Return the size at which each output is judged: its peak, or `floor` of the largest."""
    own = abs(variances).max(axis=0, initial=0)
    return np.maximum(own, floor * own.max(initial=0))


_NODES, _WEIGHTS = legendre.leggauss(20)
_DEGREE = len(POINTS) - 1
_TO_POWERS = np.linalg.inv(polynomial.polyvander(POINTS, _DEGREE))


def quadrature(z: Array, ends: Array) -> Array:
    """Return the weights of g(POINTS) in ∫₀ᶜ exp(λ(c − s))·g(s) ds, for z = λc at each end c."""
    nodes = (_NODES + 1) / 2
    near = np.exp(z[..., None] * (1 - nodes)) * _WEIGHTS / 2 @ polynomial.polyvander(nodes, _DEGREE)
    far = [np.expm1(z) / z]  # by parts, which is stable for large z
    for power in range(1, _DEGREE + 1):
        far.append((power * far[-1] - 1) / z)
    powers = np.where(abs(z[..., None]) < _DEGREE, near, np.stack(far, axis=-1))
    return powers * ends[:, None] ** np.arange(1, _DEGREE + 2) @ _TO_POWERS
