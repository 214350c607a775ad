"""A Monte Carlo run as plain data, which can be sent to a worker, and what its steppers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from .._equations.matrices import Array
from .._equations.model import Dynamics
from .._errors import InputError
from .._machine import GIB
from .._signals.mesh import Mesh
from .noise import CHUNK, GROUP, Noise
from .run import Run, joint_run

EXPLICIT = ("itoEuler", "itoSRI2")
_SPARSE_SIZE = 40  # smaller systems count as dense, and their products do not need BLAS
_SPARSE_FILL = 0.1
_COMPILED_WORK = 2e7  # states × steps × paths: less is done before the compiler has loaded
_BLOCK_WORK = 2**26  # the same, for one block
_BLOCK_FLOATS = 2**22
_LARGEST_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Job:
    """The output is that of `joint_run`. The method "auto" is the trapezoid rule."""

    runs: tuple[Run, ...]
    mesh: Mesh
    method: str
    keep: int
    samples: int
    parts: int  # observe the norms of so many equal parts of the output; with 0, the output itself
    inputs: Array  # a row for each node; for "auto", for the middle of each step
    centre: Array | None  # for each step: what the noise sees added to the states that it acts on
    offsets: Array | None  # for each time of the result: what is added before taking norms

    @property
    def times(self) -> int:
        return len(self.mesh.positions)

    @property
    def states(self) -> int:
        return sum(run.model.n for run in self.runs)

    @cached_property
    def collects_states(self) -> bool:
        """Whether to collect the state's covariance, as it is cheaper than all the variances."""
        model = self.runs[0].model
        if self.parts or self.method in EXPLICIT or self.times * model.n**2 > _BLOCK_FLOATS:
            return False
        return not sp.issparse(model.output) and model.output.shape[0] > model.n > 1

    @property
    def observed(self) -> int:
        """The number of quantities that the statistics are about."""
        first = self.runs[0]
        return self.parts or (first.model.n if self.collects_states else first.outputs)

    @cached_property
    def compiled(self) -> bool:
        """Whether to use the compiled kernel. Only the request decides, never the machine."""
        dynamics = self.runs[0].model.dynamics
        overhead = 16 * (self.method == "auto")  # of a step in NumPy, in states; steps are many
        work = float(self.states + overhead) * len(self.mesh) * self.samples
        if self.method in EXPLICIT or dynamics.n == 0:
            return False
        if is_sparse(dynamics):
            return work >= _COMPILED_WORK
        return dynamics.n < _SPARSE_SIZE and work >= 5 * _COMPILED_WORK

    @property
    def block(self) -> int:
        """The number of paths that one task takes."""
        if self.method in EXPLICIT:
            return GROUP
        width = max(self.states, self.runs[0].outputs * bool(self.parts), 1)
        paths = min(_BLOCK_FLOATS // width, _LARGEST_BLOCK, max(self.samples // 4, 4 * GROUP))
        if (G := self.runs[0].model.G) is not None:  # a chunk of increments for each of its columns
            paths = min(paths, 4 * _BLOCK_FLOATS // (CHUNK * G.shape[1]))
        if self.compiled:
            paths = min(paths, _BLOCK_WORK // (width * len(self.mesh)), self.samples // 4)
        return GROUP * max(1, paths // GROUP)

    def kept(self, noise: Noise) -> int:
        """Return how many of these paths are to be returned whole."""
        return int(np.clip(self.keep - noise.first, 0, noise.samples))

    @cached_property
    def joint(self) -> Run:
        return joint_run(self.runs)


@dataclass(frozen=True, eq=False)
class Statistics:
    """Means and spreads that merge without cancellation (Chan, Golub and LeVeque).

    They are of some quantities over `count` paths. Time is the first axis throughout.
    """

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


def is_sparse(dynamics: Dynamics) -> bool:
    """Tell whether sparse factors are likely to beat a dense inverse."""
    matrices = (dynamics.A, dynamics.mass)
    filled = _SPARSE_FILL * dynamics.n**2
    return dynamics.n >= _SPARSE_SIZE and all(sp.issparse(M) and M.nnz < filled for M in matrices)


Factors = TypeVar("Factors")


def by_step(factor: Callable[[float], tuple[Factors, int]]) -> Callable[[float], Factors]:
    """Cache `factor`, which also returns its size. Beyond 1 GiB, each result replaces the last."""
    kept: dict[float, tuple[Factors, int]] = {}
    lock, size = Lock(), 0

    def factors(step: float) -> Factors:
        nonlocal size
        with lock:
            if step not in kept:
                if 12 * size > GIB:
                    size -= kept.popitem()[1][1]
                try:
                    kept[step] = factor(step)
                except np.linalg.LinAlgError:
                    message = f"E − hA is singular for the step h = {step:g}. Lower max_step."
                    raise InputError(message) from None
                size += kept[step][1]
            return kept[step][0]

    return factors
