"""A Numba type for one number from each of `GROUP` paths, held in vector registers.

Numba's own vectoriser keeps a row's running sum in memory. An LLVM vector stays in registers, and
LLVM splits it to the width of whatever CPU it compiles for.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from .noise import GROUP

_VECTOR = ir.VectorType(ir.DoubleType(), GROUP)
_INDEX = ir.IntType(32)
_FAST = ("contract",)  # lets a product and a sum fuse, where the CPU can

intrinsic: Callable[[Any], Any] = extending.intrinsic  # its result takes no typing context


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="StochbilinLanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


lanes = Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Return a pointer to a row of the contiguous array that is the first argument."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


def _shuffle(builder: Any, vector: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(picks)), picks)
    return builder.shuffle_vector(vector, vector, mask)


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Return the `row`-th group of numbers in the array."""
    return lanes(array, row), lambda *call: call[1].load(_address(*call), align=8)


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, row, lanes), generate


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Return the number in every lane."""

    def emit(builder: Any, value: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INDEX(0))
        return _shuffle(builder, first, [0] * GROUP)

    return lanes(types.float64), _emitting(emit)


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return lanes(lanes, lanes), _emitting(lambda builder, a, b: builder.fmul(a, b, flags=_FAST))


@intrinsic
def subtract(typing: Any, a: Any, b: Any) -> Any:
    return lanes(lanes, lanes), _emitting(lambda builder, a, b: builder.fsub(a, b))


@intrinsic
def add_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total + a·b."""

    def emit(builder: Any, total: Any, a: Any, b: Any) -> Any:
        return builder.fadd(total, builder.fmul(a, b, flags=_FAST), flags=_FAST)

    return lanes(lanes, lanes, lanes), _emitting(emit)


@intrinsic
def root(typing: Any, a: Any) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{GROUP}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a])

    return lanes(lanes), _emitting(emit)


@intrinsic
def first(typing: Any, a: Any) -> Any:
    return types.float64(lanes), _emitting(lambda builder, a: builder.extract_element(a, _INDEX(0)))


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """Return the sum of the lanes, added in halves."""

    def emit(builder: Any, a: Any) -> Any:
        while (half := a.type.count // 2) > 0:
            low, high = list(range(half)), list(range(half, 2 * half))
            a = builder.fadd(_shuffle(builder, a, low), _shuffle(builder, a, high), flags=_FAST)
        return builder.extract_element(a, _INDEX(0))

    return types.float64(lanes), _emitting(emit)
