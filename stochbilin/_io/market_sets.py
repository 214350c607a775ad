"""Finds the Matrix Market files of one model: model.A, model_A.mtx, or A.mtx in a folder."""

import errno
import os
import re
from functools import partial
from pathlib import Path

from .._errors import InputError
from . import market
from .limits import Budget
from .variables import Contents, scope_of

_SUFFIXES = re.compile(r"(\.mtx|\.mm)?(\.txt)?(\.gz)?$", re.IGNORECASE)
_SEPARATORS = "._-"


def contents(path: Path, drift: str, budget: Budget) -> Contents:
    """List the set that a folder, a stem or a member stands for. `drift` is the name of its A."""
    folder = path if path.is_dir() else path.parent
    files = {file: _SUFFIXES.sub("", file.name) for file in sorted(folder.iterdir())}
    files = {file: base for file, base in files.items() if base[:1] != "." and file.is_file()}
    stems = _stems(set(files.values()), drift)
    if path.is_dir():
        if len(stems) > 1:
            listed = ", ".join(stem or f"{drift}.mtx" for stem in sorted(stems)[:10])
            raise InputError(f"The folder holds several models: {listed}. Pass a file of one.")
        stem = min(stems, default="")
    elif path.exists():
        base = _SUFFIXES.sub("", path.name)
        around = [stem for stem in stems if _is_member(base, stem, drift)]
        stem = max(around, key=len, default=re.sub(r"(^|[._-])[^._-]*$", "", base))
    else:
        stem = path.name.rstrip(_SEPARATORS)
        if not any(_variable(base, stem) in (drift, "a", "B", "b") for base in files.values()):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    members = [(_variable(base, stem), file) for file, base in files.items()]
    if not any(name.lower() == drift.lower() for name, _ in members):
        members += [(drift, file) for file, base in files.items() if base == stem]
    return Contents(
        scope_of((name, partial(market.variable, file, budget)) for name, file in members if name)
    )


def _stems(bases: set[str], drift: str) -> set[str]:
    """Return the stems that have an A. SuiteSparse stores it as model.mtx, beside model_B.mtx."""
    with_drift, with_input = (
        {found[1] or "" for base in bases if (found := pattern.fullmatch(base))}
        for pattern in (
            re.compile(rf"(?:(.+)[._-])?{re.escape(name)}", re.IGNORECASE) for name in (drift, "B")
        )
    )
    return (with_drift & with_input or with_drift) | (with_input & bases)


def _is_member(base: str, stem: str, drift: str) -> bool:
    """model_fine.B is not a member of the set model, but model_N_1.mtx is."""
    name = _variable(base, stem)
    return base == stem or name == drift or bool(re.fullmatch(r"[^._-]+(_[0-9]+)?", name))


def _variable(base: str, stem: str) -> str:
    """Return the variable that a file holds in this set, or ''."""
    if not stem:
        return base
    belongs = base.startswith(tuple(stem + separator for separator in _SEPARATORS))
    return base[len(stem) + 1 :] if belongs else ""
