"""Pair a table's rows with a user's marks, one to one, by their overlap in time."""

from collections import deque

import numpy as np

from frft_dask.common.dtypes import Array


def _candidates(rows: Array, marks: Array, min_overlap: float) -> list[list[int]]:
    """Return for each row the indices of the marks that it may be paired with, the largest overlap first."""
    by_start = np.argsort(marks[:, 0], kind="stable")
    starts = marks[by_start, 0]
    latest_ends = np.maximum.accumulate(marks[by_start, 1])
    candidates = []
    for start, end in rows:
        near = by_start[np.searchsorted(latest_ends, start) : np.searchsorted(starts, end, "right")]
        overlap = np.minimum(marks[near, 1], end) - np.maximum(marks[near, 0], start)
        union = np.maximum(marks[near, 1], end) - np.minimum(marks[near, 0], start)
        # A mark may be a point in time.
        touches = (overlap > 0) | ((overlap == 0) & ((marks[near, 0] == marks[near, 1]) | (start == end)))
        fitting = np.flatnonzero(touches & (overlap >= min_overlap * union))
        candidates.append(near[fitting[np.argsort(-overlap[fitting], kind="stable")]].tolist())
    return candidates


def match_rows(rows: Array, marks: Array, min_overlap: float = 0) -> Array:
    """Return for each row the index of its mark, or -1. Each row and each mark is a start and an end.

    `min_overlap` is the least intersection over union. The rows are matched in order, by augmenting paths: a later
    row may move an earlier one to another mark, but never leaves it without one. So for every k, the first k rows
    have as many marks as those rows can have.
    """
    candidates = _candidates(np.reshape(rows, (-1, 2)), np.reshape(marks, (-1, 2)), min_overlap)
    mark_of = np.full(len(candidates), -1)
    row_of: dict[int, int] = {}
    for new_row in range(len(candidates)):
        # Search breadth first for a free mark, through the rows that hold the marks on the way.
        reached_from: dict[int, int] = {}
        waiting = deque([new_row])
        free_mark = None
        while waiting and free_mark is None:
            row = waiting.popleft()
            for mark in candidates[row]:
                if mark in reached_from:
                    continue
                reached_from[mark] = row
                if mark not in row_of:
                    free_mark = mark
                    break
                waiting.append(row_of[mark])
        # Walk back along that path. Each row takes the free mark, and so frees its own for the row before it.
        while free_mark is not None:
            row = reached_from[free_mark]
            released_mark = int(mark_of[row])
            mark_of[row] = free_mark
            row_of[free_mark] = row
            free_mark = None if row == new_row else released_mark
    return mark_of
