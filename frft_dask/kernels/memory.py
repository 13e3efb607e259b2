"""Move `Lanes` between registers, tiles and NumPy's arrays. None of these intrinsics checks a bound.

A tile keeps the real and the imaginary parts of a slot as two vectors. NumPy keeps the two parts of each number
together, so they are sorted on the way in and out.

The parameters of an intrinsic are Numba's types. In its `emit`, the same names with `_ir` are the values in LLVM.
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

# These three serve as annotations only.
Tile = Any
Pointer = Any  # It points to complex numbers.
Several = Any  # A tuple of `Lanes`, which stays in registers.


class TileType(types.Type):
    """This is Numba's type for a tile: two pointers, to the first slot's real parts and to its imaginary parts."""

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
    """Emit the load of ``pointer[first + further]``, where `further` is a constant."""
    return builder.load(builder.gep(pointer, [builder.add(first, first.type(further))]))


def _slot(builder: Any, tile: Any, slot: Any) -> list[Any]:
    """Emit the addresses of a slot's real parts and of its imaginary parts."""
    return [builder.gep(part, [builder.add(slot, slot)]) for part in parts(builder, tile)]


def _load(builder: Any, tile: Any, slot: Any) -> Any:
    return joined(builder, *(builder.load(place) for place in _slot(builder, tile, slot)))


def _store(builder: Any, tile: Any, slot: Any, value: Any) -> None:
    for part, place in zip(parts(builder, value), _slot(builder, tile, slot), strict=True):
        builder.store(part, place)


def _transposed(builder: Any, rows: Sequence[Any]) -> list[Any]:
    """Emit the transpose of a square of vectors.

    It exchanges the two off-diagonal quarters of the square, then those of each quarter, and so on.
    """
    count = len(rows)
    rows = list(rows)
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
    """Return the tile that starts at `slot` of `workspace`, a complex array that is aligned to a vector."""
    kind = TileType(LanesType(workspace.dtype))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        workspace_ir, slot_ir = values
        vectors = builder.bitcast(_data(context, builder, workspace, workspace_ir), kind.lanes.vector.as_pointer())
        real = builder.gep(vectors, [builder.add(slot_ir, slot_ir)])
        return joined(builder, real, builder.gep(real, [slot_ir.type(1)]))

    return kind(workspace, types.intp), emit


@intrinsic
def swapped(typing: Any, tile: TileType) -> Intrinsic:
    """Return the same tile, with its real parts taken for the imaginary ones, and the other way round."""
    return tile(tile), lambda context, builder, _, values: joined(builder, *reversed(parts(builder, values[0])))


@intrinsic
def load(typing: Any, tile: TileType, slot: Any) -> Intrinsic:
    """Return the `Lanes` in one slot of a tile."""
    return tile.lanes(tile, types.intp), lambda context, builder, _, values: _load(builder, *values)


@intrinsic
def store(typing: Any, tile: TileType, slot: Any, value: LanesType) -> Intrinsic:
    """Write `value` to one slot of a tile."""
    return types.void(tile, types.intp, tile.lanes), lambda context, builder, _, values: _store(builder, *values)


def _spaced_indices(builder: Any, first: Any, step: Any, count: int) -> list[Any]:
    """Emit `count` indices that are `step` apart, from `first` on."""
    return [builder.add(first, builder.mul(step, step.type(j))) for j in range(count)]


