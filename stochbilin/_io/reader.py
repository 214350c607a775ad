"""From a file to the record of a system."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._equations.matrices import Matrix, is_zero
from .._errors import InputError
from . import manifest, market, mat4, mat5, npz
from .failures import Budget, damaged, reading
from .layouts import read_linear_part, read_second_order
from .lookup import Lookup, checked_names, find_model
from .manifest import SIGNALS, Record
from .terms import Terms
from .variables import NUMBERS, Contents, Variable

_SECOND_ORDER = ("M", "K", "Cv", "NK", "ND")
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


def read(path: Path, kind: str, names: Any, N: Any) -> tuple[Record, list[str]]:
    """Return the record, with the caller's N unless that is None, and what to warn of."""
    bilinear = kind == "BilinearSystem"
    noise = [] if bilinear else ["Nu", "G", "covariance"]
    names = checked_names(names, [*"ABCDEN", *noise, *_SECOND_ORDER, "dt"])
    drift = names.get("K", "K") if names.keys() & {"M", "K"} else names.get("A", "A")
    budget = Budget()
    with reading(path), np.errstate(all="ignore"), opened(path, drift, budget) as contents:
        own = _complete_manifest(contents, kind)
        lookup = find_model(contents.variables, names)
        if lookup.scope is not contents.variables:
            own = manifest.decode(lookup.scope, kind)
        if own is None:
            lookup.require_continuous()
        matrices, notes = _linear_part(lookup, path)
        terms = Terms(lookup, path, own, matrices, contents.pages_first, budget)
        matrices |= terms.bilinear(N) if bilinear else terms.stochastic(N)
        notes += terms.notes
        if own is None or lookup.anchor == "K":
            return Record(kind, matrices), notes
        labels = _labels(own, matrices)
        if dropped := [key for key in SIGNALS if own[key] is not None and key not in labels]:
            notes.append(f"The labels of the {' and '.join(dropped)} in {path} no longer fit.")
        steps = manifest.read_steps(own, lookup.scope, matrices["A"].shape[0])
        return Record(kind, matrices, own["name"], labels, own["fingerprint"], steps), notes


def _linear_part(lookup: Lookup, path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return its matrices, and notes on variables that may belong to it but are not used."""
    names, second = lookup.names, lookup.anchor == "K"
    for key in ("A", "E") if second else _SECOND_ORDER:
        if names.get(key) is not None:
            raise InputError(
                f"names has the key {key!r}, which does not go with {lookup.anchor}. A and E "
                "belong to a first-order model, and M, K, Cv, NK and ND to a second-order one. "
                "Name A or K to choose the form."
            )
    if second:
        note = f"{path} has D, which is not used: the system has no feedthrough."
        unused = names.get("D") and lookup.has_unused("D", _is_nonzero)
        return read_second_order(lookup), [note] if unused else []
    matrices = read_linear_part(lookup)
    if matrices["E"] is not None or "E" in names:
        return matrices, []
    return matrices, [
        f"{path} has {name}, which is not used, and the system has no E. If {name} is the "
        f'mass matrix, pass names={{"E": "{name}"}}, and otherwise names={{"E": None}}.'
        for name in lookup.unused_masses(matrices["A"].shape[0])
    ]


def _is_nonzero(variable: Variable) -> bool:
    return variable.kind == NUMBERS and not is_zero(variable.matrix())


def _complete_manifest(contents: Contents, kind: str) -> dict[str, Any] | None:
    """Checksums guard each variable, but only the manifest shows that a whole one is lost."""
    own = manifest.decode(contents.variables, kind)
    if contents.untouched:
        for name in [manifest.NAME] if own is None else own["variables"] or ():
            if name not in contents.variables:
                raise damaged(f"its variable {name} is missing")
    return own


def _labels(own: dict[str, Any], matrices: dict[str, Matrix]) -> dict[str, list[str]]:
    """Return the labels whose number is still that of their signals."""
    (n, m), C = matrices["B"].shape, matrices["C"]
    counts = zip(SIGNALS, (m, n if C is None else C.shape[0], n), strict=True)
    return {key: own[key] for key, size in counts if own[key] is not None and len(own[key]) == size}


@contextmanager
def opened(path: Path, drift: str, budget: Budget) -> Iterator[Contents]:
    if path.is_dir() or not path.exists() or (path.is_file() and market.has_banner(path)):
        yield market.contents(path, drift, budget)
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
        elif start[124:] in (b"\x00\x02IM", b"\x02\x00MI"):  # version 7.3, in either byte order
            from . import mat73

            with mat73.contents(file, budget) as contents:
                yield contents
        elif start[126:] in (b"IM", b"MI") and 0 in start[124:126]:
            yield mat5.contents(file, "<" if start[126:] == b"IM" else ">", budget)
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
