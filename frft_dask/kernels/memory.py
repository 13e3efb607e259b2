"""Intrinsics that move `Lanes` between registers, tiles and NumPy's arrays. Nothing here checks a bound.

A tile keeps the real and the imaginary parts of a slot as two vectors. NumPy keeps the two parts of each number
together, so they are sorted on the way in and out.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from frft_dask.kernels.lanes import (
    Intrinsic,
    LanesType,
    built_in,
    intrinsic,
    joined,
    parts,
    phasor,
    product,
    shuffled,
    spread,
)

Tile = Any  # For annotations, as are these:
Pointer = Any  # To complex numbers.
Several = Any  # A tuple of `Lanes`, which stays in registers.


class TileType(types.Type):
    """Two pointers: to the first slot's real parts, and to its imaginary parts."""

    def __init__(self, lanes: LanesType) -> None:
        self.lanes = lanes
        super().__init__(f"Tile({lanes})")


@register_model(TileType)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: TileType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([kind.lanes.vector.as_pointer()] * 2))


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _entry(builder: Any, pointer: Any, first: Any, further: int) -> Any:
    return builder.load(builder.gep(pointer, [builder.add(first, first.type(further))]))


def _slot(builder: Any, tile: Any, slot: Any) -> list[Any]:
    return [builder.gep(part, [builder.add(slot, slot)]) for part in parts(builder, tile)]


def _load(builder: Any, tile: Any, slot: Any) -> Any:
    return joined(builder, *(builder.load(place) for place in _slot(builder, tile, slot)))


def _store(builder: Any, tile: Any, slot: Any, value: Any) -> None:
    for part, place in zip(parts(builder, value), _slot(builder, tile, slot), strict=True):
        builder.store(part, place)


def _transposed(builder: Any, rows: Sequence[Any]) -> list[Any]:
    """Exchange the two off-diagonal quarters of the square, then those of each quarter, and so on."""
    count, rows = len(rows), list(rows)
    size = count // 2
    while size:
        upper = [lane - size + count if lane & size else lane for lane in range(count)]
        lower = [pick + size for pick in upper]
        for top in (row for row in range(count) if not row & size):
            pair = rows[top], rows[top + size]
            rows[top], rows[top + size] = shuffled(builder, *pair, upper), shuffled(builder, *pair, lower)
        size //= 2
    return rows


# Tiles.


@intrinsic
def tile_at(typing: Any, workspace: Any, slot: Any) -> Intrinsic:
    """The tile that starts at `slot` of `workspace`, a complex array that is aligned to a vector."""
    kind = TileType(LanesType(workspace.dtype))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = builder.bitcast(_data(context, builder, workspace, values[0]), kind.lanes.vector.as_pointer())
        real = builder.gep(vectors, [builder.add(values[1], values[1])])
        return joined(builder, real, builder.gep(real, [values[1].type(1)]))

    return kind(workspace, types.intp), emit


@intrinsic
def swapped(typing: Any, tile: TileType) -> Intrinsic:
    """The same tile, with its real parts taken for the imaginary ones, and the other way round."""
    return tile(tile), lambda context, builder, _, values: joined(builder, *reversed(parts(builder, values[0])))


@intrinsic
def load(typing: Any, tile: TileType, slot: Any) -> Intrinsic:
    return tile.lanes(tile, types.intp), lambda context, builder, _, values: _load(builder, *values)


@intrinsic
def store(typing: Any, tile: TileType, slot: Any, value: LanesType) -> Intrinsic:
    return types.void(tile, types.intp, tile.lanes), lambda context, builder, _, values: _store(builder, *values)


def _every(builder: Any, first: Any, step: Any, count: int) -> list[Any]:
    return [builder.add(first, builder.mul(step, step.type(j))) for j in range(count)]


@intrinsic
def load_several(typing: Any, tile: TileType, first: Any, step: Any, pattern: Any) -> Intrinsic:
    """Slots `step` apart, as many as the tuple `pattern` is long."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slots = _every(builder, values[1], values[2], len(pattern))
        return cgutils.pack_array(builder, [_load(builder, values[0], slot) for slot in slots])

    return types.UniTuple(tile.lanes, len(pattern))(tile, types.intp, types.intp, pattern), emit


@intrinsic
def load_multiplied(typing: Any, tile: TileType, first: Any, step: Any, pattern: Any, factor: Any) -> Intrinsic:
    """As `load_several`, and each slot times its entry of `factor`. Those beyond its end are 0, and are not read."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table, found = context.make_array(factor)(context, builder, values[4]), []
        for slot in _every(builder, values[1], values[2], len(pattern)):
            before = builder.block
            with builder.if_then(builder.icmp_signed("<", slot, table.nitems)):
                value = product(builder, _load(builder, values[0], slot), _entry(builder, table.data, slot, 0))
                within = builder.block
            found.append(builder.phi(value.type))
            found[-1].add_incoming(value, within)
            found[-1].add_incoming(context.get_constant_null(tile.lanes), before)
        return cgutils.pack_array(builder, found)

    return types.UniTuple(tile.lanes, len(pattern))(tile, types.intp, types.intp, pattern, factor), emit


