"""The steps from one time of a result to the next."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._equations.matrices import EPS, Array


@dataclass(frozen=True, eq=False)
class Mesh:
    """Steps that are meant to be equal have exactly one length, so that they share factors."""

    nodes: Array  # the start of each step, and the end of the last
    steps: Array  # their lengths
    positions: Array  # of the result's times among the nodes

    @classmethod
    def of(cls, time: Array, max_step: float | None = None) -> Self:
        """Split each interval evenly into steps of at most `max_step`."""
        positions = np.concatenate([[0], np.cumsum(step_counts(time, max_step).astype(np.int64))])
        nodes = np.interp(np.arange(positions[-1] + 1), positions, time)
        return cls(nodes, _equalized(np.diff(nodes), abs(nodes).max()), positions)

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def middles(self) -> Array:
        return self.nodes[:-1] + self.steps / 2

    @property
    def slots(self) -> Array:
        """For each node, its place in the result, or −1."""
        slots = np.full(len(self.nodes), -1)
        slots[self.positions] = np.arange(len(self.positions))
        return slots

    @property
    def divisible(self) -> Array:
        """The steps whose halves the times can still tell apart."""
        return self.steps > 64 * EPS * np.maximum(abs(self.nodes[1:]), EPS * np.ptp(self.nodes))

    def containing(self, times: Array) -> Array:
        """Return the step in which each time lies."""
        return np.clip(np.searchsorted(self.nodes, times, "right") - 1, 0, len(self) - 1)

    def halved(self, chosen: Array | bool = True) -> Self:
        chosen = chosen & self.divisible
        places = np.flatnonzero(chosen)
        nodes = np.insert(self.nodes, places + 1, self.middles[places])
        steps = np.repeat(self.steps / (1 + chosen), 1 + chosen)
        return type(self)(nodes, steps, self.positions + np.searchsorted(places, self.positions))


def step_counts(time: Array, max_step: float | None) -> Array:
    """Return the number of steps in each interval, as floats, since it may be absurd."""
    return np.maximum(np.ceil(np.diff(time) / (max_step or np.inf) * (1 - 1e-9)), 1)


def _equalized(steps: Array, latest: float) -> Array:
    """Give one length to steps that differ only by the rounding of the times."""
    order = np.argsort(steps)
    jumps = np.diff(steps[order]) > np.minimum(4 * EPS * latest, 1e-6 * steps[order][:-1])
    kinds = np.empty(len(steps), int)
    kinds[order] = np.concatenate([[0], np.cumsum(jumps)])
    return (np.bincount(kinds, steps) / np.bincount(kinds))[kinds]
