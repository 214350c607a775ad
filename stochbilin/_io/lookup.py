"""Decides which of a file's variables belong to the model."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._errors import InputError
from .variables import CELL, NUMBERS, PICKLE, STRUCT, Scope, Variable

_LISTED = 30  # names in a message, which a whole workspace would flood

Fit = Callable[[Variable], bool]


def checked_names(names: object, keys: list[str]) -> dict[str, Any]:
    if names is None:
        return {}
    if not isinstance(names, Mapping):
        raise InputError(f"names must be a dict such as {{'A': 'Af'}}, not {names!r:.60}.")
    for key, value in names.items():
        if key not in keys:
            raise InputError(f"names has the key {key!r:.60}, but takes only {', '.join(keys)}.")
        entries = value if key[0] in "NG" and isinstance(value, list | tuple) else [value]
        optional = key not in ("A", "B", "M", "K")
        if not all(name and isinstance(name, str) for name in entries if name is not None) or (
            value is None and not optional
        ):
            raise InputError(f"names[{key!r}] must be the name of a variable, not {value!r:.60}.")
    return dict(names)


def find_model(root: Scope, names: dict[str, Any]) -> "Lookup":
    """Return the variables beside A or, for a second-order model, those beside K."""
    if "M" in names or "K" in names:
        return Lookup(root, names, "K")
    first = Lookup(root, names, "A")
    if "A" in names or "A" in first.scope:
        return first
    second = Lookup(root, names, "K")
    M, K = (_peek(second.scope, key) or _peek(second.scope, key.lower()) for key in "MK")
    drift = _peek(first.scope, "a")
    return second if M and K and (drift is None or drift.size == 1 < K.size) else first


class Lookup:
    """The variables beside `anchor`: those at the top level of the file, or those of one struct."""

    def __init__(self, root: Scope, names: dict[str, Any], anchor: str) -> None:
        self._root, self.names, self.anchor = root, names, anchor
        self._taken = {name for name in names.values() if isinstance(name, str)}
        self._prefix, self.scope = "", root
        struct, _, drift = names.get(anchor, anchor).rpartition(".")
        if names.get(anchor) not in root:
            if struct:
                self._prefix, self.scope = f"{struct}.", self._fields(struct)
            elif not self._has_model(root, drift) or _is_parameter(root, drift):
                self._enter_struct(drift)
        self._lower = drift == anchor.lower() or (
            anchor not in self.scope and anchor.lower() in self.scope
        )

    def _has_model(self, scope: Scope, drift: str) -> bool:
        inputs = self.names.get("B", "B")
        return all(
            any(name in scope and scope[name]().kind != STRUCT for name in (key, key.lower()))
            for key in ([drift] if "." in inputs else [drift, inputs])
        )

    def _enter_struct(self, drift: str) -> None:
        structs = {name: fields for name in self._root if (fields := self._fields(name))}
        with_drift = [name for name, s in structs.items() if drift in s or drift.lower() in s]
        found = [name for name in with_drift if self._has_model(structs[name], drift)]
        if len(found) > 1:
            raise InputError(
                f"Several structs hold a model: {', '.join(found[:_LISTED])}. Choose one with "
                f"names={{'{self.anchor}': '{found[0]}.{drift}'}}."
            )
        if found or (len(with_drift) == 1 and drift not in self._root):
            [name] = found or with_drift
            self._prefix, self.scope = f"{name}.", structs[name]

    def _fields(self, path: str) -> Scope:
        scope = self._root
        for name in [path] if path in scope else path.split("."):
            variable = _peek(scope, name)
            scope = variable.read() if variable and variable.kind == STRUCT else {}
        return scope

    def listing(self) -> str:
        """Describe the variables for a message."""
        entries = [self._prefix + name for name in self.scope] if self._prefix else []
        for name in list(self._root)[: _LISTED + 1]:
            variable = _peek(self._root, name)
            if variable is None or variable.kind in (NUMBERS, CELL):
                entries.append(name)
            elif f"{name}." != self._prefix:
                entries.append(f"{name} [{variable.kind}]")
        shown = [f"{entry:.200}" for entry in entries[:_LISTED]]
        return ", ".join(shown + ["..."] * (len(entries) > _LISTED)) or "no variables"

    def named(self, name: str) -> Variable | None:
        """Return the variable that the caller named, as `x` or `struct.x`."""
        struct, _, field = name.rpartition(".")
        places = [(self.scope, name), (self._root, name), (self._fields(struct), field)]
        return next((scope[key]() for scope, key in places if key in scope), None)

    def given(self, key: str, name: str) -> Variable:
        """Return the variable that the caller named for `key`, which must exist."""
        if (variable := self.named(name)) is None:
            raise InputError(f"It has no {name}, given for {key}. It holds: {self.listing()}.")
        return variable

    def require(self, key: str, fits: Fit) -> Variable:
        if (variable := self.find(key, fits)) is None:
            raise InputError(
                f"It has {self.lack(key)}. It holds: {self.listing()}. To use another variable, "
                f"pass names={{'{key}': ...}}."
            )
        return variable

    def lack(self, key: str) -> str:
        """Say that there is no variable for `key`, and why if the file has one of that name."""
        for other, name in self.names.items():
            if name in [it for it in self.scope if it.replace("_", "").upper() == key.upper()]:
                return f"its {name} taken for {other} by names, which leaves none for {key}"
        return f"no {key}{' other than a number' * (key in self.scope)}"

    def unused_masses(self, n: int) -> list[str]:
        """Return the variables that look like a mass matrix or its diagonal, and have no role."""
        roles = [it if isinstance(it, list | tuple) else [it] for it in self.names.values()]
        used = {name and name.removeprefix(self._prefix) for role in roles for name in role}
        places = dict.fromkeys(self._root, self._root) | dict.fromkeys(self.scope, self.scope)

        def may_be_mass(it: Variable | None) -> bool:
            if it is None or it.kind == PICKLE:  # there is no telling
                return True
            fits = it.shape == (n, n) or it.size == max(it.shape, default=1) == n
            return it.kind == NUMBERS and fits

        pattern = re.compile(r"m|mass(_?mat(rix)?)?", re.IGNORECASE)
        named = [name for name in places if pattern.fullmatch(name) and name not in used]
        return [name for name in named if may_be_mass(_peek(places[name], name))]

    def has_unused(self, name: str, fits: Fit) -> bool:
        """Tell whether there is such a variable, to which `names` gives no role."""
        variable = _peek(self.scope, name)
        return variable is not None and name not in self._taken and fits(variable)

    def find(self, key: str, fits: Fit, spellings: list[str] | None = None) -> Variable | None:
        """Return the variable for the matrix `key`, if there is one."""
        if key not in self.names:
            return self.choose(key, spellings or [key, key.swapcase()], fits)
        return None if self.names[key] is None else self.given(key, self.names[key])

    def choose(self, key: str, spellings: list[str], fits: Fit) -> Variable | None:
        """Choose among names for one matrix. Unless it has A's case, a misfit is unrelated."""
        present = [name for name in spellings if name in self.scope and name not in self._taken]
        variables = {name: self.scope[name]() for name in present}
        fitting = [name for name in present if fits(variables[name])]
        for other in fitting[1:]:
            if not _equal(variables[fitting[0]], variables[other]):
                raise InputError(
                    f"It has both {fitting[0]} and {other}, and they differ. Choose one with "
                    f"names={{'{key}': '{fitting[0]}'}}."
                )
        expected = [name for name in present if self._lower or not name.islower() or name == key]
        return next((variables[name] for name in fitting + expected), None)

    def numbered(self, key: str, prefix: str, fits: Fit, ignored: Fit) -> dict[int, Variable]:
        """Return N1, N2, … or N_1, N_2, … by number."""
        pattern = re.compile(rf"{re.escape(prefix)}_?([0-9]{{1,9}})", re.IGNORECASE)
        spellings: dict[int, list[str]] = {}
        for name in self.scope:
            if (found := pattern.fullmatch(name)) and not ignored(self.scope[name]()):
                spellings.setdefault(int(found[1]), []).append(name)
        chosen = {i: self.choose(key, spellings[i], fits) for i in sorted(spellings)}
        return {i: variable for i, variable in chosen.items() if variable is not None}

    def require_continuous(self) -> None:
        if "dt" in self.names:
            markers = [self.find("dt", bool)]
        else:
            markers = [_peek(self.scope, n) for n in self.scope if n.lower() in ("ts", "dt")]
        for marker in markers:
            if marker and (step := marker.scalar()):
                raise InputError(
                    f"It has {marker.label} = {step:g}, which marks a discrete-time model, but "
                    "systems must be in continuous time. If that variable means something else, "
                    "pass names={'dt': None}."
                )


def _is_parameter(scope: Scope, drift: str) -> bool:
    """Scalars a and b beside a struct are more likely its parameters than a model."""
    return drift not in scope and scope[drift.lower()]().size == 1


def _peek(scope: Scope, name: str) -> Variable | None:
    """Return a variable that may be unrelated, and so must not stop the load."""
    try:
        return scope[name]() if name in scope else None
    except Exception:
        return None


def _equal(first: Variable, second: Variable) -> bool:
    if (first.kind, first.shape) != (second.kind, second.shape):
        return False
    if first.kind == CELL:
        return all(map(_equal, first.read(), second.read()))
    X, Y = first.matrix(), second.matrix()
    if sp.issparse(X) or sp.issparse(Y):
        return (sp.csr_array(X) != sp.csr_array(Y)).nnz == 0
    return np.array_equal(X, Y)
