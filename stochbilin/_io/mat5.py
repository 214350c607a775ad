"""MAT-files of versions 5 to 7.

SciPy's reader trusts tags and sizes, and reads a struct whole. So we walk the tags, and read
each variable in place.
"""

import os
import struct
import zlib
from dataclasses import dataclass, replace
from functools import cache, partial
from math import prod
from typing import Any, BinaryIO

import numpy as np
from scipy.io import savemat

from .._equations.matrices import Array, Matrix
from .failures import DEFLATE_RATIO, MOST_MATRICES, Budget, damaged, require_at_most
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
    complex_error,
    from_columns,
    real,
    scope_of,
)

HEADER = 128  # bytes
_PIECE = 2**22  # bytes inflated at a time, so that skipping data takes little memory
_SIGNATURE = b"MATLAB 5.0 MAT-file, written by stochbilin".ljust(116)  # lost on saving elsewhere

# Types of data elements
_UINT16, _INT32, _UINT32, _MATRIX, _COMPRESSED = 4, 5, 6, 14, 15
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_NUMBERS = _INTEGERS | {7: "f4", 9: "f8"}
_ENCODINGS = {1: "ascii", 2: "ascii", _UINT16: "utf-8", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
# Classes of arrays, and flags
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_NUMERIC = range(6, 16)
_LOGICAL, _COMPLEX = 0x200, 0x800


def write(file: BinaryIO, variables: dict[str, Matrix | str]) -> None:
    savemat(file, variables, do_compression=True)  # each variable then has a checksum
    file.seek(0)
    file.write(_SIGNATURE)


def contents(file: BinaryIO, order: str, budget: Budget) -> Contents:
    file.seek(0)
    untouched = file.read(len(_SIGNATURE)) == _SIGNATURE
    entries, start, total = [], HEADER, file.seek(0, os.SEEK_END)
    while start < total:
        file.seek(start)
        code, size = struct.unpack(order + "II", file.read(8).ljust(8, b"\xff"))
        if code not in (_MATRIX, _COMPRESSED) or start + 8 + size > total:
            raise damaged(f"the variable at byte {start} is incomplete")
        stream, most = _Stream(file, start, size + 8), size + 8
        if code == _COMPRESSED:
            stream, most = _InflatedStream(file, start + 8, size, untouched), size * DEFLATE_RATIO
        array = _Cursor(stream, order, budget, 0, most).array()
        if size <= 2**16:  # cheap to verify, and damage to a name would hide the variable
            stream.verify()
        stream.rewind()
        if array.name:  # the data of objects has no name
            entries.append((array.name, partial(array.variable, array.name)))
        start += 8 + size
    return Contents(scope_of(entries), untouched=untouched)


class _Stream:
    """Random access to a stretch of a file, compressed or not, in bounded memory."""

    def __init__(self, file: BinaryIO, start: int, size: int) -> None:
        self._file: Any = file
        self._start, self._size = start, size

    def read(self, offset: int, count: int) -> memoryview:
        """Return `count` bytes, or fewer at the end."""
        # NumPy asks for huge pages, which fill twice as fast as those of a bytes object.
        buffer = np.empty(max(0, min(count, self._size - offset)), np.uint8).data
        self._file.seek(self._start + offset)
        return buffer[: self._file.readinto(buffer)]

    def verify(self) -> None:
        """Check the checksum, if there is one."""

    def rewind(self) -> None:
        """Release the memory that reading took."""


class _InflatedStream(_Stream):
    """A zlib stream. Reading backwards starts it again.

    Some MATLAB releases leave out the end of the stream, so only a `strict` one must have it.
    """

    def __init__(self, file: BinaryIO, start: int, size: int, strict: bool) -> None:
        super().__init__(file, start, size)
        self._strict, self._verified = strict, False
        self.rewind()

    def rewind(self) -> None:
        self._inflater: Any = None
        self._consumed = self._position = 0

    def read(self, offset: int, count: int) -> memoryview:
        if offset < self._position:
            self.rewind()
        while self._position < offset and self._next(offset - self._position):
            pass
        pieces = []
        while count and (piece := self._next(count)):
            pieces.append(piece)
            count -= len(piece)
        return memoryview(b"".join(pieces))

    def verify(self) -> None:
        if self._verified:
            return
        while self._next(_PIECE):
            pass
        if self._strict and not (self._inflater.eof and not self._inflater.unused_data):
            raise damaged("a compressed variable does not end where it should")
        self._verified = True
        self.rewind()

    def _next(self, most: int) -> bytes:
        inflater = self._inflater = self._inflater or zlib.decompressobj()
        while not inflater.eof:
            if not (data := inflater.unconsumed_tail):
                data = super().read(self._consumed, 2**16)  # zlib copies what it leaves unconsumed
                self._consumed += len(data)
            piece = inflater.decompress(data, min(most, _PIECE))
            if piece or not data:
                self._position += len(piece)
                return piece
        return b""


@dataclass
class _Cursor:
    """A place among the elements of an array."""

    stream: _Stream
    order: str
    budget: Budget
    offset: int
    end: int

    def take(self, count: int) -> memoryview:
        fits = self.offset + count <= self.end
        if not fits or len(data := self.stream.read(self.offset, count)) < count:
            raise damaged("a variable ends early")
        self.offset += count
        return data

    def element(self, longest: int = 2**12) -> tuple[int, memoryview]:
        """Return the next type and data. The default limit is ample for a name or a shape."""
        tag = self.take(8)
        code, size = struct.unpack(self.order + "II", tag)
        if 0 < code >> 16 <= 4:  # a small element lies within its tag
            return code & 0xFFFF, tag[4 : 4 + (code >> 16)]
        if code >> 16 or size > longest:
            raise damaged("an element is longer than its array allows")
        data = self.take(size)
        self.offset += -size % 8
        return code, data

    def integers(self) -> tuple[int, ...]:
        code, data = self.element()
        if code not in (_INT32, _UINT32) or not data or len(data) % 4:
            raise damaged("an array has no valid heading")
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)

    def array(self) -> "_Array":
        """Read the heading of the next array, and step over the rest."""
        code, size = struct.unpack(self.order + "II", self.take(8))
        if code != _MATRIX or self.offset + size > self.end:
            raise damaged("an array claims more than the file holds")
        body = replace(self, end=self.offset + size)
        self.offset += size
        if size == 0:
            return _Array("", _NUMERIC[0], (0, 0), body)
        flags = body.integers()[0]
        shape = () if flags & 0xFF == _OPAQUE else body.integers()
        return _Array(str(body.element()[1], "latin-1"), flags, shape, body)