@intrinsic
def store_several(typing: Any, tile: TileType, first: Any, step: Any, several: Any) -> Intrinsic:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for j, slot in enumerate(_every(builder, values[1], values[2], len(several))):
            _store(builder, values[0], slot, builder.extract_value(values[3], j))

    return types.void(tile, types.intp, types.intp, several), emit


@intrinsic(prefer_literal=True)
def load_listed(typing: Any, tile: TileType, slots: Any, first: Any, parts_of_a_square: Any) -> Intrinsic:
    """From the slots that the array `slots` lists from `first` on: as many as there are lanes, or a part of that."""
    count = tile.lanes.count // parts_of_a_square.literal_value

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        listed = _data(context, builder, slots, values[1])
        loaded = [_load(builder, values[0], _entry(builder, listed, values[2], j)) for j in range(count)]
        return cgutils.pack_array(builder, loaded)

    return types.UniTuple(tile.lanes, count)(tile, slots, types.intp, parts_of_a_square), emit


@intrinsic
def store_listed(typing: Any, tile: TileType, slots: Any, first: Any, several: Any) -> Intrinsic:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        listed = _data(context, builder, slots, values[1])
        places = [_entry(builder, listed, values[2], j) for j in range(len(several))]
        for place, value in zip(places, cgutils.unpack_tuple(builder, values[3]), strict=True):
            _store(builder, values[0], place, value)

    return types.void(tile, slots, types.intp, several), emit


@intrinsic(prefer_literal=True)
def times_each(typing: Any, several: Any, table: Any, first: Any, step: Any, skipped: Any) -> Intrinsic:
    """All but the first `skipped` of `several`, times the entries of `table` that are `step` apart from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries, found = _data(context, builder, table, values[1]), cgutils.unpack_tuple(builder, values[0])
        for j, at in enumerate(_every(builder, values[2], values[3], len(found) - skipped.literal_value)):
            which = j + skipped.literal_value
            found[which] = product(builder, found[which], _entry(builder, entries, at, 0))
        return cgutils.pack_array(builder, found)

    return several(several, table, types.intp, types.intp, skipped), emit


@intrinsic
def transposed(typing: Any, square: Any) -> Intrinsic:
    """As many slots as there are lanes, with the slots and the lanes exchanged."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = zip(*(parts(builder, slot) for slot in cgutils.unpack_tuple(builder, values[0])), strict=True)
        both = zip(_transposed(builder, real), _transposed(builder, imag), strict=True)
        return cgutils.pack_array(builder, [joined(builder, *slot) for slot in both])

    return square(square), emit


# NumPy's arrays. `starts` has an entry for each lane, and all places are counted in complex numbers.


@intrinsic
def pointer_to(typing: Any, address: Any, tile: TileType) -> Intrinsic:
    """To numbers in the precision of `tile`."""
    kind = types.CPointer(tile.lanes.element)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(types.intp, tile), emit


