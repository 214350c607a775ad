"""The name and labels of a system, what may be assigned to them, and its printed form."""

from collections.abc import Iterable
from functools import cached_property
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np
import scipy.sparse as sp

from .._equations.matrices import Matrix, dense, selected
from .._equations.model import Model
from .._errors import InputError
from .._labels import counted
from .._plotting import is_made_up
from .._reduction.projection import Step

if TYPE_CHECKING:
    from .system import System

_PREFIXES = {"input": "u", "output": "y", "state": "x"}


def counts(model: Model) -> dict[str, int]:
    return {"input": model.D.shape[1], "output": model.D.shape[0], "state": model.n}


def default_index(word: str) -> "cached_property[dict[str, int]]":
    return cached_property(lambda system: label_index(word, None, counts(system._matrices)[word]))


def inherit(system: "System", name: str | None, **labels: object) -> None:
    """Take over a name and labels. Those from old files and pickles may have dots."""
    if name is not None:
        system.__dict__["name"] = name
    for word, count in counts(system._matrices).items():
        if (given := labels.get(f"{word}s")) is not None:
            system.__dict__[f"{word}_index"] = label_index(word, given, count)


def accepted(system: "System", key: str, value: Any) -> Any:
    if key == "name":
        return value if value is system.name else checked_name(value)
    if key == "dt":
        if not (isinstance(value, Real) and value == 0):
            raise InputError(
                f"dt must be 0, not {value!r:.60}: a {type(system).__name__} is in continuous "
                "time. control.c2d can sample the linear part, to_statespace()."
            )
        return 0
    if key in ("ninputs", "noutputs", "nstates"):
        count = counts(system._matrices)[word := key[1:-1]]
        if not (isinstance(value, Real) and value == count):
            raise InputError(
                f"The system has {counted(count, word)}, not {value!r:.60}. Its matrices fix "
                "that number."
            )
        return count
    if key in ("input_index", "output_index", "state_index"):
        count = counts(system._matrices)[word := key.removesuffix("_index")]
        if not isinstance(value, dict) or list(value.values()) != list(range(count)):
            raise InputError(
                f"{word}s must have {counted(count, 'distinct label')}, in order, but {key} "
                f"would be {value!r:.60}."
            )
        index = label_index(word, value, count)
        if word != "state" and (dotted := [label for label in index if "." in label]):
            raise InputError(
                f"{word}s has the label {dotted[0]!r}, but python-control forbids '.'."
            )
        return index
    return value


def given_labels(system: "System") -> dict[str, list[str]]:
    """Return the labels of the inputs, outputs and states, unless they are the defaults."""
    return {
        f"{word}s": list(index)
        for word in _PREFIXES
        if is_given(word, index := vars(system).get(f"{word}_index", {}))
    }


def is_given(word: str, labels: Iterable[str]) -> bool:
    return any(label != f"{_PREFIXES[word]}[{i}]" for i, label in enumerate(labels))


def kept_states(system: "System", step: Step) -> list[str] | None:
    """Return the labels of the states that a realization has chosen."""
    kept = selected(step.V) if step.method == "realization" else None
    return None if kept is None else np.array(system.state_labels, object)[kept].tolist()


def labelled_like(ss: ct.StateSpace, system: "System") -> ct.StateSpace:
    for word in _PREFIXES:
        setattr(ss, f"{word}_index", dict(getattr(system, f"{word}_index")))
    return ss


def given_name(system: ct.InputOutputSystem) -> str | None:
    """Return the system's name, unless python-control made it up."""
    return None if is_made_up(system.name) else system.name


def derived_name(system: ct.InputOutputSystem, how: str) -> str:
    """Return the name that python-control gives to an "indexed" or "linearized" system."""
    key = f"iosys.{how}_system_name"
    return ct.config.defaults[f"{key}_prefix"] + system.name + ct.config.defaults[f"{key}_suffix"]


def checked_name(name: Any) -> str:
    if not isinstance(name, str) or "." in name:
        raise InputError(f"name must be a string without '.', not {name!r:.60}.")
    return name


def label_index(word: str, value: Any, count: int) -> dict[str, int]:
    """Return python-control's dict from label to position."""
    name, prefix = f"{word}s", _PREFIXES[word]
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if value is None or (type(value) is int and value == count):
        return {f"{prefix}[{i}]": i for i in range(count)}
    # A set has no order, and a dict has one only if it is another system's index.
    unordered = isinstance(value, set | frozenset) or (
        isinstance(value, dict) and list(value.values()) != list(range(count))
    )
    listed = isinstance(value, Iterable) and not isinstance(value, str) and not unordered
    labels = list(value) if listed else [value]
    if not all(isinstance(label, str) for label in labels) or len(labels) != count:
        raise InputError(f"{name} must list {counted(count, 'label')}, not {value!r:.60}.")
    index = {str(label): i for i, label in enumerate(labels)}
    if len(index) < count:
        repeated = next(label for i, label in enumerate(labels) if index[label] != i)
        raise InputError(f"{name} has the label {repeated!r} twice.")
    return index


def description(system: "System") -> list[str]:
    """Return the lines that `print` shows, which list four of each kind at most."""
    lines = [repr(system), "E " * (system.E is not None) + system._equation]
    for word, count in counts(system._matrices).items():
        defaults = (f"{_PREFIXES[word]}[{i}]" for i in range(count))
        shown = [
            f"{label:.30}" for label in islice(vars(system).get(f"{word}_index") or defaults, 4)
        ]
        lines.append(f"{word.title()}s: {', '.join(shown + ['...'] * (count > len(shown)))}")
    matrices = system._matrices.matrices
    for name in ("N", "Nu"):
        matrices |= {f"{name}[{i}]": M for i, M in enumerate(matrices.pop(name, ())[:4])}
    lines += [_described(key, M) for key, M in matrices.items() if M is not None]
    return lines if system.projection is None else [*lines, repr(system.projection)]


def _described(name: str, M: Matrix) -> str:
    if 0 < min(M.shape) <= max(M.shape) <= 6:
        return f"{name} = " + str(dense(M)).replace("\n", "\n" + " " * (len(name) + 3))
    storage = f"sparse, {counted(M.nnz, 'nonzero')}" if sp.issparse(M) else "dense"
    return f"{name}: {M.shape[0]}×{M.shape[1]}, {storage}"
