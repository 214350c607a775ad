"""The scale on which a simulation's errors are judged, and the signs of a bad sample."""

import numpy as np

from .._equations.matrices import Array

OVERFLOW = "The paths overflowed. The system is unstable: simulate a shorter time."
SMALL_OUTPUT = 0.01  # of the largest: a smaller output is judged at this size


def peaks(curves: Array) -> Array:
    """Return the size at which each column is judged."""
    own = abs(curves).max(axis=0)
    return np.maximum(own, SMALL_OUTPUT * own.max(initial=0))


@np.errstate(over="ignore", invalid="ignore")
def relative(errors: Array, sizes: Array) -> float:
    """Return the largest error in units of its column's size. What is not a number is infinite."""
    ratios = abs(errors).max(axis=0) / np.maximum(sizes, np.finfo(float).tiny)
    return float(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(initial=0))


def distances(outputs: Array, parts: int) -> Array:
    """Return the norm of each of the equal parts of each row."""
    return np.linalg.norm(outputs.reshape(len(outputs), parts, outputs.shape[1] // parts), axis=2)


def spread_is_missed(found: Array, exact: Array, samples: int) -> bool:
    """Tell whether a sample shows far less spread than there is, where that is large.

    A Gaussian sample falls below r times its deviation with a chance of about r^(samples − 1).
    """
    least = 0.4 * 1e-9 ** (1 / (samples - 1)) if samples > 1 else 0.0
    return bool(np.any((exact > peaks(exact) / 4) & (found < least * exact)))


def mean_is_missed(found: Array, std: Array, exact: Array, floor: Array, samples: int) -> bool:
    """Tell whether a sample mean is far off, both for its standard error and for its size."""
    allowed = np.maximum(6 * std / np.sqrt(samples), np.maximum(peaks(exact), peaks(std)) / 4)
    return samples >= 30 and bool(np.any(abs(found - exact) > allowed + floor))
