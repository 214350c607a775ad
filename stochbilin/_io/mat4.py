"""MAT-files of version 4. We check each header, and SciPy decodes the variables in use."""

import io
import os
import struct
from functools import partial
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat

from .._equations.matrices import Matrix
from .failures import Budget, damaged
from .variables import NUMBERS, Contents, Variable, complex_error, real, scope_of

_HEADER = 20  # bytes
_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_TEXT, _SPARSE = 1, 2  # the last digit of a header's code, which is 0 for a full matrix


def byte_order(header: bytes) -> str | None:
    """Return the byte order of a valid variable header, or None."""
    for machine, order in enumerate("<>" if len(header) >= _HEADER else ""):
        code, rows, columns, imaginary, name_length = struct.unpack_from(order + "5I", header)
        known = code // 100 == 10 * machine and code // 10 % 10 < len(_TYPES) and code % 10 < 3
        if known and max(rows, columns) < 2**31 and imaginary < 2 and 0 < name_length < 4096:
            return order
    return None


def contents(file: BinaryIO, budget: Budget) -> Contents:
    entries, start, total = [], 0, file.seek(0, os.SEEK_END)
    while start < total:
        file.seek(start)
        header = file.read(_HEADER)
        if (order := byte_order(header)) is None:
            raise damaged(f"no variable starts at byte {start}")
        code, rows, columns, imaginary, length = struct.unpack(order + "5I", header)
        name = file.read(length).strip(b"\0").decode("latin-1")
        dtype, form = np.dtype(order + _TYPES[code // 10 % 10]), code % 10
        parts = 2 if imaginary and form != _SPARSE else 1
        end = start + _HEADER + length + parts * rows * columns * dtype.itemsize
        if end > total:
            raise damaged(f"{name} claims {rows}×{columns} entries, more than the file holds")
        place = range(start, end)
        opener = partial(_variable, file, place, name, form, dtype, (rows, columns), budget)
        entries.append((name, opener))
        start = end
    return Contents(scope_of(entries))


def _variable(
    file: BinaryIO,
    place: range,
    name: str,
    form: int,
    dtype: np.dtype,
    stored: tuple[int, int],
    budget: Budget,
) -> Variable:
    if form == _TEXT:
        return Variable(name, "text of version 4")
    shape: tuple[int, ...] = stored
    if form == _SPARSE:  # a table of row, column, value, whose last line gives the shape
        if stored[0] == 0 or stored[1] not in (3, 4):
            raise damaged(f"the sparse structure of {name} is inconsistent")
        budget.take(name, stored[0] * stored[1])
        file.seek(place.stop - stored[0] * stored[1] * dtype.itemsize)
        table = np.frombuffer(file.read(2 * stored[0] * dtype.itemsize), dtype).reshape(2, -1)
        if not np.all((table >= 0) & (table < 2**31) & (table == np.floor(table))):
            raise damaged(f"{name} has an index out of range")
        shape = tuple(map(int, table[:, -1]))

    def read() -> Matrix:
        if form == _SPARSE and stored[1] == 4:
            raise complex_error(name)
        budget.take(name, sum(shape) if form == _SPARSE else stored[0] * stored[1])
        file.seek(place.start)
        M = loadmat(io.BytesIO(file.read(len(place))), spmatrix=False)[name]
        if not sp.issparse(M):
            return real(name, M)
        M = M.tocoo()
        return sp.csr_array((real(name, M.data), M.coords), shape)

    return Variable(name, NUMBERS, shape, read)
