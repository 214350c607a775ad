"""The names under which classes and functions show in help, tracebacks and pickles."""

import sys
from collections.abc import Callable
from operator import methodcaller
from types import FunctionType, ModuleType
from typing import Any, TypeVar

Kind = TypeVar("Kind", bound=type)

_PACKAGE = "stochbilin"
_VARIANTS: dict[str, type] = {}


def publish(item: Any) -> None:
    """Show an item as a member of the package, and a private base's methods as its own."""
    item.__module__ = _PACKAGE
    for base in getattr(item, "__bases__", ()):
        if base.__module__.startswith(f"{_PACKAGE}._systems"):
            for name, member in vars(base).items():
                if name not in vars(item) and (callable(member) or hasattr(member, "__get__")):
                    setattr(item, name, _owned_by(item, member))


def _owned_by(owner: type, member: Any) -> Any:
    if isinstance(member, classmethod):
        return classmethod(_owned_by(owner, member.__func__))
    if not isinstance(member, FunctionType):
        return member
    code, name = member.__code__, member.__name__
    copy = FunctionType(code, member.__globals__, name, member.__defaults__, member.__closure__)
    copy.__kwdefaults__, copy.__annotations__ = member.__kwdefaults__, member.__annotations__
    copy.__qualname__ = f"{owner.__name__}.{name}"
    return copy


def shown_as(public: type) -> Callable[[Kind], Kind]:
    """Show an error under the name of its public base. It exists only to have further bases."""

    def decorate(kind: Any) -> Any:
        name = kind.__name__
        plain = OSError.__reduce__ if issubclass(kind, OSError) else Exception.__reduce__
        _VARIANTS[name] = kind
        kind.__reduce__ = lambda self: (methodcaller("_variant", name, *plain(self)[1]), (public,))
        kind.__module__, kind.__name__, kind.__qualname__ = _PACKAGE, *[public.__name__] * 2
        return kind

    return decorate


def variant(name: str, *arguments: Any) -> Any:
    return _VARIANTS[name](*arguments)


def keep_former_module(name: str, **members: Any) -> None:
    """Let pickles of the first release find what they name by its module of that time."""
    module = sys.modules[f"{_PACKAGE}.{name}"] = ModuleType(f"{_PACKAGE}.{name}")
    vars(module).update(members)
