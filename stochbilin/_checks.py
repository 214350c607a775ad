"""Validation of arguments. Each function returns a clean value or names the argument at fault."""

from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ._equations.matrices import Array, Matrix, zeros_like
from ._errors import InputError

_RANGE = 1e50  # ℰ² is a product of up to six sizes, and must neither overflow nor underflow


def array(name: str, value: Any) -> Array:
    """Return a dense float64 copy of real, finite numbers."""
    if any(map(np.ma.is_masked, value if isinstance(value, list | tuple) else [value])):
        raise InputError(f"{name} has masked entries.")
    try:
        raw = value.toarray() if sp.issparse(value) else np.asarray(value)
    except (ValueError, TypeError):
        raise InputError(f"{name} is ragged: its rows differ in length.") from None
    if not (raw.dtype == object and all(isinstance(entry, Real) for entry in raw.flat)):
        _require_real(name, raw.dtype, value)
    try:
        with np.errstate(over="ignore"):
            result = np.array(raw, dtype=float, order="C")
    except OverflowError:
        result = np.array(np.inf)
    _require_finite(name, result)
    return result


def matrix(name: str, value: Any, flat_as: tuple[int, int] = (1, -1)) -> Matrix:
    """Return a float64 copy with two axes, as CSR if it is sparse. 1-D gets the shape `flat_as`."""
    if sp.issparse(value) and value.ndim == 2:
        _require_real(name, value.dtype, value)
        if value.format == "coo":  # repeated integer entries would wrap round when summed
            value = sp.coo_array((value.data.astype(float), value.coords), shape=value.shape)
        result = sp.csr_array(value, dtype=float, copy=True)
        result.sum_duplicates()
        if not result.data.all():
            result.eliminate_zeros()
        _require_finite(name, result.data)
        return result
    result = array(name, value)
    if result.ndim > 2:
        raise InputError(f"{name} must be a matrix, but has shape {result.shape}.")
    return result if result.ndim == 2 else result.reshape(flat_as if result.size else (0, 0))


def square(name: str, value: Any) -> Matrix:
    result = matrix(name, value)
    if result.shape[0] != result.shape[1]:
        raise InputError(f"{name} must be square, but has shape {result.shape}.")
    return result


def require_shape(name: str, M: Matrix, shape: tuple[int, ...], reason: str) -> None:
    if M.shape != shape:
        raise InputError(f"{name} must have shape {shape} {reason}, but has shape {M.shape}.")


def columns(name: str, value: Any, n: int) -> Matrix:
    """Return a matrix of n rows. A 1-D value is one column, unless n is 1."""
    result = matrix(name, value, (1, -1) if n == 1 else (-1, 1))
    require_shape(name, result, (n, result.shape[1]), "(one row per state)")
    return result


def state(name: str, value: Any, n: int, word: str = "state") -> Array:
    """Return a vector of n entries. A scalar is repeated, and the pieces in a list are joined."""
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        value = np.concatenate([array(name, piece).ravel() for piece in value])
    result = array(name, value)
    if result.ndim == 0:
        return np.full(n, result)
    if result.shape in ((n, 1), (1, n)):
        return result.ravel()
    require_shape(name, result, (n,), f"(one entry per {word})")
    return result


def matrix_list(
    name: str, value: Any, like: Matrix, reason: str = "like the drift matrix"
) -> tuple[Matrix, ...]:
    """Return matrices of the shape of `like`, from one, a sequence or an array of three axes."""
    rows, count = like.shape
    several, zero = _is_several(value, rows, count), None
    matrices = []
    for i, entry in enumerate(() if value is None else value if several else [value]):
        label = f"{name}[{i}]" if several else name
        if entry is None or (isinstance(entry, Real) and entry == 0):
            matrices.append(zero := zeros_like(like) if zero is None else zero)
            continue
        matrices.append(matrix(label, entry, (-1, 1) if count == 1 else (1, -1)))
        require_shape(label, matrices[-1], like.shape, reason)
    return tuple(matrices)


def _is_several(value: Any, rows: int, count: int) -> bool:
    scalar = rows == count == 1
    if isinstance(value, np.ndarray):
        listed = scalar or value.size == 0 or value.dtype == object
        return value.ndim == 3 or (value.ndim == 1 and listed)
    if not isinstance(value, list | tuple):
        return False
    if scalar or not value:
        return True
    if min(rows, count) == 1:  # each matrix may be written as a vector
        if len(value) == rows * count and all(map(np.isscalar, value)):
            return False
        return len(value) != rows or not all(_is_row(row) and len(row) == count for row in value)
    return not _is_row(value[0])


def _is_row(value: Any) -> bool:
    listed = isinstance(value, list | tuple) and len(value) > 0 and np.isscalar(value[0])
    return listed or getattr(value, "ndim", None) == 1


def number(name: str, value: Any) -> float:
    if not (isinstance(value, Number) or (isinstance(value, np.ndarray) and value.ndim == 0)):
        raise InputError(f"{name} must be a number, not {value!r:.60}.")
    return float(array(name, value))


def positive(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    with suppress(OverflowError):
        if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf:
            return float(value)
    raise InputError(f"{name} must be a positive, finite number, not {value!r:.60}.")


def require_moderate(name: str, size: float) -> None:
    """Refuse a size whose powers would leave the range of floating-point numbers."""
    if size and not 1 / _RANGE <= size <= _RANGE:
        raise InputError(
            f"{name} has the size {size:.3g}, but Gramians need sizes from {1 / _RANGE:g} to "
            f"{_RANGE:g}. Change the units."
        )


def optional_positive(name: str, value: Any) -> float | None:
    return None if value is None else positive(name, value)


def solver_tol(value: Any) -> float | None:
    tol = optional_positive("solver_tol", value)
    if tol is not None and tol >= 1:
        raise InputError(f"solver_tol is a relative residual and must be below 1, not {tol:g}.")
    return tol


def integer(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r:.60}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise InputError(f"{name} must be one of {listed}, not {value!r:.60}.")
    return value


def timepts(value: Any) -> Array:
    times = array("timepts", value)
    if times.ndim != 1 or len(times) < 2:
        raise InputError(f"timepts must list at least two times, but has shape {times.shape}.")
    if len(wrong := np.flatnonzero(np.diff(times) <= 0)):
        before, after = times[wrong[0] : wrong[0] + 2]
        raise InputError(f"timepts must increase, but {after:g} follows {before:g}.")
    return times


def _require_real(name: str, dtype: np.dtype, value: Any) -> None:
    if dtype.kind == "c":
        raise InputError(f"{name} is complex, but must be real.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {value!r:.60}.")


def _require_finite(name: str, entries: Array) -> None:
    if not np.isfinite(entries).all():
        raise InputError(f"{name} contains {'NaN' if np.isnan(entries).any() else 'inf'}.")
