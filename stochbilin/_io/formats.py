"""Tells the format of a file by its first bytes, whatever its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError
from . import market, market_sets, mat4, mat5, npz
from .failures import damaged
from .limits import Budget
from .variables import Contents

_ORDERS = {b"IM": "<", b"MI": ">"}
_VERSION_73 = (b"\x00\x02IM", b"\x02\x00MI")
_OCTAVE = "It is in one of Octave's own formats. In Octave, save it with -v7."
_REFUSED = {
    b"# Created by Octave": _OCTAVE,
    b"# name:": _OCTAVE,
    b"Octave-1-": _OCTAVE,
    b"\x1f\x8b": "It is compressed with gzip: unpack it. In Octave, save with -v7, not -zip.",
    b"\x89HDF": "It is an HDF5 file, but not a MAT-file. Save it with -v7 or -v7.3.",
    b"\x93NUMPY": "It is a single NumPy array. Store A, B and the rest with numpy.savez.",
    b"\x80": "It looks like a pickle, which is never loaded, since that can run code.",
    b"version https://git-lfs": "It is a Git LFS pointer. Fetch the data with git lfs pull.",
}


@contextmanager
def opened(path: Path, drift: str, budget: Budget) -> Iterator[Contents]:
    if path.is_dir() or not path.exists() or (path.is_file() and market.has_banner(path)):
        yield market_sets.contents(path, drift, budget)
        return
    if not path.is_file():
        raise InputError("It is not a regular file.")
    with path.open("rb") as file:
        start = file.read(mat5.HEADER)
        if start.startswith(b"PK"):
            with npz.contents(file, budget) as contents:
                yield contents
        elif mat4.byte_order(start):
            yield mat4.contents(file, budget)
        elif start[124:] in _VERSION_73:
            from . import mat73

            with mat73.contents(file, budget) as contents:
                yield contents
        elif start[126:] in _ORDERS and 0 in start[124:126]:
            yield mat5.contents(file, _ORDERS[start[126:]], budget)
        else:
            raise _refusal(start)


def _refusal(start: bytes) -> InputError:
    if not start:
        return InputError("The file is empty.")
    if start.startswith(b"MATLAB"):
        return damaged("its MAT-file header is incomplete")
    for mark, message in _REFUSED.items():
        if start.removeprefix(b"\xef\xbb\xbf").startswith(mark):
            return InputError(message)
    return InputError(
        "It is not a MAT-file, an .npz archive or a Matrix Market file (whose first line starts "
        f"with %%MatrixMarket). It begins with {start[:20]!r}."
    )
