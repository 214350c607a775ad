"""S' = 𝓛(S) + Σ fᵢfᵢᵀ by Galerkin projection onto a few symmetric matrices.

The matrices are solutions (σ − 𝓛)⁻¹R, for random sums R of the residual over time. The projected
equation is integrated exactly. So a run takes some hundred solves, however many steps it has.
"""

from itertools import cycle
from typing import Any

import numpy as np

from .._equations.dense.equation import SchurOperator
from .._equations.krylov import basis_limit
from .._equations.lowrank.galerkin import main_directions
from .._equations.matrices import EPS, Array, norm
from .._machine import progress_bar
from .._signals.mesh import Mesh
from .deviation import POINTS, Course, Deviation, peak_variances, quadrature, remembered

_MOST_MATRICES = 400
_POLES = 6
_SOLVE_TOL = 0.2  # a rough solve only makes the basis a little less apt


@np.errstate(all="ignore")
def projected_variances(
    deviation: Deviation, F: Array, course: Course, rtol: float, floor: float
) -> Array | None:
    """Return the outputs' variances in rows, or None if they do not settle within `rtol`.

    fᵢ = F[i] @ m in the Schur basis. A variance is judged at its peak, but at no less than `floor`
    of the largest. The peaks are known only at the end, so the run may have to be repeated.
    """
    nodes, known = course.mesh.nodes, np.full(len(deviation.C), np.inf)
    span, empty = np.ptp(nodes), np.zeros((1, len(deviation.C)))
    for _ in range(2):
        S, start, parts, change = np.zeros((deviation.form.n,) * 2), 0, [empty], empty[0]
        with progress_bar(None, desc="Covariance", total=100, unit="%", miniters=0) as bar:
            while start < len(course.mesh):
                stop = start + max(int(np.sum(nodes[start + 1 :] - nodes[start] < 1.001 * span)), 1)
                peaks = (
                    peak_variances(np.vstack(parts), floor) if stop == len(course.mesh) else known
                )
                window = _Window(deviation, F, course.part(start, stop), S)
                if window.settle(rtol * (span / np.ptp(nodes)) ** 0.5, peaks, floor, bar):
                    S, start, change = window.last, stop, np.maximum(change, window.change)
                    parts.append(window.variances)
                    bar.update(int(100 * (nodes[stop] - nodes[0]) / np.ptp(nodes)) - bar.n)
                elif stop == start + 1:
                    return None
                else:
                    span = (nodes[stop] - nodes[start]) / 2
        known = peak_variances(variances := np.vstack(parts), floor)
        if np.all(change <= rtol * known):
            return variances
    return None


