"""From a file to the record of a system."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._equations.matrices import Matrix
from .._errors import InputError
from . import manifest
from .couplings import read_couplings
from .failures import damaged, reading
from .formats import opened
from .limits import MOST_MATRICES, Budget, require_at_most
from .linear_part import read_linear_part
from .lookup import Lookup, checked_names
from .manifest import SIGNALS, Record
from .variables import NUMBERS, Contents


def read(path: Path, kind: str, names: Any, N: Any) -> tuple[Record, list[str]]:
    """Return the record, with the caller's N unless that is None, and what to warn of."""
    bilinear = kind == "BilinearSystem"
    names = checked_names(names, [*"ABCDEN", *["covariance"] * (not bilinear), "dt"])
    budget, notes = Budget(), []
    with (
        reading(path),
        np.errstate(all="ignore"),
        opened(path, names.get("A", "A"), budget) as contents,
    ):
        own = _complete_manifest(contents, kind)
        lookup = Lookup(contents.variables, names)
        if lookup.scope is not contents.variables:
            own = manifest.decode(lookup.scope, kind)
        if own is None:
            lookup.require_continuous()
        matrices = read_linear_part(lookup)
        A, B = matrices["A"], matrices["B"]
        if matrices["E"] is None and "E" not in names:
            notes += [
                f"{path} has {name}, which is not used, and the system has no E. If {name} is the "
                f'mass matrix, pass names={{"E": "{name}"}}, and otherwise names={{"E": None}}.'
                for name in lookup.unused_masses(A.shape[0])
            ]
        if N is None:
            N = read_couplings(lookup, A.shape[0], contents.pages_first)
            if N is None and (own is None or {"N", "N1"} & set(own["variables"] or ())):
                notes.append(
                    f"{path} has {lookup.lack('N')}, so it is loaded as a linear system. It holds: "
                    f"{lookup.listing()}. Pass N or names={{'N': ...}}, or N=[] if it is linear."
                )
            N = N or []
            _reserve_zeros(budget, A, sum(M is None for M in N) if N else bilinear * B.shape[1])
        matrices["N"] = N
        if not bilinear and not (isinstance(N, list | tuple) and not N):
            matrices["covariance"] = _covariance(lookup)
        record = Record(kind, matrices)
        if own is None:
            return record, notes
        labels = _labels(own, matrices)
        if dropped := [key for key in SIGNALS if own[key] is not None and key not in labels]:
            notes.append(f"The labels of the {' and '.join(dropped)} in {path} no longer fit.")
        steps = manifest.read_steps(own, lookup.scope, A.shape[0])
        record = replace(record, name=own["name"], labels=labels)
        return replace(record, fingerprint=own["fingerprint"], steps=steps), notes


def _complete_manifest(contents: Contents, kind: str) -> dict[str, Any] | None:
    """Checksums guard each variable, but only the manifest shows that a whole one is lost."""
    own = manifest.decode(contents.variables, kind)
    if contents.untouched:
        for name in [manifest.NAME] if own is None else own["variables"] or ():
            if name not in contents.variables:
                raise damaged(f"its variable {name} is missing")
    return own


def _reserve_zeros(budget: Budget, A: Matrix, count: int) -> None:
    """The system stores each zero N in the way it stores A."""
    require_at_most(MOST_MATRICES, "N", count, "matrices")
    budget.take("N", count * A.shape[0] ** (1 if sp.issparse(A) else 2))


def _covariance(lookup: Lookup) -> Matrix | None:
    variable = lookup.find("covariance", lambda it: it.kind == NUMBERS)
    if variable is None or (variable.kind == NUMBERS and variable.size == 0):
        return None
    if max(variable.shape, default=1) > MOST_MATRICES:
        raise InputError(f"{variable.label} has shape {variable.shape}, too large for any N.")
    return variable.matrix()


def _labels(own: dict[str, Any], matrices: dict[str, Any]) -> dict[str, list[str]]:
    """Return the labels whose number is still that of their signals."""
    (n, m), C = matrices["B"].shape, matrices["C"]
    counts = zip(SIGNALS, (m, n if C is None else C.shape[0], n), strict=True)
    return {key: own[key] for key, size in counts if own[key] is not None and len(own[key]) == size}
