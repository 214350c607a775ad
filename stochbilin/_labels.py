"""Counting signals, and choosing among them by position or label."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ._errors import InputError


def counted(count: int, word: str) -> str:
    return f"{count} {word}{'s' * (count != 1)}"


def positions(word: str, key: Any, index: Mapping[str, int]) -> list[int]:
    """Return the positions that an index, a label, a slice or a list of them stands for."""
    if isinstance(key, slice):
        try:
            found = list(range(len(index))[key])
        except (TypeError, ValueError):
            raise InputError(f"{word}s cannot be sliced by {key!r:.60}.") from None
    else:
        key = key.tolist() if isinstance(key, np.ndarray) else key
        entries = key if isinstance(key, list | tuple | range) else [key]
        found = [_position(word, entry, index) for entry in entries]
    if not found:
        raise InputError(f"{key!r:.60} selects none of the {counted(len(index), word)}.")
    if len(set(found)) < len(found):
        raise InputError(f"{key!r:.60} selects an {word} twice.")
    return found


def _position(word: str, key: Any, index: Mapping[str, int]) -> int:
    if isinstance(key, str):
        if key not in index:
            known = ", ".join(label for label, _ in zip(index, range(10), strict=False))
            more = ", ..." * (len(index) > 10)
            raise InputError(f"No {word} has the label {key!r:.60}. The labels are {known}{more}.")
        return index[key]
    if isinstance(key, bool) or not isinstance(key, Integral):
        raise InputError(f"An {word} is chosen by its index or label, not by {key!r:.60}.")
    if not -len(index) <= int(key) < len(index):
        raise InputError(f"The index {key} is out of range for {counted(len(index), word)}.")
    return int(key) % len(index)
