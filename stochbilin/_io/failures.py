"""Turns whatever goes wrong with a file into one of our errors, and limits what it may claim.

Each claim is checked before memory is taken for it.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._errors import FileError, ForbiddenFileError, InputError, MissingFileError
from .._machine import GIB, memory, memory_in_words

MOST_SIGNALS = 10**7  # states, inputs or outputs: a sparse matrix can claim any number of them
MOST_MATRICES = 10**4  # in N, a cell or a chain of projections: even an empty one takes time
DEFLATE_RATIO = 1032  # no deflate stream expands by more, so a larger claim is damage


def checked_path(value: Any) -> Path:
    text = os.fsdecode(value) if isinstance(value, str | bytes | os.PathLike) else ""
    if not text or "\0" in text:
        raise InputError(f"path must name a file, not {value!r:.60}.")
    return Path(os.path.expanduser(text))


def file_error(error: OSError, path: str | Path) -> FileError:
    kinds = {FileNotFoundError: MissingFileError, PermissionError: ForbiddenFileError}
    return kinds.get(type(error), FileError)(error.errno, error.strerror or str(error), str(path))


def damaged(cause: str) -> InputError:
    return InputError(f"The file is damaged or cut off: {cause}.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in each error. Decoders raise all kinds of exceptions on damaged bytes."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot load {path}. {error}") from None
    except MemoryError:
        raise InputError(f"Cannot load {path}. It does not fit into the free memory.") from None
    except Exception as error:
        # EINVAL comes from seeking to a damaged offset.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise file_error(error, error.filename or path) from None
        cause = damaged(f"{error!s:.200}".rstrip(".") or type(error).__name__)
        raise InputError(f"Cannot load {path}. {cause}") from error


class Budget:
    """The memory for one file: a quarter of the machine's, since the system makes a copy."""

    def __init__(self) -> None:
        self._limit = memory() / 4
        self._taken = 0

    def take(self, label: str, numbers: int) -> None:
        self._taken += 8 * numbers
        if self._taken > self._limit:
            raise InputError(
                f"{label} claims {numbers:.3g} numbers, which brings the model to "
                f"{self._taken / GIB:.3g} GiB. The limit is {self._limit / GIB:.3g} GiB, a quarter "
                f"of {memory_in_words(sized=False)}."
            )


def require_at_most(limit: int, label: str, count: int, word: str) -> None:
    if count > limit:
        raise InputError(f"{label} claims {count:,} {word}. The limit is {limit:,}.")
