"""The variable that marks our own files: JSON text with all that is not a matrix."""

import json
from dataclasses import dataclass, field
from math import inf
from typing import Any

from .. import _checks
from .._errors import InputError
from .._reduction.projection import Step
from .failures import MOST_MATRICES, MOST_SIGNALS, damaged, require_at_most
from .variables import NUMBERS, TEXT, Scope

NAME = "stochbilin"
VERSION = 2
SIGNALS = ("inputs", "outputs", "states")


@dataclass(frozen=True)
class Record:
    """A system as plain data. A file of other origin fills only the first two fields."""

    kind: str
    matrices: dict[str, Any]  # the arguments of the constructor, or of from_second_order
    name: str | None = None
    labels: dict[str, list[str]] = field(default_factory=dict)  # default labels are left out
    fingerprint: str | None = None  # of the state equation that `steps` lead to
    steps: tuple[Step, ...] = ()


def _least_version(record: Record) -> int:
    """Return 1 for all that the first release reads correctly.

    It would drop Nu and G in silence, and it refuses a "." in these texts. A step's method may be
    new to it, since its bounds hold for any bases.
    """
    texts = [record.name or "", *record.labels.get("inputs", ()), *record.labels.get("outputs", ())]
    return 2 if record.matrices.keys() & {"Nu", "G"} or any("." in it for it in texts) else 1


def encode(record: Record, variables: list[str]) -> str:
    """Return ASCII, which every version of every format keeps intact."""
    steps = [
        {
            "parent": step.parent,
            "method": step.method,
            "gamma": float(step.gamma),
            "horizon": None if step.horizon is None else float(step.horizon),
            "initial_states": bool(step.initial_states),
            "shared_basis": step.W is step.V,
        }
        for step in record.steps
    ]
    version = _least_version(record)
    entries: dict[str, Any] = {"version": version, "class": record.kind, "name": record.name}
    if version > 1:
        entries["noises"] = len(record.matrices["N"])
    entries |= {key: record.labels.get(key) for key in SIGNALS}
    entries |= {"variables": variables, "fingerprint": record.fingerprint, "projection": steps}
    return json.dumps(entries)


def decode(scope: Scope, kind: str) -> dict[str, Any] | None:
    """Return the checked manifest, or None if the file has none."""
    if NAME not in scope:
        return None
    variable = scope[NAME]()
    text = variable.read() if variable.kind == TEXT and variable.size else ""
    try:
        manifest = json.loads(text)
    except ValueError:
        manifest = None
    if not isinstance(manifest, dict):
        raise damaged(f"its variable {NAME} is not a JSON object")
    if (version := _entry(manifest, "version", int)) > VERSION:
        raise InputError(
            f"It has format version {version}, but this release reads up to version {VERSION}. "
            "Upgrade stochbilin."
        )
    if version < 1:
        raise _invalid("version")
    if version > 1:
        require_at_most(MOST_SIGNALS, NAME, _entry(manifest, "noises", int), "noises")
    if (stored := _entry(manifest, "class", str)) != kind:
        raise InputError(f"It holds a {stored:.40}, not a {kind}. Use {stored:.40}.load.")
    for key in ("name", "fingerprint"):
        _entry(manifest, key, str, type(None))
    for key in (*SIGNALS, "variables"):
        if not all(isinstance(text, str) for text in _entry(manifest, key, list, type(None)) or ()):
            raise _invalid(key)
    require_at_most(MOST_MATRICES, NAME, len(_entry(manifest, "projection", list)), "projections")
    return manifest


def read_steps(manifest: dict[str, Any], scope: Scope, n: int) -> tuple[Step, ...]:
    """Return the chain of projections, or none if an edit has left it incomplete."""
    entries = manifest["projection"]
    keys = [
        (f"V{i}", f"V{i}" if _entry(entry, "shared_basis", bool) else f"W{i}")
        for i, entry in enumerate(entries, 1)
    ]
    for pair in reversed(keys):
        if not all(key in scope and scope[key]().kind == NUMBERS for key in pair):
            return ()
        shape, other = (scope[key]().shape for key in pair)
        if shape != other or shape[1:] != (n,):
            return ()
        n = shape[0]
    return tuple(_step(entry, scope, *pair) for entry, pair in zip(entries, keys, strict=True))


def _step(entry: object, scope: Scope, trial: str, test: str) -> Step:
    V = _checks.matrix(trial, scope[trial]().matrix())
    W = V if test == trial else _checks.matrix(test, scope[test]().matrix())
    parent, method = _entry(entry, "parent", str), _entry(entry, "method", str)
    gamma = _entry(entry, "gamma", float, int)
    horizon = _entry(entry, "horizon", float, int, type(None))
    if not (0 < gamma < inf and (horizon is None or 0 < horizon < inf)):
        raise _invalid("projection")
    extra = _entry(entry, "initial_states", bool)
    return Step(parent, V, W, method, float(gamma), horizon and float(horizon), extra)


def _entry(entries: object, key: str, *types: type) -> Any:
    if not isinstance(entries, dict) or type(entries.get(key, ...)) not in types:
        raise _invalid(key)
    return entries[key]


def _invalid(key: str) -> InputError:
    return damaged(f"its variable {NAME} has no valid {key!r}")
