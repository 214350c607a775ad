"""From the record of a system to a file, atomically."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp

from .._equations.matrices import Matrix, is_zero
from .._errors import InputError
from .._machine import GIB
from . import manifest, mat5, npz
from .failures import MOST_MATRICES, MOST_SIGNALS, file_error
from .manifest import Record


def write(path: Path, record: Record) -> None:
    suffix = path.suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise InputError(f"path must end in .npz or .mat, not {path.name!r}.")
    variables = {key: M for key, M in record.matrices.items() if M is not None}
    if max(*variables["B"].shape, *variables["D"].shape, len(variables["N"])) > MOST_SIGNALS:
        raise InputError(
            f"A file holds at most {MOST_SIGNALS:,} states, inputs, outputs or noises."
        )
    with_zeros = not variables.keys() & {"Nu", "G"}  # beside those, there may be thousands
    for key in [key for key in ("N", "Nu") if key in variables]:
        variables |= _listed(key, variables.pop(key), suffix == ".mat", with_zeros)
    for i, step in enumerate(record.steps, 1):
        variables[f"V{i}"] = step.V
        if step.W is not step.V:
            variables[f"W{i}"] = step.W
    if suffix == ".mat":
        _require_mat_size(variables)
    variables = {manifest.NAME: manifest.encode(record, list(variables))} | variables
    try:
        with _replacing(Path(os.path.realpath(path))) as file:
            (mat5 if suffix == ".mat" else npz).write(file, variables)
    except OSError as error:
        raise file_error(error, path) from None


def _listed(
    key: str, matrices: tuple[Matrix, ...], as_cell: bool, with_zeros: bool
) -> dict[str, Matrix]:
    """Return numbered variables, or a cell of one row with [] for a matrix that is left out."""
    stored = {i: M for i, M in enumerate(matrices, 1) if with_zeros or not is_zero(M)}
    if (count := max(stored, default=0)) > MOST_MATRICES:
        raise InputError(
            f"A file holds at most {MOST_MATRICES:,} matrices {key}. Noises that are only additive "
            "do not count if they come last."
        )
    if not as_cell:
        return {f"{key}{i}": M for i, M in stored.items()}
    entries = (stored.get(i + 1, np.zeros((0, 0))) for i in range(count))
    return {key: np.fromiter(entries, object)[np.newaxis]}


def _require_mat_size(variables: dict[str, Matrix]) -> None:
    for name, value in variables.items():
        parts = value.flat if name in ("N", "Nu") else [value]
        size = sum(12 * M.nnz + 4 * M.shape[1] if sp.issparse(M) else M.nbytes for M in parts)
        if size > 2 * GIB - 2**20:  # MATLAB's limit, less room for the headings
            raise InputError(
                f"{name} takes {size / GIB:.3g} GiB, but a variable in a .mat file holds at most "
                "2 GiB. Save as .npz."
            )


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place and the permissions of `target` once it is complete."""
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(OSError):  # no target yet, or a file system without permissions
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()