@intrinsic
def load_several(typing: Any, tile: TileType, first: Any, step: Any, pattern: Any) -> Intrinsic:
    """Load slots that are `step` apart from `first` on, as many as the tuple `pattern` is long."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile_ir, first_ir, step_ir, _ = values
        slots = _spaced_indices(builder, first_ir, step_ir, len(pattern))
        return cgutils.pack_array(builder, [_load(builder, tile_ir, slot) for slot in slots])

    return types.UniTuple(tile.lanes, len(pattern))(tile, types.intp, types.intp, pattern), emit


@intrinsic
def load_multiplied(typing: Any, tile: TileType, first: Any, step: Any, pattern: Any, factor: Any) -> Intrinsic:
    """Load as `load_several` does, and multiply each slot by its entry of `factor`.

    Slots beyond the factor's end are 0, and are not read.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile_ir, first_ir, step_ir, _, factor_ir = values
        table = context.make_array(factor)(context, builder, factor_ir)
        products = []
        for slot in _spaced_indices(builder, first_ir, step_ir, len(pattern)):
            before = builder.block
            with builder.if_then(builder.icmp_signed("<", slot, table.nitems)):
                value = product(builder, _load(builder, tile_ir, slot), _entry(builder, table.data, slot, 0))
                within = builder.block
            products.append(builder.phi(value.type))
            products[-1].add_incoming(value, within)
            products[-1].add_incoming(context.get_constant_null(tile.lanes), before)
        return cgutils.pack_array(builder, products)

    return types.UniTuple(tile.lanes, len(pattern))(tile, types.intp, types.intp, pattern, factor), emit


@intrinsic
def store_several(typing: Any, tile: TileType, first: Any, step: Any, several: Any) -> Intrinsic:
    """Store `several` in slots that are `step` apart from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        tile_ir, first_ir, step_ir, several_ir = values
        for j, slot in enumerate(_spaced_indices(builder, first_ir, step_ir, len(several))):
            _store(builder, tile_ir, slot, builder.extract_value(several_ir, j))

    return types.void(tile, types.intp, types.intp, several), emit


@intrinsic(prefer_literal=True)
def load_listed(typing: Any, tile: TileType, slots: Any, first: Any, parts_of_a_square: Any) -> Intrinsic:
    """Load the slots that the array `slots` lists from `first` on.

    It takes as many as there are lanes, divided by the constant `parts_of_a_square`.
    """
    count = tile.lanes.count // parts_of_a_square.literal_value

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile_ir, slots_ir, first_ir, _ = values
        listed = _data(context, builder, slots, slots_ir)
        loaded = [_load(builder, tile_ir, _entry(builder, listed, first_ir, j)) for j in range(count)]
        return cgutils.pack_array(builder, loaded)

    return types.UniTuple(tile.lanes, count)(tile, slots, types.intp, parts_of_a_square), emit


@intrinsic
def store_listed(typing: Any, tile: TileType, slots: Any, first: Any, several: Any) -> Intrinsic:
    """Store `several` in the slots that the array `slots` lists from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        tile_ir, slots_ir, first_ir, several_ir = values
        listed = _data(context, builder, slots, slots_ir)
        places = [_entry(builder, listed, first_ir, j) for j in range(len(several))]
        for place, value in zip(places, cgutils.unpack_tuple(builder, several_ir), strict=True):
            _store(builder, tile_ir, place, value)

    return types.void(tile, slots, types.intp, several), emit


@intrinsic(prefer_literal=True)
def times_each(typing: Any, several: Any, table: Any, first: Any, step: Any, skipped: Any) -> Intrinsic:
    """Multiply all but the first `skipped` of `several` by the entries of `table`, `step` apart from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        several_ir, table_ir, first_ir, step_ir, _ = values
        entries = _data(context, builder, table, table_ir)
        slots = cgutils.unpack_tuple(builder, several_ir)
        for j, entry in enumerate(_spaced_indices(builder, first_ir, step_ir, len(slots) - skipped.literal_value)):
            slot = j + skipped.literal_value
            slots[slot] = product(builder, slots[slot], _entry(builder, entries, entry, 0))
        return cgutils.pack_array(builder, slots)

    return several(several, table, types.intp, types.intp, skipped), emit


@intrinsic
def transposed(typing: Any, square: Any) -> Intrinsic:
    """Exchange the slots and the lanes of a square, which is as many slots as there are lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imag = zip(*(parts(builder, slot) for slot in cgutils.unpack_tuple(builder, values[0])), strict=True)
        both = zip(_transposed(builder, real), _transposed(builder, imag), strict=True)
        return cgutils.pack_array(builder, [joined(builder, *slot) for slot in both])

    return square(square), emit


# NumPy's arrays. `starts` has an entry for each lane, and all places are counted in complex numbers.


