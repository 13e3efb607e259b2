"""Truncated Taylor series: lists of coefficients, from the constant one up. Those may be numbers, arrays or formulas.

The recurrences are in Knuth, The Art of Computer Programming, volume 2, section 4.7.
"""

import math
import operator
from functools import reduce
from typing import Any

Series = list[Any]


def times(left: Series, right: Series) -> Series:
    """As long as `right`. A shorter `left` goes on with zeros."""
    return [
        reduce(operator.add, (term * right[k - j] for j, term in enumerate(left[: k + 1]))) for k in range(len(right))
    ]


def plus(left: Series, right: Series) -> Series:
    return [one + other for one, other in zip(left, right, strict=True)]


def exp(exponent: Series, constant: Any) -> Series:
    """`constant` is ``exp(exponent[0])``, which the caller can make more exactly."""
    found = [constant]
    for k in range(1, len(exponent)):
        found.append(sum(j / k * exponent[j] * found[k - j] for j in range(1, k + 1)))
    return found


def power(base: Series, exponent: float) -> Series:
    found = [base[0] ** exponent]
    for k in range(1, len(base)):
        found.append(sum((exponent * j - k + j) * base[j] * found[k - j] for j in range(1, k + 1)) / (k * base[0]))
    return found


def sine_and_cosine(angle: float, slope: float, count: int) -> tuple[Series, Series]:
    """Of ``angle + slope * step``, in powers of the step."""
    cycle = (math.sin(angle), math.cos(angle), -math.sin(angle), -math.cos(angle))
    sine, cosine = ([cycle[(k + lead) % 4] * slope**k / math.factorial(k) for k in range(count)] for lead in (0, 1))
    return sine, cosine