class _Window:
    """A part of the run that starts from S. Oscillation and growth call for short ones."""

    def __init__(self, deviation: Deviation, F: Array, course: Course, S: Array) -> None:
        self._course, self._basis = course, _Basis(deviation, F, course, S)
        form, mesh = deviation.form, course.mesh
        # From the rate at which the window forgets, to the quickest that its steps show.
        lowest = 2 * max(form.rightmost, 0) + 4 / np.ptp(mesh.nodes)
        highest = max(min(form.size, 4 / mesh.steps.min()), 4 * lowest)
        poles = np.geomspace(lowest, highest, _POLES)
        self._resolvents = [SchurOperator(form, shift=pole) for pole in poles]

    def settle(self, rtol: float, peaks: Array, floor: float, bar: Any) -> bool:
        """Grow the basis until S and the variances stand still. Return False if that is slow."""
        basis, mesh, rng = self._basis, self._course.mesh, np.random.default_rng(0)
        results = mesh.positions - 1
        ends = np.union1d(results, len(mesh) - 1)
        y, moves = basis.integrated(mesh)[0], [np.inf] * 3
        sizes = remembered(_lengths(y[ends, -1]))
        if not basis.size:  # the square of the mean stands in for S
            means = abs(self._course.values).max(axis=(1, 2), initial=0)
            sizes = np.maximum.accumulate(means)[ends] ** 2
        while (count := 2 * _POLES + basis.size // 8) <= basis.limit - basis.size:
            # Each step counts on the scale of the next result.
            scales = sizes[np.searchsorted(ends, np.arange(len(mesh)))]
            weights = rng.standard_normal((count, *y.shape[:2])) / scales[:, None]
            weights[~np.isfinite(weights)] = 0
            solutions = zip(cycle(self._resolvents), basis.residuals(np.nan_to_num(y), weights))
            added = basis.extend([it.solve(R, _SOLVE_TOL, restarts=1) for it, R in solutions])
            before, (y, rounding) = y[:, -1], basis.integrated(mesh)
            now = y[:, -1]
            moved = now - np.pad(before, ((0, 0), (0, added)))
            sizes = remembered(_lengths(now[ends]))
            moves.append(np.max(_lengths(moved[ends]) / (sizes + np.finfo(float).tiny)))
            self.variances = now[results] @ basis.outputs
            self.change = abs(moved[results] @ basis.outputs).max(axis=0, initial=0)
            allowed = rtol * np.maximum(peak_variances(self.variances, floor), peaks)
            bar.update(0)
            if moves[-1] <= rtol and np.all(self.change <= allowed):
                self.last = basis.matrix(now[-1])
                return rounding <= rtol
            if not added or not moves[-1] < 0.3 * moves[-4]:  # three rounds have gained little
                break
        return False


def _lengths(rows: Array) -> Array:
    return np.hypot.reduce(rows, axis=1, initial=0)


class _Basis:
    """Orthonormal symmetric matrices, as their upper triangles, and the equation projected."""

    def __init__(self, deviation: Deviation, F: Array, course: Course, S: Array) -> None:
        self._C, self._F, self._m = deviation.C, F, course.values
        self._operator, n = SchurOperator(deviation.form), deviation.form.n
        self._upper = np.triu(np.ones((n, n), bool))
        self._weights = np.where(np.eye(n), 1, 2**0.5)[self._upper]
        self.size, self.limit = 0, basis_limit(max(n * n, _MOST_MATRICES), _MOST_MATRICES)
        self._Q, self._images = np.empty((2, self.limit, len(self._weights)))
        self.H, self.outputs = np.zeros((0, 0)), np.zeros((0, len(self._C)))
        self.sources = course.values[..., :0]  # the coordinates of Σ fᵢfᵢᵀ at each point
        self.extend([S])
        self._start = self._Q[: self.size] @ self._packed([S])[0]

    def matrix(self, y: Array) -> Array:
        return self._unpacked(y[None] @ self._Q[: self.size])[0]

    def integrated(self, mesh: Mesh) -> tuple[Array, float]:
        start = np.pad(self._start, (0, self.size - len(self._start)))
        return _integrated(self.H, self.sources, start, mesh)

    def _packed(self, matrices: list[Array]) -> Array:
        rows = [X[self._upper] for X in matrices]
        return np.reshape(rows, (len(rows), len(self._weights))) * self._weights

    def _unpacked(self, rows: Array) -> list[Array]:
        matrices = [np.empty(self._upper.shape) for _ in rows]
        for X, row in zip(matrices, rows / self._weights, strict=True):
            X[self._upper] = X.T[self._upper] = row
        return matrices

    def _outside(self, rows: Array) -> Array:
        """Return the parts outside the basis that are more than rounding, at unit length."""
        Q, peaks = self._Q[: self.size], abs(rows).max(axis=1, keepdims=True)
        rows = rows / peaks
        rest = rows - rows @ Q.T @ Q
        lengths = np.linalg.norm(rest, axis=1)
        kept = lengths > 100 * EPS * np.linalg.norm(rows, axis=1)
        return rest[kept] / lengths[kept, None]

    def residuals(self, y: Array, weights: Array) -> list[Array]:
        """Return the part of S' outside the basis, summed over time with each set of weights."""
        m, F = np.concatenate(self._m), np.hstack(list(self._F))
        sources = [np.hstack(list(self._F @ (m.T * w.ravel() @ m))) @ F.T for w in weights]
        slopes = np.tensordot(weights, y) @ self._images[: self.size] + self._packed(sources)
        return self._unpacked(self._outside(slopes))

    def extend(self, matrices: list[Array]) -> int:
        """Add the span of the matrices, and return by how much the basis grew."""
        new = self._packed(matrices)
        for _ in range(2):
            new = main_directions(self._outside(new).T, 1e-6)[0].T
        old, self.size = self.size, self.size + len(new)
        if len(new):
            matrices, C, F, m = self._unpacked(new), self._C, self._F, self._m
            Q, images = self._Q[: self.size], self._images[: self.size]
            Q[old:], images[old:] = new, self._packed([self._operator.apply(X) for X in matrices])
            self.H = np.hstack([np.vstack([self.H, new @ images[:old].T]), Q @ images[old:].T])
            self.outputs = np.vstack([self.outputs, *(np.vecdot(C @ X, C) for X in matrices)])
            sources = (np.vecdot(m @ np.sum(F.mT @ X @ F, axis=0), m) for X in matrices)
            self.sources = np.dstack([self.sources, *sources])
        return len(new)


def _integrated(H: Array, g: Array, start: Array, mesh: Mesh) -> tuple[Array, float]:
    """Solve y' = Hy + g by modes. Return y at each point, and its relative rounding."""
    rates, modes = np.linalg.eig(H)
    inverse = np.linalg.pinv(modes, 0)
    y = (np.concatenate(g) @ inverse.T).reshape(g.shape)
    lengths, kinds = np.unique(mesh.steps, return_inverse=True)
    flows = []
    for kind, length in enumerate(lengths):
        z, chosen = length * rates[:, None] * POINTS, kinds == kind
        y[chosen] = (length * quadrature(z, POINTS) @ y[chosen].T).T
        flows.append(np.exp(z).T)
    for k, kind in enumerate(kinds):
        y[k] += flows[kind] * (y[k - 1, -1] if k else inverse @ start)
    return (np.concatenate(y) @ modes.T).real.reshape(g.shape), EPS * norm(inverse)
