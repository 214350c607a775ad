"""Between a system and the record that `_io` reads and writes, which is imported on first use."""

from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import scipy.sparse as sp

from .._errors import InputError, warn
from .._reduction.projection import Projection
from .arguments import CHECKED_MASS, require_invertible
from .naming import given_labels, inherit

if TYPE_CHECKING:
    from .system import System

Loaded = TypeVar("Loaded", bound="System")


def load(cls: type[Loaded], path: object, N: object, names: object) -> Loaded:
    from .._io import failures, reader

    file = failures.checked_path(path)
    record, notes = reader.read(file, cls._public_class().__name__, names, N)
    try:
        system = cls(**record.matrices)
        inherit(system, record.name, **record.labels)
        if system.E is not None and system.nstates > CHECKED_MASS:
            require_invertible(system.E)
    except InputError as error:
        raise InputError(f"Cannot load {file}. {error}") from None
    D = record.matrices["D"]
    if D is not None and D.shape == system.D.shape == (1, 1):  # a zero keeps sign and storage
        D = sp.csr_array(D, copy=True) if sp.issparse(D) else D.copy()
        system._matrices = replace(system._matrices, D=D)
    if record.steps and record.fingerprint == system._model.fingerprint:
        system._projection = Projection(record.steps)
    for note in notes:
        warn(note)
    return system


def save(system: "System", path: object) -> None:
    from .._io import failures, manifest, writer

    kind, matrices = system._public_class().__name__, system._matrices.matrices
    record = manifest.Record(kind, matrices, system.name, given_labels(system))
    if projection := system.projection:
        record = replace(record, fingerprint=system._model.fingerprint, steps=projection._steps)
    writer.write(failures.checked_path(path), record)
