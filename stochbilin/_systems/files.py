"""From a file's record to a system, and back."""

from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

import scipy.sparse as sp

from .._errors import InputError, warn
from .._io import failures, manifest, reader, writer
from .._reduction.projection import Projection
from . import arguments, naming

if TYPE_CHECKING:
    from .system import System

Kind = TypeVar("Kind", bound="System")


def load(cls: type[Kind], path: str | PathLike[str], N: Any, names: Any) -> Kind:
    file = failures.checked_path(path)
    record, notes = reader.read(file, cls._public_class().__name__, names, N)
    try:
        system = _built(cls, record)
    except InputError as error:
        raise InputError(f"Cannot load {file}. {error}") from None
    if record.steps and record.fingerprint == system._model.fingerprint:
        system._projection = Projection(record.steps)
    for note in notes:
        warn(note)
    return system


def _built(cls: type[Kind], record: manifest.Record) -> Kind:
    kw, labels = record.matrices, record.labels
    if "K" in kw:
        return cls.from_second_order(**kw)
    try:
        system = cls(**kw)
        if system.E is not None and system.nstates > arguments.CHECKED_MASS:
            arguments.require_invertible(system.E)
    except InputError:
        if kw["E"] is None:
            raise
        # E may be singular. Any other fault is found again.
        system = cls.from_descriptor(**kw, states=labels.get("states"))
        labels = {key: texts for key, texts in labels.items() if key != "states"}
    else:
        D = kw["D"]
        if D is not None and D.shape == system.D.shape == (1, 1):  # a zero keeps sign and storage
            D = sp.csr_array(D, copy=True) if sp.issparse(D) else D.copy()
            system._matrices = replace(system._matrices, D=D)
    naming.inherit(system, record.name, **labels)
    return system


def save(system: "System", path: str | PathLike[str]) -> None:
    kind, matrices = system._public_class().__name__, system._matrices.matrices
    record = manifest.Record(kind, matrices, system.name, naming.given_labels(system))
    if projection := system.projection:
        record = replace(record, fingerprint=system._model.fingerprint, steps=projection._steps)
    writer.write(failures.checked_path(path), record)
