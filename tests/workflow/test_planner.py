"""Test the planner's properties, on shapes alone."""

from math import prod

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from frft_dask.common.boxes import Grid, mean_chunk_reads, split
from frft_dask.common.errors import TooLargeError
from frft_dask.workflow.planning import staging, units


def shapes(rank, most):
    return st.tuples(*[st.integers(1, most)] * rank)


@st.composite
def problems(draw):
    rank, samples = draw(st.integers(0, 3)), draw(st.sampled_from([1, 100, 1024, 1 << 20]))
    batch, chunk, grain = (draw(shapes(rank, most)) for most in (draw(st.sampled_from([9, 10**5])), 3000, 7))
    stored, cost = draw(st.sampled_from([0, 8])) * samples, draw(st.sampled_from([1, 100, 10**4]))

    def memory(slab, unit):
        return 1000 + 40 * samples * prod(slab) + 72 * prod(unit)

    return units.LayoutProblem(batch, chunk, grain, samples, cost, stored, memory)


budgets = st.integers(10, 34).map(lambda power: 1 << power)


@settings(max_examples=400)
@given(problems(), budgets, budgets)
def test_boxes_nest_and_fit_or_the_refusal_says_what_would(problem, first, second):
    def suggested(error):
        return int(str(error).partition("--memory ")[2].partition("MiB")[0]) << 20

    try:
        layout = units.lay_out(problem, first)
    except TooLargeError as error:
        assert suggested(error) > first
        layout = units.lay_out(problem, first := suggested(error))
    assert problem.memory(layout.unit, layout.unit) <= first
    try:
        slab = units.fit_slab(problem, layout, second)
    except TooLargeError as error:
        slab = units.fit_slab(problem, layout, second := suggested(error))
    assert problem.memory(slab, layout.unit) <= second
    for size, unit, part, cell, grain in zip(problem.batch, layout.unit, slab, layout.cell, problem.grain, strict=True):
        assert 1 <= cell <= part <= unit <= size
        assert unit % cell == 0 or unit == size
        assert part % cell == 0 or part == unit
        assert cell % grain == 0 or cell == size


@given(st.integers(0, 3).flatmap(lambda rank: st.tuples(shapes(rank, 9), shapes(rank, 11), shapes(rank, 4))))
def test_units_and_slabs_cover_each_item_once(sizes):
    shape, unit, slab = sizes
    counts, grid = np.zeros(shape, int), Grid(shape, unit)
    for number in range(len(grid)):
        for box in split(grid.box(number), slab):
            counts[box] += 1
    assert (counts == 1).all()


@given(st.integers(2000, 20_000), st.integers(1, 60), st.integers(1, 60), st.integers(0, 40))
def test_rereads_against_counting(size, chunk, step, overlap):
    touched = sum(len({j // chunk for j in range(at, min(size, at + step + overlap))}) for at in range(0, size, step))
    assert mean_chunk_reads(size, chunk, step, step + overlap) == pytest.approx(touched / -(-size // chunk), rel=0.06)


@given(st.integers(1, 3).flatmap(lambda rank: st.tuples(*[shapes(rank, 500)] * 3)), st.integers(1, 10**7))
def test_a_staging_block_fits_and_owns_its_chunks(sizes, samples):
    shape, chunk, piece = sizes
    piece = tuple(map(min, piece, shape))
    if found := staging.plan_copy(shape, chunk, piece, samples):
        assert prod(found.block) <= samples
        for size, block, stored, original in zip(shape, found.block, found.chunk, chunk, strict=True):
            assert block % stored == 0 or block == size
            assert block >= min(original, size)
