"""Define `Lanes`, a complex number in every lane of two vector registers, and its arithmetic.

Numba has no vector types, so this module and `memory` write LLVM's instructions for them. An intrinsic is called
with the types of its arguments, and returns its signature and a function that emits its instructions. There, a
name that ends in `_ir` is an argument's value in LLVM. All other kernels are plain Python on top of these.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from frft_dask.kernels.linking import PART_COMPILER, PROGRAM_COMPILER, for_any_constants
from frft_dask.kernels.processor import SLOT_BYTES

# Kernels allocate nothing and raise nothing. Without reference counting, passing an array to a helper is free.
OPTIONS: Any = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": PROGRAM_COMPILER,
}
_AS_A_PART: Any = {"no_cpython_wrapper": True, "pipeline_class": PART_COMPILER}
INLINED: Any = OPTIONS | _AS_A_PART | {"forceinline": True}
helper: Any = njit(**OPTIONS | _AS_A_PART)
inlined: Any = njit(**INLINED)
# These options are for code that makes its own small arrays. Its sums may be reordered, so that they run in vectors.
# So guard a difference against zero with `max`: a tiny term that is added to it may be lost.
ALLOCATING: Any = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "reassoc", "nsz"},
    "pipeline_class": PROGRAM_COMPILER,
}


def allocating(function: Any) -> Any:
    """Decorate a function that may allocate arrays, and that only other compiled code calls."""
    return for_any_constants(njit(**ALLOCATING | _AS_A_PART)(function))


# Callers leave out an intrinsic's first argument, which its annotations cannot express.
intrinsic: Any = extending.intrinsic

Lanes = Any  # For annotations; Numba works out the real types.
Intrinsic = tuple[Any, Callable[..., Any]]

# A product and a sum may fuse, which only rounds less. Nothing else is relaxed, so NaN behaves as usual.
_FUSED = ("contract",)
# The first term that is left out, (pi/2)^k / k!, is below the precision's rounding.
_TAYLOR_TERMS = {types.complex64: 14, types.complex128: 22}


class LanesType(types.Type):
    """This is Numba's type for `Lanes`, whose `element` is complex64 or complex128."""

    def __init__(self, element: Any) -> None:
        self.element = element
        self.count = 8 * SLOT_BYTES // element.bitwidth
        super().__init__(f"Lanes({element}, {self.count})")

    @property
    def vector(self) -> ir.VectorType:
        """Return LLVM's type for the real parts, or for the imaginary parts."""
        return ir.VectorType(ir.FloatType() if self.element == types.complex64 else ir.DoubleType(), self.count)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([kind.vector, kind.vector]))


def parts(builder: Any, pair: Any) -> tuple[Any, Any]:
    """Emit the real and the imaginary part, of `Lanes` or of one complex number."""
    return builder.extract_value(pair, 0), builder.extract_value(pair, 1)


def joined(builder: Any, real: Any, imag: Any) -> Any:
    """Emit the pair of `real` and `imag`. This is the inverse of `parts`."""
    empty = ir.LiteralStructType([real.type, real.type])(ir.Undefined)
    return builder.insert_value(builder.insert_value(empty, real, 0), imag, 1)


def shuffled(builder: Any, left: Any, right: Any, picks: Iterable[int]) -> Any:
    """Emit a vector of chosen lanes. `picks` counts through the lanes of `left`, and on through those of `right`."""
    chosen = list(picks)
    return builder.shuffle_vector(left, right, ir.VectorType(ir.IntType(32), len(chosen))(chosen))


def spread(builder: Any, number: Any, vector: ir.VectorType) -> Any:
    """Emit a vector that has `number` in every lane."""
    first = builder.insert_element(vector(ir.Undefined), number, ir.IntType(32)(0))
    return shuffled(builder, first, first, [0] * vector.count)


def _spread_real(context: Any, builder: Any, double: Any, kind: LanesType) -> Any:
    return spread(builder, context.cast(builder, double, types.float64, kind.element.underlying_float), kind.vector)


def built_in(builder: Any, name: str, *vectors: Any) -> Any:
    """Emit a call of one of LLVM's own functions, on vectors of one type."""
    kind = vectors[0].type
    name = f"llvm.{name}.v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def product(builder: Any, left: Any, right: Any) -> Any:
    """Emit the complex product of `Lanes` with `Lanes`, or with one complex number."""
    (a, b), (c, d) = parts(builder, left), parts(builder, right)
    if c.type != a.type:
        c, d = spread(builder, c, a.type), spread(builder, d, a.type)
    # Left to itself, LLVM fuses now one product and now the other. A sample's rounding would then depend on its place
    # in a block, and so on where the array lies in memory.
    real = built_in(builder, "fmuladd", a, c, builder.fneg(builder.fmul(b, d)))
    return joined(builder, real, built_in(builder, "fmuladd", a, d, builder.fmul(b, c)))


