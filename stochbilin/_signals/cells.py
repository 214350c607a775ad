"""An input on short steps, with the mean and an upper limit of its squares in each."""

from dataclasses import dataclass, replace
from math import comb
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from .._equations.matrices import Array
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

    @property
    def few(self) -> Array:
        """Some of the result's times, the first among them, by their numbers."""
        count = len(self.positions)
        early = np.geomspace(1, count - 1, 24).round().astype(int)
        return np.union1d(early, np.arange(0, count, -(count // -64)))

    def roughly(self) -> Self:
        """Return a few hundred steps and `few` times, with the mean in place of the upper limit."""
        ends = self.positions[self.few]
        edges = np.union1d([1, *ends], np.linspace(0, len(self.steps), 256).astype(int))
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
        pieces = signal.pieces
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
        # An instant comes first, so that the jump to the first value starts to fade at once.
        steps, first = (mesh.steps / counts)[owners], np.zeros_like(points[:1]) + points[0, 0]
        steps, points = np.append(1e-12 * steps[0], steps), np.concatenate([first, points])
        return cls(steps, points, peaks, np.append(0, 1 + edges[mesh.positions[1:]]))

    @property
    def peak(self) -> float:
        """The largest norm of the input in its own units, from above."""
        return float(np.hypot.reduce(self.points * self.peaks, axis=2, initial=0).max())

    @property
    def levels(self) -> Array:
        """The mean in each step."""
        return self.points.mean(axis=1)

    @property
    def values(self) -> Array:
        """At the result's times."""
        return np.vstack([self.points[:1, 0], self.points[:, -1]])[self.positions]

    def speed(self, directions: Array) -> Squares:
        """Return the length of the input's path per time, from above. The path starts at zero."""
        points = self.points @ directions
        moves = np.diff(points.reshape(-1, points.shape[2]), axis=0, prepend=0)
        lengths = np.linalg.norm(moves, axis=1).reshape(len(points), -1).sum(axis=1)
        speed = (lengths / self.steps)[:, None]
        return Squares(self.steps, speed, speed, self.positions)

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
