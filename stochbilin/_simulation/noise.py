"""Increments of the noise.

Each group of `GROUP` paths has its own random stream, drawn in chunks of `CHUNK` steps. So a path
depends on the seed and its number alone: not on the stepper, the workers or the number of paths.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .. import _checks
from .._equations.matrices import Array, is_identity
from .._errors import InputError
from .._typing import Floats, Sampler

GROUP = 32
CHUNK = 256
_DEFAULT_SAMPLES = 1000


def wiener(rng: np.random.Generator, step: Floats, shape: tuple[int, ...]) -> Floats:
    return np.sqrt(step) * rng.standard_normal(shape)


@dataclass(frozen=True)
class CompoundPoisson:
    """Jump noise for ``simulate(noise=...)``: Gaussian jumps, with unit variance per unit time.

    Parameters
    ----------
    rate : float
        The mean number of jumps per unit time. Each has the variance 1/rate.

    Examples
    --------
    >>> plant = sb.StochasticLTI(-1, 1, N=0.5)
    >>> plant.simulate([0, 1], 1, max_step=0.01, noise=sb.CompoundPoisson(5)).mean.shape
    (1, 2)
    """

    rate: float

    def __post_init__(self) -> None:
        _checks.positive("rate", self.rate)

    def __call__(self, rng: np.random.Generator, step: Floats, shape: tuple[int, ...]) -> Floats:
        """Return increments over steps of the lengths `step`."""
        jumps = rng.poisson(self.rate * step, shape)
        return np.sqrt(jumps / self.rate) * rng.standard_normal(shape)


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of the paths `first` to `first + samples`. The covariance is root·rootᵀ."""

    root: Array
    sampler: Sampler
    increments: Array | None
    samples: int
    seed: int
    first: int = 0

    @classmethod
    def checked(cls, root: Array, noise: Any, increments: Any, samples: Any, seed: Any) -> Self:
        samples = _checks.integer("samples", samples)
        if noise is not None and (not callable(noise) or isinstance(noise, type)):
            raise InputError(
                "noise must be CompoundPoisson(rate) or a function (rng, step, shape), not "
                f"{noise!r:.60}."
            )
        if increments is not None:
            if noise is not None:
                raise InputError("Pass either increments or noise, and not both.")
            increments = _checks.array("increments", increments)
            if increments.ndim != 3 or len(increments) == 0:
                raise InputError(
                    f"increments must have shape (samples, steps, nnoises), not {increments.shape}."
                )
            if samples not in (_DEFAULT_SAMPLES, len(increments)):
                raise InputError(f"samples is {samples}, but increments has {len(increments)}.")
            samples = len(increments)
        if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
            seed = np.random.default_rng(seed).integers(2**63)
        return cls(root, noise or wiener, increments, samples, _checks.integer("seed", seed, 0))

    def part(self, first: int, count: int) -> Self:
        increments = None if self.increments is None else self.increments[first : first + count]
        return replace(self, increments=increments, first=first, samples=count)

    def generator(self, group: int, purpose: int = 0) -> np.random.Generator:
        key = (self.first // GROUP + group, purpose)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def chunks(self, steps: Array) -> Iterator[tuple[int, Array]]:
        """Yield the number of a step, and ΔW from there on as (groups, steps, noises, GROUP).

        Paths that only fill up the last group get zeros.
        """
        groups, count = -(-self.samples // GROUP), len(self.root)
        generators = [self.generator(group) for group in range(groups)]
        for start in range(0, len(steps), CHUNK):
            lengths = steps[start : start + CHUNK, None, None]
            dW = np.zeros((groups, len(lengths), count, GROUP))
            for group, rng in enumerate(generators):
                paths = slice(group * GROUP, min((group + 1) * GROUP, self.samples))
                width = paths.stop - paths.start
                if self.increments is None:
                    dW[group, ..., :width] = self._drawn(rng, lengths)[..., :width]
                else:
                    given = self.increments[paths, start : start + CHUNK]
                    dW[group, ..., :width] = given.transpose(1, 2, 0)
            yield start, dW

    def _drawn(self, rng: np.random.Generator, lengths: Array) -> Array:
        shape = (len(lengths), len(self.root), GROUP)
        values: Any = self.sampler(rng, lengths.copy(), shape)
        if self.sampler is not wiener:
            values = _checks.array("The result of noise", values)
            _checks.require_shape("The result of noise", values, shape, "as it was asked")
        return values if is_identity(self.root) else self.root @ values
