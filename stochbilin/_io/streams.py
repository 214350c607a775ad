"""Random access to a stretch of a file, compressed or not, in bounded memory."""

import zlib
from typing import Any, BinaryIO

import numpy as np

from .failures import damaged

_PIECE = 2**22  # bytes inflated at a time, so that skipping data takes little memory


class Stream:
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


class InflatedStream(Stream):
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
