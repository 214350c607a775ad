"""Turns whatever goes wrong with a file into one of our errors."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._errors import FileError, ForbiddenFileError, InputError, MissingFileError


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
