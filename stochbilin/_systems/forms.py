"""Systems from a model in its own form: the conversion of arguments."""

from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from .system import System

Kind = TypeVar("Kind", bound="System")


def second_order(cls: type[Kind], *arguments: Any) -> Kind:
    raise NotImplementedError


descriptor = quadratic = nonlinear = second_order
