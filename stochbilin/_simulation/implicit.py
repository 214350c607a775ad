"""What the two steppers of the drift-implicit Euler scheme share."""

from collections.abc import Callable
from threading import Lock
from typing import Generic, TypeVar

import numpy as np

from .._errors import InputError
from .._machine import GIB

_CACHE_BYTES = GIB

Factors = TypeVar("Factors")


class StepCache(Generic[Factors]):
    """Factors of E − hA for each step length h, kept while memory allows.

    `factor` returns them with their number of entries.
    """

    def __init__(self, factor: Callable[[float], tuple[Factors, int]]) -> None:
        self._factor = factor
        self._kept: dict[float, Factors] = {}
        self._latest: dict[float, Factors] = {}
        self._bytes = 0
        self._lock = Lock()

    def __call__(self, step: float) -> Factors:
        if step in self._kept:
            return self._kept[step]
        with self._lock:
            for store in (self._kept, self._latest):
                if step in store:
                    return store[step]
            try:
                factors, size = self._factor(step)
            except np.linalg.LinAlgError:
                raise InputError(
                    f"E − hA is singular for the step h = {step:g}. Lower max_step."
                ) from None
            if self._bytes < _CACHE_BYTES:
                self._kept[step], self._bytes = factors, self._bytes + 12 * size
            else:
                self._latest = {step: factors}
            return factors