@dataclass(frozen=True)
class _Array:
    name: str
    flags: int
    shape: tuple[int, ...]
    body: _Cursor

    def variable(self, label: str) -> Variable:
        form = self.flags & 0xFF
        if form == _STRUCT and prod(self.shape) != 1:
            return Variable(label, STRUCT_ARRAY)
        readers = dict.fromkeys(_NUMERIC, (NUMBERS, self._dense)) | {
            _SPARSE: (NUMBERS, self._sparse),
            _CHAR: (TEXT, self._text),
            _CELL: (CELL, self._cell),
            _STRUCT: (STRUCT, self._struct),
        }
        if form not in readers:
            return Variable(label, OBJECT)
        kind, read = readers[form]
        return Variable(label, kind, self.shape, partial(read, label))

    def _dense(self, label: str) -> Matrix:
        count = prod(self.shape)
        self.body.budget.take(label, count)
        if count == 0 and self.body.offset >= self.body.end:
            return np.zeros(self.shape)
        [(code, data)] = self._elements(label, 1, 8 * count)
        if code not in _NUMBERS or len(data) != count * np.dtype(_NUMBERS[code]).itemsize:
            raise damaged(f"the entries of {label} do not match its shape")
        return real(label, self._numbers(code, data).reshape(self.shape, order="F"))

    def _sparse(self, label: str) -> Matrix:
        size = self.body.end - self.body.offset
        self.body.budget.take(label, sum(self.shape) + size // 4)
        elements = self._elements(label, 3, size)
        allowed = (_INTEGERS, _INTEGERS, _NUMBERS)
        if len(self.shape) != 2 or any(
            code not in codes for (code, _), codes in zip(elements, allowed, strict=True)
        ):
            raise damaged(f"the sparse structure of {label} is inconsistent")
        indices, indptr, data = (self._numbers(*element) for element in elements)
        indptr, stored = indptr[: self.shape[1] + 1], elements[2][1]
        if self.flags & _LOGICAL and len(indptr) and len(stored) == indptr[-1]:
            data = np.frombuffer(stored, np.uint8) != 0  # MATLAB tags these bytes as doubles
        return from_columns(label, self.shape, data, indices, indptr)

    def _numbers(self, code: int, data: memoryview) -> Array:
        dtype = np.dtype(self.body.order + _NUMBERS[code])
        return np.frombuffer(data, dtype, len(data) // dtype.itemsize)

    def _text(self, label: str) -> str:
        count = prod(self.shape)
        self.body.budget.take(label, 2 * count)
        [(code, data)] = self._elements(label, 1, 4 * count)
        if code not in _ENCODINGS or len(data) < count:
            raise damaged(f"the characters of {label} do not match its shape")
        if code == _UINT16:  # like SciPy, keep the low byte of each
            data = np.ndarray(count, self.body.order + "u2", data).astype(np.uint8).data
        encoding = _ENCODINGS[code]
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self.body.order == "<" else "-be"
        by_columns = np.array(str(data, encoding, "replace"))
        rows = np.ndarray(self.shape, "U1", by_columns, order="F").copy(order="C")
        return "".join(rows.view(f"U{self.shape[-1]}").ravel()) if count else ""

    def _cell(self, label: str) -> list[Variable]:
        require_at_most(MOST_MATRICES, label, prod(self.shape), "matrices")
        cursor = replace(self.body)
        return [cursor.array().variable(f"{label}{{{i + 1}}}") for i in range(prod(self.shape))]

    def _struct(self, label: str) -> Scope:
        cursor = replace(self.body)
        width, packed = cursor.integers()[0] or 1, cursor.element(longest=2**24)[1]
        cursor.budget.take(label, 1000 * (len(packed) // width))  # a field's upkeep, in numbers
        names = [
            bytes(packed[i : i + width]).split(b"\0")[0].decode("latin-1")
            for i in range(0, len(packed), width)
        ]
        cursor.stream.rewind()

        @cache
        def fields() -> list[_Array]:
            return [cursor.array() for _ in names]

        def field(i: int) -> Variable:
            return fields()[i].variable(f"{label}.{names[i]}")

        return scope_of((name, partial(field, i)) for i, name in enumerate(names))

    def _elements(self, label: str, count: int, longest: int) -> list[tuple[int, memoryview]]:
        if self.flags & _COMPLEX:
            raise complex_error(label)
        cursor = replace(self.body)
        elements = [cursor.element(longest) for _ in range(count)]
        cursor.stream.verify()
        return elements
