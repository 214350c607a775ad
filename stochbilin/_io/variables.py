"""What every reader returns: variables whose kind and shape are known before they are decoded."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from typing import Any, NoReturn, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._equations.matrices import Array, Matrix, dense
from .._errors import InputError
from .failures import damaged

NUMBERS, TEXT, CELL, STRUCT = "a matrix", "text", "a cell", "a struct"
OBJECT = "a MATLAB object (for an ss model, save the matrices that ssdata returns)"
STRUCT_ARRAY = "an array of structs"
PICKLE = (
    "a pickled object, which is never loaded (numpy.savez pickles sparse matrices and ragged "
    "lists: store dense arrays, or use save)"
)


@dataclass(frozen=True)
class Variable:
    """By `kind`, `read` returns a float64 array, a str, a list of variables or a `Scope`.

    Any other kind describes, for a message, something that cannot be read.
    """

    label: str
    kind: str
    shape: tuple[int, ...] = ()
    read: Callable[[], Any] = lambda: None

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def sides(self) -> tuple[int, ...]:
        """The shape with at least two axes: a vector is a row."""
        return (1,) * (2 - len(self.shape)) + self.shape

    @property
    def is_empty(self) -> bool:
        return self.kind == NUMBERS and self.size == 0

    def scalar(self) -> float | None:
        """Return the value of a single number, and None for anything else."""
        return float(dense(self.read()).item()) if self.kind == NUMBERS and self.size == 1 else None

    def matrix(self) -> Matrix:
        if self.kind != NUMBERS:
            raise InputError(f"{self.label} must be a matrix, but is {self.kind}.")
        return self.read()


Opener: TypeAlias = Callable[[], Variable]
Scope: TypeAlias = dict[str, Opener]


@dataclass(frozen=True)
class Contents:
    variables: Scope
    pages_first: bool = False  # a stack of matrices is (q, n, n), where MATLAB has (n, n, q)
    untouched: bool = False  # we wrote the file, and no other program has saved it since


def scope_of(entries: Iterable[tuple[str, Opener]]) -> Scope:
    """Collect variables by name. A repeated name is an error only if it is used."""
    scope: Scope = {}
    for name, opener in entries:
        scope[name] = partial(_repeated, name) if name in scope else cache(opener)
    return scope


def _repeated(name: str) -> NoReturn:
    raise InputError(f"{name} is stored twice. Remove one of the two.")


def complex_error(label: str) -> InputError:
    return InputError(f"{label} is complex, but must be real.")


def real(label: str, values: Array) -> Array:
    if values.dtype.kind == "c" or values.dtype.names == ("real", "imag"):
        raise complex_error(label)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{label} must hold real numbers, not {values.dtype}.")
    return values.astype(float, copy=False)


def from_rows(
    label: str, shape: tuple[int, ...], data: Array, indices: Array, indptr: Array
) -> Matrix:
    """Return a CSR matrix after checking every index, which SciPy's compiled code would trust."""
    if not all(part.dtype.kind in "iu" for part in (indices, indptr)):
        raise damaged(f"the indices of {label} are not integers")
    data, indices, indptr = data.ravel(), indices.ravel(), indptr.ravel()
    if not (
        len(shape) == 2
        and len(indptr) == shape[0] + 1
        and indptr[0] == 0
        and np.all(indptr[:-1] <= indptr[1:])
        and indptr[-1] <= min(len(data), len(indices))
    ):
        raise damaged(f"the sparse structure of {label} is inconsistent")
    data, indices = data[: indptr[-1]], indices[: indptr[-1]]
    if len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < shape[1]:
        raise damaged(f"{label} has an index out of range")
    index = index_type(*shape, len(data))
    indices, indptr = indices.astype(index, copy=False), indptr.astype(index, copy=False)
    return sp.csr_array((real(label, data), indices, indptr), shape)


def from_columns(
    label: str, shape: tuple[int, ...], data: Array, indices: Array, indptr: Array
) -> Matrix:
    """Return a CSC matrix. Turning it into CSR is then the only copy that a system makes."""
    return from_rows(label, shape[::-1], data, indices, indptr).T


def index_type(*sizes: int) -> type:
    """SuperLU takes 32-bit indices only."""
    return np.int32 if max(sizes) < 2**31 else np.int64
