"""Means and spreads that merge without cancellation (Chan, Golub and LeVeque)."""

from dataclasses import dataclass

import numpy as np

from .._equations.matrices import Array


@dataclass(frozen=True, eq=False)
class Statistics:
    """Of some quantities over `count` paths. Time is the first axis throughout."""

    count: int
    mean: Array
    spread: Array  # sums of squared deviations; with a third axis, of all their products
    paths: Array  # the first few, along the last axis

    @classmethod
    def from_shifted(
        cls, count: int, shift: Array, sums: Array, squares: Array, paths: Array
    ) -> "Statistics":
        """Build from the sums of deviations from `shift`, a sample, and of their products."""
        return cls(count, shift + sums / count, squares - _products(sums, squares) / count, paths)

    def merged(self, other: "Statistics") -> "Statistics":
        count, gap = self.count + other.count, other.mean - self.mean
        between = _products(gap, self.spread) * (self.count * other.count / count)
        paths = self.paths
        if other.paths.size:
            paths = np.concatenate([paths, other.paths], axis=-1)
        mean = self.mean + gap * (other.count / count)
        return Statistics(count, mean, self.spread + other.spread + between, paths)


def _products(values: Array, like: Array) -> Array:
    return values**2 if like.ndim == 2 else values[:, :, None] * values[:, None, :]
