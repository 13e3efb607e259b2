"""Pairs rows with marks, one to one, by their overlap in time."""

from collections import deque

import numpy as np

from frft_dask.common.dtypes import Array


def _candidates(rows: Array, marks: Array, min_overlap: float) -> list[list[int]]:
    """Return for each row the marks that it may stand for, the best first."""
    by_start = np.argsort(marks[:, 0], kind="stable")
    starts, latest_ends = marks[by_start, 0], np.maximum.accumulate(marks[by_start, 1])
    candidates = []
    for start, end in rows:
        near = by_start[np.searchsorted(latest_ends, start) : np.searchsorted(starts, end, "right")]
        shared = np.minimum(marks[near, 1], end) - np.maximum(marks[near, 0], start)
        union = np.maximum(marks[near, 1], end) - np.minimum(marks[near, 0], start)
        # A mark may be a point in time.
        touches = (shared > 0) | ((shared == 0) & ((marks[near, 0] == marks[near, 1]) | (start == end)))
        fitting = np.flatnonzero(touches & (shared >= min_overlap * union))
        candidates.append(near[fitting[np.argsort(-shared[fitting], kind="stable")]].tolist())
    return candidates


def matched(rows: Array, marks: Array, min_overlap: float = 0) -> Array:
    """Return for each row the number of its mark, or -1. Each row and each mark is a start with an end.

    `min_overlap` is the least intersection over union. Rows take their turns in sequence, and a later one may move an
    earlier one to another mark, but never unseats it. So the first k rows have as many marks as any k such rows can.
    """
    candidates = _candidates(np.reshape(rows, (-1, 2)), np.reshape(marks, (-1, 2)), min_overlap)
    mark_of, row_of = np.full(len(candidates), -1), dict[int, int]()
    for new in range(len(candidates)):
        reached_from, waiting, free = dict[int, int](), deque([new]), None
        while waiting and free is None:
            row = waiting.popleft()
            for mark in (mark for mark in candidates[row] if mark not in reached_from):
                reached_from[mark] = row
                if mark not in row_of:
                    free = mark
                    break
                waiting.append(row_of[mark])
        while free is not None:
            row = reached_from[free]
            left, mark_of[row], row_of[free] = int(mark_of[row]), free, row
            free = None if row == new else left
    return mark_of