@intrinsic
def index_in_memory(typing: Any, numbers: Any) -> Intrinsic:
    """The address, counted in numbers of that type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.udiv(builder.ptrtoint(values[0], cgutils.intp_t), cgutils.intp_t(numbers.dtype.bitwidth // 8))

    return types.intp(numbers), emit


def _floats(builder: Any, numbers: Any, at: Any, count: int) -> Any:
    """A pointer to `count` real and imaginary parts, as they follow each other."""
    return builder.bitcast(
        builder.gep(numbers, [at]), ir.VectorType(numbers.type.pointee.elements[0], count).as_pointer()
    )


def _lane_places(context: Any, builder: Any, starts: Any, array: Any, offset: Any, count: int) -> list[Any]:
    listed = _data(context, builder, starts, array)
    return [builder.add(_entry(builder, listed, offset.type(0), lane), offset) for lane in range(count)]


def _run(builder: Any, numbers: Any, first: Any, count: int) -> Any:
    mixed = builder.load(_floats(builder, numbers, first, 2 * count), align=1)
    return joined(builder, *(shuffled(builder, mixed, mixed, range(part, 2 * count, 2)) for part in (0, 1)))


@intrinsic
def read_run(typing: Any, numbers: Any, first: Any) -> Intrinsic:
    """Consecutive numbers of a pointer or an array, one into each lane."""
    lanes = LanesType(numbers.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _data(context, builder, numbers, values[0]) if isinstance(numbers, types.Array) else values[0]
        return _run(builder, pointer, values[1], lanes.count)

    return lanes(numbers, types.intp), emit


@intrinsic
def chirp_run(typing: Any, tile: TileType, times: Any, first: Any, a: Any, b: Any, c: Any) -> Intrinsic:
    """Give ``exp(2 pi i (a t^2 + b t + c))`` in the precision of `tile`, for consecutive doubles t of `times`."""
    doubles = ir.VectorType(ir.DoubleType(), tile.lanes.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.gep(_data(context, builder, times, values[1]), [values[2]])
        t = builder.load(builder.bitcast(place, doubles.as_pointer()), align=1)
        a, b, c = (spread(builder, term, doubles) for term in values[3:])
        return phasor(builder, built_in(builder, "fmuladd", built_in(builder, "fmuladd", a, t, b), t, c), tile.lanes)

    return tile.lanes(tile, times, types.intp, *[types.float64] * 3), emit


@intrinsic
def times_runs(typing: Any, several: Any, table: Any, first: Any) -> Intrinsic:
    """Each of `several` times its own run of `table`. The runs follow each other from `first` on."""
    count = several.dtype.count

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries, found = _data(context, builder, table, values[1]), cgutils.unpack_tuple(builder, values[0])
        for j, at in enumerate(_every(builder, values[2], values[2].type(count), len(found))):
            found[j] = product(builder, found[j], _run(builder, entries, at, count))
        return cgutils.pack_array(builder, found)

    return several(several, table, types.intp), emit


@intrinsic
def prefetch(typing: Any, numbers: Any, at: Any) -> Intrinsic:
    """Asks for that number to be brought into the second cache. This never faults, so it may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        for_reading, second_cache, as_data = map(ir.IntType(32), (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[as_data.type] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, for_reading, second_cache, as_data])

    return types.void(numbers, types.intp), emit


@intrinsic
def write_run(typing: Any, numbers: Any, first: Any, value: LanesType) -> Intrinsic:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        in_turn = (lane + part * value.count for lane in range(value.count) for part in (0, 1))
        mixed = shuffled(builder, *parts(builder, values[2]), in_turn)
        builder.store(mixed, _floats(builder, values[0], values[1], 2 * value.count), align=1)

    return types.void(numbers, types.intp, value), emit


@intrinsic
def write_powers(typing: Any, array: Any, first: Any, value: LanesType) -> Intrinsic:
    """Those of all lanes, to consecutive entries of a real array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        real, imag = parts(builder, values[2])
        powers = builder.fadd(builder.fmul(real, real), builder.fmul(imag, imag))
        place = builder.gep(_data(context, builder, array, values[0]), [values[1]])
        builder.store(powers, builder.bitcast(place, value.vector.as_pointer()), align=1)

    return types.void(array, types.intp, value), emit


@intrinsic
def read_rows(typing: Any, numbers: Any, starts: Any, offset: Any) -> Intrinsic:
    """A vector's worth of consecutive numbers for each lane, which makes half as many slots as there are lanes."""
    lanes = LanesType(numbers.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = _data(context, builder, numbers, values[0]) if isinstance(numbers, types.Array) else values[0]
        places = _lane_places(context, builder, starts, values[1], values[2], lanes.count)
        rows = [builder.load(_floats(builder, pointer, at, lanes.count), align=1) for at in places]
        columns = _transposed(builder, rows)
        return cgutils.pack_array(builder, [joined(builder, *columns[j : j + 2]) for j in range(0, lanes.count, 2)])

    return types.UniTuple(lanes, lanes.count // 2)(numbers, starts, types.intp), emit


@intrinsic
def write_rows(typing: Any, numbers: Any, starts: Any, offset: Any, several: Any) -> Intrinsic:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        columns = [part for slot in cgutils.unpack_tuple(builder, values[3]) for part in parts(builder, slot)]
        places = _lane_places(context, builder, starts, values[1], values[2], len(columns))
        for row, at in zip(_transposed(builder, columns), places, strict=True):
            builder.store(row, _floats(builder, values[0], at, len(columns)), align=1)

    return types.void(numbers, starts, types.intp, several), emit


@intrinsic
def with_lane(typing: Any, value: LanesType, lane: Any, number: Any) -> Intrinsic:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        both = zip(parts(builder, values[0]), parts(builder, values[2]), strict=True)
        return joined(builder, *(builder.insert_element(vector, part, values[1]) for vector, part in both))

    return value(value, types.intp, value.element), emit


@intrinsic
def lane_of(typing: Any, value: LanesType, lane: Any) -> Intrinsic:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return joined(builder, *(builder.extract_element(vector, values[1]) for vector in parts(builder, values[0])))

    return value.element(value, types.intp), emit


@intrinsic
def count_lanes(typing: Any, tile: TileType) -> Intrinsic:
    """As a constant, so that a loop over the lanes is unrolled."""
    return types.intp(tile), lambda *_: cgutils.intp_t(tile.lanes.count)