@intrinsic
def pointer_to(typing: Any, address: Any, tile: TileType) -> Intrinsic:
    """Return `address` as a pointer to complex numbers in the precision of `tile`."""
    kind = types.CPointer(tile.lanes.element)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address_ir, _ = values
        return builder.inttoptr(address_ir, context.get_value_type(kind))

    return kind(types.intp, tile), emit


@intrinsic
def index_in_memory(typing: Any, numbers: Any) -> Intrinsic:
    """Return the address of the pointer `numbers`, counted in numbers of its type."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.udiv(builder.ptrtoint(values[0], cgutils.intp_t), cgutils.intp_t(numbers.dtype.bitwidth // 8))

    return types.intp(numbers), emit


def _floats(builder: Any, numbers: Any, index: Any, count: int) -> Any:
    """Emit a pointer to `count` real and imaginary parts, as they follow each other."""
    return builder.bitcast(
        builder.gep(numbers, [index]), ir.VectorType(numbers.type.pointee.elements[0], count).as_pointer()
    )


def _lane_places(context: Any, builder: Any, starts: Any, array: Any, offset: Any, count: int) -> list[Any]:
    """Emit each lane's entry of the array of starts, plus `offset`."""
    listed = _data(context, builder, starts, array)
    return [builder.add(_entry(builder, listed, offset.type(0), lane), offset) for lane in range(count)]


def _run(builder: Any, numbers: Any, first: Any, count: int) -> Any:
    """Emit the load of `count` consecutive complex numbers, sorted into their real and their imaginary parts."""
    mixed = builder.load(_floats(builder, numbers, first, 2 * count), align=1)
    return joined(builder, *(shuffled(builder, mixed, mixed, range(part, 2 * count, 2)) for part in (0, 1)))


