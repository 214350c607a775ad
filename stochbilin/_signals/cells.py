"""An input on short steps, with the mean and an upper limit of its squares in each."""

from dataclasses import dataclass, replace
from math import comb
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from .._equations.matrices import Array
from .._errors import ConvergenceError
from .pieces import pieces_of
from .signal import Signal

_CHANGE = 0.002  # of an input's peak, in one cell; an integral from above is about that much high
_MOST_NUMBERS = 10**7


@dataclass(frozen=True, eq=False)
class Squares:
    """The squares of some signals, in columns."""

    steps: Array
    mean: Array
    top: Array
    positions: Array  # of the result's times among the ends of the steps

    def weighted(self, weights: Array) -> Self:
        return replace(self, mean=self.mean @ weights, top=self.top @ weights)

    def roughly(self) -> Self:
        """Return a few hundred steps, with the mean in place of the upper limit."""
        chosen = np.unique(np.geomspace(1, len(self.positions) - 1, 24).round().astype(int))
        ends = np.union1d(self.positions[chosen], self.positions[:: -(len(self.positions) // -64)])
        edges = np.union1d(ends, np.linspace(0, len(self.steps), 256).astype(int))
        steps = np.add.reduceat(self.steps, edges[:-1])
        mean = np.add.reduceat(self.steps[:, None] * self.mean, edges[:-1]) / steps[:, None]
        return type(self)(steps, mean, mean, np.searchsorted(edges, ends))


@dataclass(frozen=True, eq=False)
class Cells:
    """In each step the input is a Bézier curve, which lies in the hull of its control points."""

    steps: Array
    points: Array  # (steps, control points, inputs), in units of each input's peak
    peaks: Array
    positions: Array

    @classmethod
    def of(cls, signal: Signal) -> Self:
        pieces = pieces_of(signal)
        if pieces.error > 1e-6:
            raise ConvergenceError(
                f"inputs could not be integrated: it is off its fit by {pieces.error:.2g} of its "
                "peak. Pass samples instead of a function."
            )
        mesh, powers = pieces.mesh, np.arange(pieces.coefficients.shape[1])
        nodes = np.linspace(0, 1, len(powers))
        values = nodes[:, None] ** powers @ pieces.coefficients
        peaks = abs(values).max(axis=(0, 1))
        units = np.where(peaks > 0, peaks, 1)
        change = abs(np.diff(values / units, axis=1)).sum(axis=1).max(axis=1, initial=0)
        counts = np.maximum(change / _CHANGE, 1024 * mesh.steps / signal.duration)
        counts *= min(1, _MOST_NUMBERS / (counts.sum() * len(powers) * max(signal.count, 1)))
        counts = np.ceil(counts).astype(int)
        edges, owners = np.append(0, np.cumsum(counts)), np.repeat(np.arange(len(mesh)), counts)
        places = ((np.arange(edges[-1]) - edges[owners])[:, None] + nodes) / counts[owners, None]
        values = np.zeros((*places.shape, signal.count))
        for power in powers[::-1]:
            values = (
                values * places[..., None] + (pieces.coefficients[:, power] / units)[owners, None]
            )
        # Taking out the first value keeps a constant exact.
        points = values[:, :1] + np.linalg.inv(_bernstein(nodes, len(powers))) @ (
            values - values[:, :1]
        )
        return cls((mesh.steps / counts)[owners], points, peaks, edges[mesh.positions])

    @property
    def levels(self) -> Array:
        """The mean in each step."""
        return self.points.mean(axis=1)

    def squares(self, directions: Array, centre: Array | float = 0.0) -> Squares:
        """Return those of the input, less `centre`, along each direction."""
        points, count = (self.points - centre) @ directions, self.points.shape[1]
        nodes, weights = legendre.leggauss(count)
        mean = weights / 2 @ (_bernstein((nodes + 1) / 2, count) @ points) ** 2
        return Squares(self.steps, mean, (points**2).max(axis=1), self.positions)

    def directions(self, chosen: Array, centre: Array | float = 0.0) -> Array:
        """Return the principal directions of some inputs less `centre`. Together they span all."""
        points = (self.points - centre)[..., chosen]
        flat = points.reshape(len(points) * points.shape[1], len(chosen))
        _, sizes, turn = np.linalg.svd(np.linalg.qr(flat, mode="r"), full_matrices=False)
        directions = np.zeros((self.points.shape[2], len(sizes)))
        directions[chosen] = turn.T
        return directions[:, sizes > 1e-13 * np.sqrt(len(flat))]  # less is the rounding of u


def _bernstein(places: Array, count: int) -> Array:
    k, x = np.arange(count), places[:, None]
    return np.array([comb(count - 1, i) for i in range(count)]) * x**k * (1 - x) ** k[::-1]