def _polynomial(builder: Any, coefficients: Sequence[float], x: Any) -> Any:
    total = x.type([coefficients[-1]] * x.type.count)
    for coefficient in reversed(coefficients[:-1]):
        total = built_in(builder, "fmuladd", total, x, x.type([coefficient] * x.type.count))
    return total


def phasor(builder: Any, cycles: Any, kind: LanesType) -> Any:
    """Emit ``exp(2 pi i cycles)`` for a vector of doubles. Whole turns go first, so single precision loses none."""
    rest = builder.fsub(cycles, built_in(builder, "rint", cycles))
    if rest.type != kind.vector:
        rest = builder.fptrunc(rest, kind.vector)
    # Taylor's series give half the angle, which is within a quarter of a turn, and that is then doubled.
    terms = [(-1) ** (k // 2) * math.pi**k / math.factorial(k) for k in range(_TAYLOR_TERMS[kind.element])]
    square = builder.fmul(rest, rest)
    cosine = _polynomial(builder, terms[::2], square)
    sine = builder.fmul(_polynomial(builder, terms[1::2], square), rest)
    real = builder.fmul(builder.fsub(cosine, sine), builder.fadd(cosine, sine))
    return joined(builder, real, builder.fmul(builder.fadd(sine, sine), cosine))


def _same_lanes(context: Any) -> Callable[[Any, Any], Any]:
    return lambda left, right: left if isinstance(left, LanesType) and right == left else None


type_callable(operator.add)(_same_lanes)
type_callable(operator.sub)(_same_lanes)


@type_callable(operator.mul)
def _lanes_times(context: Any) -> Callable[[Any, Any], Any]:
    def result(left: Any, right: Any) -> Any:
        return left if isinstance(left, LanesType) and right in (left, left.element, types.float64) else None

    return result


def _part_by_part(operation: Callable[..., Any], builder: Any, pair: Sequence[Any]) -> Any:
    both = zip(parts(builder, pair[0]), parts(builder, pair[1]), strict=True)
    return joined(builder, *(operation(left, right, flags=_FUSED) for left, right in both))


@lower_builtin(operator.add, LanesType, LanesType)
def _add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _part_by_part(builder.fadd, builder, values)


@lower_builtin(operator.sub, LanesType, LanesType)
def _subtract(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _part_by_part(builder.fsub, builder, values)


@lower_builtin(operator.mul, LanesType, LanesType)
@lower_builtin(operator.mul, LanesType, types.Complex)
def _multiply(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return product(builder, *values)


@lower_builtin(operator.mul, LanesType, types.Float)
def _scale(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    scale = _spread_real(context, builder, values[1], signature.return_type)
    return _part_by_part(builder.fmul, builder, (values[0], joined(builder, scale, scale)))


@intrinsic
def times_minus_i(typing: Any, value: LanesType) -> Intrinsic:
    """Return `value` times -i, which takes no multiplication."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = parts(builder, values[0])
        return joined(builder, imag, builder.fneg(real))

    return value(value), emit


@intrinsic
def zeros(typing: Any, tile: Any) -> Intrinsic:
    """Return `Lanes` of zeros, in the precision of `tile`."""
    return tile.lanes(tile), lambda context, *_: context.get_constant_null(tile.lanes)


@intrinsic
def squared_power(typing: Any, value: LanesType) -> Intrinsic:
    """Give the fourth power of each lane's magnitude as the real part, and the second as the imaginary."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = parts(builder, values[0])
        power = built_in(builder, "fmuladd", real, real, builder.fmul(imag, imag))
        return joined(builder, builder.fmul(power, power), power)

    return value(value), emit


@intrinsic
def update_peak(typing: Any, best: LanesType, value: LanesType, place: Any, tie: Any) -> Intrinsic:
    """Update each lane's running peak with `value`, which lies at `place`.

    `best` holds the highest power so far as its real part, and the place of that as its imaginary part. `value` takes
    over where its power is still higher after it is multiplied by `tie`, which is just under 1.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        best_ir, value_ir, place_ir, tie_ir = values
        highest, where = parts(builder, best_ir)
        real, imag = parts(builder, value_ir)
        here = spread(builder, builder.sitofp(place_ir, best.vector.element), best.vector)
        power = builder.fadd(*(builder.fmul(part, part, flags=_FUSED) for part in (real, imag)), flags=_FUSED)
        lowered = builder.fmul(power, _spread_real(context, builder, tie_ir, best))
        higher = builder.fcmp_ordered(">", lowered, highest)
        return joined(builder, builder.select(higher, power, highest), builder.select(higher, here, where))

    return best(best, value, types.intp, types.float64), emit
