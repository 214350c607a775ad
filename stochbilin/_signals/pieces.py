"""An input as a polynomial on each step of a mesh."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

from .._checks import require_moderate
from .._equations.matrices import Array, largest
from .mesh import Mesh

if TYPE_CHECKING:
    from .signal import Signal

_DEGREE = 8
_PANELS = 128  # a function is first cut into at least this many
_TOLERANCE = 1e-10  # for a piece's misfit times its length, against the peak times its panel
PROBES = 10_000  # times at which a function is compared with its pieces, to find short pulses
_MOST_HALVINGS = 200_000


@dataclass(frozen=True, eq=False)
class Pieces:
    mesh: Mesh
    coefficients: Array  # (steps, powers, inputs), in a variable that runs from 0 to 1 in each step
    error: float  # the mean misfit, relative to the peak
    misfits: Array | float = 0.0  # (steps, inputs), as the highest terms and the probes show them

    def norm_limits(self) -> tuple[Array, Array]:
        """Return each input's L² norm from below and from above."""
        powers = self.coefficients.shape[1]
        nodes, weights = legendre.leggauss(powers)
        values = polynomial.polyvander((nodes + 1) / 2, powers - 1) @ self.coefficients
        sizes = np.hypot.reduce(np.sqrt(weights / 2)[:, None] * values, axis=1)
        doubt = _DEGREE * self.misfits  # the highest terms show only about that part of a jump
        roots = np.sqrt(self.mesh.steps)[:, None]
        low, high = roots * np.maximum(sizes - doubt, 0), roots * (sizes + doubt)
        return np.hypot.reduce(low), np.hypot.reduce(high)


def pieces_of(signal: "Signal", max_step: float | None = None, coarse: bool = False) -> Pieces:
    """Samples give lines. A function is interpolated, on steps that halve until it fits.

    A `coarse` mesh has a node in each pulse that the probes find, and leaves its edges unresolved.
    """
    if not signal.is_function:
        u = _in_range(signal.samples.T)
        return Pieces(Mesh.of(signal.time), np.stack([u[:-1], np.diff(u, axis=0)], axis=1), 0.0)
    mesh = Mesh.of(signal.time, min(max_step or np.inf, signal.duration / _PANELS))
    allowed = _TOLERANCE * mesh.steps
    probes, probed = signal.probes
    points = (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2
    to_powers = np.linalg.inv(polynomial.polyvander(points, _DEGREE))
    to_tail = np.linalg.inv(chebyshev.chebvander(2 * points - 1, _DEGREE))[-2:]

    values = np.empty((len(mesh), len(points), signal.count))
    new, most = np.ones(len(mesh), bool), len(mesh) + _MOST_HALVINGS
    while True:
        times = mesh.nodes[:-1][new, None] + mesh.steps[new, None] * points
        times[:, -1] = mesh.nodes[1:][new]  # rounding must not leave the function's domain
        values[new] = _in_range(signal.at(times.ravel())).T.reshape(*times.shape, signal.count)
        # Taking out the first value keeps a constant exact.
        coefficients = to_powers @ (values - values[:, :1])
        coefficients[:, 0] = values[:, 0]
        misfits, steps = abs(to_tail @ values).max(axis=1), mesh.containing(probes)
        powers = polynomial.polyvander((probes - mesh.nodes[steps]) / mesh.steps[steps], _DEGREE)
        fitted = np.einsum("pk,pki->pi", powers, coefficients[steps])
        np.maximum.at(misfits, steps, abs(fitted - probed))
        peaks = np.maximum(abs(values).max(axis=(0, 1)), abs(probed).max(axis=0))
        areas = mesh.steps * (misfits / np.where(peaks > 0, peaks, 1)).max(axis=1, initial=0)
        rough = (areas > allowed) & mesh.divisible
        rough &= mesh.steps > coarse * signal.duration / PROBES
        if not rough.any() or len(mesh) + rough.sum() > most:
            return Pieces(mesh, coefficients, float(areas.sum() / signal.duration), misfits)
        mesh = mesh.halved(rough)
        values, allowed, new = (np.repeat(it, 1 + rough, axis=0) for it in (values, allowed, rough))


def _in_range(values: Array) -> Array:
    if largest(values) > 1e290:  # a polynomial's coefficients are larger than its values
        require_moderate("inputs", largest(values))
    return values
