"""MAT-files of version 7.3, which are HDF5 files with the axes of each array reversed."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import BinaryIO

import h5py
import numpy as np

from .._equations.matrices import Array, Matrix
from .._errors import InputError
from .failures import MOST_MATRICES, Budget, damaged, require_at_most
from .variables import (
    CELL,
    NUMBERS,
    OBJECT,
    STRUCT,
    STRUCT_ARRAY,
    TEXT,
    Contents,
    Scope,
    Variable,
    from_columns,
    real,
    scope_of,
)

_NUMERIC = {"", "double", "single", "logical", "canonical empty"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_DEFLATE, _CHECKSUM = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_FLETCHER32


@contextmanager
def contents(file: BinaryIO, budget: Budget) -> Iterator[Contents]:
    with h5py.File(file, "r") as root:
        yield Contents(_Node(root["/"], "", (), budget).fields())


@dataclass(frozen=True)
class _Node:
    item: h5py.HLObject
    label: str
    ancestors: tuple[h5py.HLObject, ...]
    budget: Budget

    def variable(self) -> Variable:
        item, label = self.item, self.label
        form = item.attrs.get("MATLAB_class", "")
        form = form.decode("latin-1") if isinstance(form, bytes) else str(form)
        if isinstance(item, h5py.Group):
            if "MATLAB_sparse" in item.attrs:
                rows = int(np.ravel(item.attrs["MATLAB_sparse"])[0])
                size = rows, self._member("jc").item.size - 1
                return Variable(label, NUMBERS, size, partial(self._sparse, size))
            return Variable(label, STRUCT if form in ("", "struct") else OBJECT, (), self.fields)
        if form not in _NUMERIC | {"cell", "char"}:
            return Variable(label, STRUCT_ARRAY if form == "struct" else OBJECT)
        if np.any(item.attrs.get("MATLAB_empty", 0)):
            return self._empty(form)
        shape = item.shape[::-1]
        if form == "char":
            return Variable(label, TEXT, shape, self._text)
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            return Variable(label, CELL if form == "cell" else STRUCT_ARRAY, shape, self._cell)
        return Variable(label, NUMBERS, shape, lambda: real(label, self._values()).T)

    def fields(self) -> Scope:
        def field(name: str) -> Variable:
            return self._member(name).variable()

        names = [name for name in self.item if isinstance(name, str) and name[:1] != "#"]
        return scope_of((name, partial(field, name)) for name in names)

    def _member(self, name: str) -> "_Node":
        label = f"{self.label}.{name}" if self.label else name
        link = self.item.get(name, getlink=True)
        if link is None:
            raise damaged(f"{label} is missing")
        if not isinstance(link, h5py.HardLink):
            raise InputError(f"{label} is an external or symbolic link, which is not followed.")
        return self._child(self.item[name], label)

    def _child(self, item: h5py.HLObject, label: str) -> "_Node":
        ancestors = (*self.ancestors, self.item)
        if item in ancestors:
            raise InputError(f"{label} refers to what contains it: a reference cycle.")
        if isinstance(item, h5py.Dataset):  # even the shape of a virtual dataset opens other files
            layout = item.id.get_create_plist()
            if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
                raise InputError(f"{label} has external or virtual storage, which is not read.")
        return replace(self, item=item, label=label, ancestors=ancestors)

    def _empty(self, form: str) -> Variable:
        """An empty array stores its shape in place of its entries."""
        axes = self.item.size  # a claim of very many is not worth reading
        shape = tuple(map(int, self._values().ravel())) if axes <= 32 else ()
        if prod(shape):
            raise damaged(f"{self.label} is marked as empty, but is not")
        if form == "cell":
            return Variable(self.label, CELL, shape, list)
        if form == "char":
            return Variable(self.label, TEXT, shape)
        return Variable(self.label, NUMBERS, shape, partial(np.zeros, shape))

    def _text(self) -> str:
        return real(self.label, self._values()).astype("<u2").tobytes().decode("utf-16-le")

    def _cell(self) -> list[Variable]:
        require_at_most(MOST_MATRICES, self.label, self.item.size, "matrices")
        return [
            self._child(self.item.file[reference], f"{self.label}{{{i + 1}}}").variable()
            for i, reference in enumerate(self._values().ravel())
        ]

    def _sparse(self, shape: tuple[int, int]) -> Matrix:
        self.budget.take(self.label, sum(map(abs, shape)))
        parts = {name: replace(self._member(name), label=self.label) for name in self.item}
        data, indices, indptr = (
            parts[name]._values() if name in parts else np.zeros(0, int)
            for name in ("data", "ir", "jc")
        )
        return from_columns(self.label, shape, data, indices, indptr)

    def _values(self) -> Array:
        item = self.item
        if h5py.check_ref_dtype(item.dtype) is not h5py.Reference:
            real(self.label, np.zeros(0, item.dtype))
        self.budget.take(self.label, max(item.size, prod(item.chunks or ())))
        if item.chunks:
            self._check_chunks()
        return np.asarray(item[()])

    def _check_chunks(self) -> None:
        """HDF5 inflates a chunk without limit, and trusts that it is no shorter than it claims."""
        dataset, layout = self.item.id, self.item.id.get_create_plist()
        filters = [layout.get_filter(i)[0] for i in range(layout.get_nfilters())]
        built_in = {_DEFLATE, _CHECKSUM, h5py.h5z.FILTER_SHUFFLE}  # any other may load a plugin
        if not built_in.issuperset(filters) or len(set(filters)) < len(filters):
            raise InputError(f"{self.label} is compressed in a way that MATLAB does not use.")
        size = prod(self.item.chunks) * dataset.get_type().get_size()
        chunks: list[h5py.h5d.StoreInfo] = []
        dataset.chunk_iter(chunks.append)
        for chunk in chunks:
            length = chunk.size
            if _DEFLATE in filters and not chunk.filter_mask >> filters.index(_DEFLATE) & 1:
                packed = dataset.read_direct_chunk(chunk.chunk_offset)[1]
                length = len(zlib.decompressobj().decompress(packed, size + 8))
            if not size <= length <= size + 4 * (_CHECKSUM in filters):
                raise damaged(f"a chunk of {self.label} does not have the size it claims")
