"""NumPy archives. A sparse M is stored by rows, as M.data, M.indices, M.indptr and M.shape."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from math import prod
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp
from numpy.lib import format as npy

from .._equations.matrices import Array, Matrix
from .._errors import InputError
from .failures import DEFLATE_RATIO, Budget, damaged
from .variables import NUMBERS, PICKLE, TEXT, Contents, Opener, Variable, from_rows, real, scope_of

_SIGNATURE = b"written by stochbilin"  # the archive's comment, lost on saving elsewhere
_PARTS = ("data", "indices", "indptr", "shape")


def write(file: BinaryIO, variables: dict[str, Matrix | str]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.comment = _SIGNATURE
        for name, value in variables.items():
            members = {name: value}
            if sp.issparse(value):
                value = sp.csr_array(value)
                members = {f"{name}.{part}": getattr(value, part) for part in _PARTS}
            for key, member in members.items():
                array = np.asarray(member.encode("ascii") if isinstance(member, str) else member)
                with archive.open(f"{key}.npy", "w", force_zip64=True) as stream:
                    npy.write_array(stream, array, allow_pickle=False)


@contextmanager
def contents(file: BinaryIO, budget: Budget) -> Iterator[Contents]:
    size = file.seek(0, os.SEEK_END)
    if not zipfile.is_zipfile(file):
        raise damaged("the archive has no directory at its end")
    with zipfile.ZipFile(file) as archive:
        variables = scope_of(_Archive(archive, size, budget).entries())
        yield Contents(variables, pages_first=True, untouched=archive.comment == _SIGNATURE)


@dataclass(frozen=True)
class _Archive:
    archive: zipfile.ZipFile
    size: int
    budget: Budget

    def entries(self) -> Iterator[tuple[str, Opener]]:
        sparse = {}
        for member in self.archive.infolist():
            with suppress(NotImplementedError, RuntimeError):
                self.archive.open(member).close()  # compares the two copies of the name
            if member.filename.endswith(".npy"):
                name = member.filename.removesuffix(".npy")
                matrix, _, part = name.rpartition(".")
                if matrix and part in _PARTS:
                    sparse[matrix] = partial(self._sparse, matrix)
                else:
                    yield name, partial(self._variable, name)
        yield from sparse.items()

    def _variable(self, name: str) -> Variable:
        shape, dtype = self._header(name)
        if dtype.kind in "SU" and not shape:
            return Variable(name, TEXT, shape, lambda: self._values(name).astype(str).item())
        if dtype.kind not in "biufc":
            return Variable(name, PICKLE if dtype.hasobject else f"an array of {dtype}")
        return Variable(name, NUMBERS, shape, lambda: real(name, self._values(name)))

    def _sparse(self, name: str) -> Variable:
        stored, dtype = self._header(f"{name}.shape")
        if stored != (2,) or dtype.kind not in "iu":
            raise damaged(f"{name}.shape is not a pair of integers")
        shape = tuple(map(int, self._values(f"{name}.shape")))
        if min(shape) < 0:
            raise damaged(f"{name}.shape is negative")

        def read() -> Matrix:
            self.budget.take(name, sum(shape))
            return from_rows(name, shape, *(self._values(f"{name}.{part}") for part in _PARTS[:3]))

        return Variable(name, NUMBERS, shape, read)

    def _header(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        """Return a member's shape and type, if the archive can hold as much."""
        member = self.archive.getinfo(f"{name}.npy")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name} is compressed in a way that NumPy does not use.")
        with self.archive.open(member) as stream:
            start = BytesIO(stream.read(2**14))  # a header may claim any length
        old = npy.read_magic(start) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(start)
        ratio = DEFLATE_RATIO if member.compress_type == zipfile.ZIP_DEFLATED else 1
        length = start.tell() + prod(shape) * dtype.itemsize
        possible = length == member.file_size <= ratio * min(member.compress_size, self.size)
        if not dtype.hasobject and (not possible or min(shape, default=0) < 0):
            raise damaged(f"{name} claims {prod(shape):.3g} entries, which the file does not hold")
        return shape, dtype

    def _values(self, name: str) -> Array:
        shape, dtype = self._header(name)
        if dtype.hasobject:
            raise InputError(f"{name} is {PICKLE}.")
        self.budget.take(name, prod(shape) * max(1, dtype.itemsize // 8))
        with self.archive.open(f"{name}.npy") as stream:  # checks the CRC at the last byte
            return npy.read_array(stream, allow_pickle=False)
