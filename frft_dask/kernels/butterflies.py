"""Compute the DFTs of 2 to 6, 8 and 16 slots."""

import math
from typing import Any

from numba.extending import overload

from frft_dask.kernels.lanes import INLINED, Lanes, inlined, times_minus_i
from frft_dask.kernels.memory import Several

_ROOT_HALF = math.sqrt(0.5)
_COS_SIXTEENTH, _SIN_SIXTEENTH = math.cos(math.pi / 8), math.sin(math.pi / 8)
_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


def _dft_of_two(x: Several) -> Several:
    return x[0] + x[1], x[0] - x[1]


def _dft_of_three(x: Several) -> Several:
    """Return the DFT of three slots, by the symmetry that `_dft_of_five` describes."""
    total, turned = x[1] + x[2], times_minus_i(x[1] - x[2]) * _SIN_THIRD
    middle = x[0] - total * 0.5
    return x[0] + total, middle + turned, middle - turned


def _dft_of_four(x: Several) -> Several:
    even_sum, even_difference = x[0] + x[2], x[0] - x[2]
    odd_sum, odd_difference = x[1] + x[3], times_minus_i(x[1] - x[3])
    return even_sum + odd_sum, even_difference + odd_difference, even_sum - odd_sum, even_difference - odd_difference


def _dft_of_five(x: Several) -> Several:
    """Return the DFT of five slots.

    Samples j and -j share a cosine, and have opposite sines. So do the results k and -k.
    """
    near_sum, near_difference = x[1] + x[4], times_minus_i(x[1] - x[4])
    far_sum, far_difference = x[2] + x[3], times_minus_i(x[2] - x[3])
    cosines_1 = x[0] + near_sum * _COS_FIFTH + far_sum * _COS_TWO_FIFTHS
    cosines_2 = x[0] + near_sum * _COS_TWO_FIFTHS + far_sum * _COS_FIFTH
    sines_1 = near_difference * _SIN_FIFTH + far_difference * _SIN_TWO_FIFTHS
    sines_2 = near_difference * _SIN_TWO_FIFTHS - far_difference * _SIN_FIFTH
    return x[0] + near_sum + far_sum, cosines_1 + sines_1, cosines_2 + sines_2, cosines_2 - sines_2, cosines_1 - sines_1


def _dft_of_six(x: Several) -> Several:
    """Return the DFT of six slots.

    Two and three share no factor, so in Good's order of the slots no twiddles come between them.
    """
    sums = butterfly((x[0] + x[3], x[2] + x[5], x[4] + x[1]))
    differences = butterfly((x[0] - x[3], x[2] - x[5], x[4] - x[1]))
    return sums[0], differences[1], sums[2], differences[0], sums[1], differences[2]


def _dft_of_eight(x: Several) -> Several:
    """Return the DFT of eight slots, as two of four and one step of radix 2, without a trip through memory."""
    even, odd = butterfly((x[0], x[2], x[4], x[6])), butterfly((x[1], x[3], x[5], x[7]))
    first, second = (odd[1] + times_minus_i(odd[1])) * _ROOT_HALF, times_minus_i(odd[2])
    third = (times_minus_i(odd[3]) - odd[3]) * _ROOT_HALF
    sums = even[0] + odd[0], even[1] + first, even[2] + second, even[3] + third
    return (*sums, even[0] - odd[0], even[1] - first, even[2] - second, even[3] - third)


@inlined
def _turned_back(value: Lanes, cosine: float, sine: float) -> Lanes:
    """Return `value` times ``cosine - i sine``."""
    return value * cosine + times_minus_i(value) * sine


def _dft_of_sixteen(x: Several) -> Several:
    """Return the DFT of sixteen slots, as two rounds of four DFTs of four.

    The first round takes every fourth slot, and result k of its DFT j is turned back by j k sixteenths.
    """
    a, b = butterfly((x[0], x[4], x[8], x[12])), butterfly((x[1], x[5], x[9], x[13]))
    c, d = butterfly((x[2], x[6], x[10], x[14])), butterfly((x[3], x[7], x[11], x[15]))
    cos, sin, half = _COS_SIXTEENTH, _SIN_SIXTEENTH, _ROOT_HALF
    p = butterfly((a[0], b[0], c[0], d[0]))
    q = butterfly((a[1], _turned_back(b[1], cos, sin), _turned_back(c[1], half, half), _turned_back(d[1], sin, cos)))
    r = butterfly((a[2], _turned_back(b[2], half, half), times_minus_i(c[2]), _turned_back(d[2], -half, half)))
    s = butterfly((a[3], _turned_back(b[3], sin, cos), _turned_back(c[3], -half, half), _turned_back(d[3], -cos, -sin)))
    return p[0], q[0], r[0], s[0], p[1], q[1], r[1], s[1], p[2], q[2], r[2], s[2], p[3], q[3], r[3], s[3]


def butterfly(x: Several) -> Several:
    """Return the DFT of a tuple of slots. Only compiled code can call this."""
    raise TypeError("butterfly can be called only from compiled code.")


@overload(butterfly, jit_options=INLINED)
def _by_length(x: Several) -> Any:
    return {
        2: _dft_of_two,
        3: _dft_of_three,
        4: _dft_of_four,
        5: _dft_of_five,
        6: _dft_of_six,
        8: _dft_of_eight,
        16: _dft_of_sixteen,
    }[len(x)]