@intrinsic
def read_run(typing: Any, numbers: Any, first: Any) -> Intrinsic:
    """Read consecutive numbers of a pointer or an array, one into each lane."""
    lanes = LanesType(numbers.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers_ir, first_ir = values
        pointer = _data(context, builder, numbers, numbers_ir) if isinstance(numbers, types.Array) else numbers_ir
        return _run(builder, pointer, first_ir, lanes.count)

    return lanes(numbers, types.intp), emit


@intrinsic
def chirp_run(typing: Any, tile: TileType, times: Any, first: Any, a: Any, b: Any, c: Any) -> Intrinsic:
    """Give ``exp(2 pi i (a t^2 + b t + c))`` in the precision of `tile`, for consecutive doubles t of `times`."""
    doubles = ir.VectorType(ir.DoubleType(), tile.lanes.count)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, times_ir, first_ir, a_ir, b_ir, c_ir = values
        place = builder.gep(_data(context, builder, times, times_ir), [first_ir])
        t = builder.load(builder.bitcast(place, doubles.as_pointer()), align=1)
        a, b, c = (spread(builder, term, doubles) for term in (a_ir, b_ir, c_ir))
        return phasor(builder, built_in(builder, "fmuladd", built_in(builder, "fmuladd", a, t, b), t, c), tile.lanes)

    return tile.lanes(tile, times, types.intp, *[types.float64] * 3), emit


@intrinsic
def times_runs(typing: Any, several: Any, table: Any, first: Any) -> Intrinsic:
    """Multiply each of `several` by its own run of `table`. The runs follow each other from `first` on."""
    count = several.dtype.count

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        several_ir, table_ir, first_ir = values
        entries = _data(context, builder, table, table_ir)
        slots = cgutils.unpack_tuple(builder, several_ir)
        for j, start in enumerate(_spaced_indices(builder, first_ir, first_ir.type(count), len(slots))):
            slots[j] = product(builder, slots[j], _run(builder, entries, start, count))
        return cgutils.pack_array(builder, slots)

    return several(several, table, types.intp), emit


@intrinsic
def prefetch(typing: Any, numbers: Any, index: Any) -> Intrinsic:
    """Ask for one number to be brought into the second cache. This never faults, so it may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        numbers_ir, index_ir = values
        place = builder.bitcast(builder.gep(numbers_ir, [index_ir]), cgutils.voidptr_t)
        for_reading, second_cache, as_data = map(ir.IntType(32), (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[as_data.type] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, for_reading, second_cache, as_data])

    return types.void(numbers, types.intp), emit


@intrinsic
def write_run(typing: Any, numbers: Any, first: Any, value: LanesType) -> Intrinsic:
    """Write the lanes of `value` to consecutive numbers, from `first` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        numbers_ir, first_ir, value_ir = values
        in_turn = (lane + part * value.count for lane in range(value.count) for part in (0, 1))
        mixed = shuffled(builder, *parts(builder, value_ir), in_turn)
        builder.store(mixed, _floats(builder, numbers_ir, first_ir, 2 * value.count), align=1)

    return types.void(numbers, types.intp, value), emit


@intrinsic
def write_powers(typing: Any, array: Any, first: Any, value: LanesType) -> Intrinsic:
    """Write the squared magnitudes of all lanes to consecutive entries of a real array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array_ir, first_ir, value_ir = values
        real, imag = parts(builder, value_ir)
        powers = builder.fadd(builder.fmul(real, real), builder.fmul(imag, imag))
        place = builder.gep(_data(context, builder, array, array_ir), [first_ir])
        builder.store(powers, builder.bitcast(place, value.vector.as_pointer()), align=1)

    return types.void(array, types.intp, value), emit


@intrinsic
def read_rows(typing: Any, numbers: Any, starts: Any, offset: Any) -> Intrinsic:
    """Read a vector's worth of consecutive numbers for each lane. That makes half as many slots as there are lanes."""
    lanes = LanesType(numbers.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers_ir, starts_ir, offset_ir = values
        pointer = _data(context, builder, numbers, numbers_ir) if isinstance(numbers, types.Array) else numbers_ir
        places = _lane_places(context, builder, starts, starts_ir, offset_ir, lanes.count)
        rows = [builder.load(_floats(builder, pointer, at, lanes.count), align=1) for at in places]
        columns = _transposed(builder, rows)
        return cgutils.pack_array(builder, [joined(builder, *columns[j : j + 2]) for j in range(0, lanes.count, 2)])

    return types.UniTuple(lanes, lanes.count // 2)(numbers, starts, types.intp), emit


@intrinsic
def write_rows(typing: Any, numbers: Any, starts: Any, offset: Any, several: Any) -> Intrinsic:
    """Write each lane of `several` to consecutive numbers. This is the inverse of `read_rows`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        numbers_ir, starts_ir, offset_ir, several_ir = values
        columns = [part for slot in cgutils.unpack_tuple(builder, several_ir) for part in parts(builder, slot)]
        places = _lane_places(context, builder, starts, starts_ir, offset_ir, len(columns))
        for row, at in zip(_transposed(builder, columns), places, strict=True):
            builder.store(row, _floats(builder, numbers_ir, at, len(columns)), align=1)

    return types.void(numbers, starts, types.intp, several), emit


@intrinsic
def with_lane(typing: Any, value: LanesType, lane: Any, number: Any) -> Intrinsic:
    """Return `value` with the complex `number` in one of its lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value_ir, lane_ir, number_ir = values
        both = zip(parts(builder, value_ir), parts(builder, number_ir), strict=True)
        return joined(builder, *(builder.insert_element(vector, part, lane_ir) for vector, part in both))

    return value(value, types.intp, value.element), emit


@intrinsic
def lane_of(typing: Any, value: LanesType, lane: Any) -> Intrinsic:
    """Return the complex number in one lane of `value`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value_ir, lane_ir = values
        return joined(builder, *(builder.extract_element(vector, lane_ir) for vector in parts(builder, value_ir)))

    return value.element(value, types.intp), emit


@intrinsic
def count_lanes(typing: Any, tile: TileType) -> Intrinsic:
    """Return the number of lanes as a constant, so that a loop over them is unrolled."""
    return types.intp(tile), lambda *_: cgutils.intp_t(tile.lanes.count)
