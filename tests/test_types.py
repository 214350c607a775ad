"""The script that mypy accepts runs, and no public argument goes without a type."""

import inspect
from typing import Any

from . import user_script
from .test_docs import DOCUMENTED


def test_script_runs():
    assert user_script.right() is None


def test_public_arguments_have_types():
    functions = {
        name: vars(it).get("__init__", it) for name, it in DOCUMENTED.items() if callable(it)
    }
    untyped = [
        (name, key)
        for name, function in functions.items()
        if inspect.isroutine(function)
        for key, parameter in inspect.signature(function).parameters.items()
        if parameter.annotation in (Any, "Any", parameter.empty) and key not in ("self", "kw")
    ]
    assert untyped == []


def test_help_shows_short_names_for_types():
    """Written out, ArrayLike takes hundreds of characters."""
    functions = [it for it in DOCUMENTED.values() if inspect.isroutine(it)]
    assert [it for it in functions if "_SupportsArray" in str(inspect.signature(it))] == []
