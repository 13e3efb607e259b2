"""Compute with truncated Taylor series, which are lists of coefficients from the constant one up.

The coefficients may be numbers, arrays or formulas.

The recurrences are in Knuth, The Art of Computer Programming, volume 2, section 4.7.
"""

import math
import operator
from functools import reduce
from typing import Any

Series = list[Any]


def times(left: Series, right: Series) -> Series:
    """Return the product of two series, as long as `right`. A shorter `left` counts as padded with zeros."""
    return [
        reduce(operator.add, (term * right[k - j] for j, term in enumerate(left[: k + 1]))) for k in range(len(right))
    ]


def plus(left: Series, right: Series) -> Series:
    """Return the sum of two series of the same length."""
    return [one + other for one, other in zip(left, right, strict=True)]


def exp(exponent: Series, constant: Any) -> Series:
    """Return the exponential of a series.

    `constant` is ``exp(exponent[0])``, which the caller can make more exactly.
    """
    terms = [constant]
    for k in range(1, len(exponent)):
        terms.append(sum(j / k * exponent[j] * terms[k - j] for j in range(1, k + 1)))
    return terms


def power(base: Series, exponent: float) -> Series:
    """Return a series to a real power. Its constant term must not be 0."""
    terms = [base[0] ** exponent]
    for k in range(1, len(base)):
        terms.append(sum((exponent * j - k + j) * base[j] * terms[k - j] for j in range(1, k + 1)) / (k * base[0]))
    return terms


def sine_and_cosine(angle: float, slope: float, count: int) -> tuple[Series, Series]:
    """Return the sine and the cosine of ``angle + slope * step``, as `count` terms in powers of the step."""
    cycle = (math.sin(angle), math.cos(angle), -math.sin(angle), -math.cos(angle))
    sine = [cycle[k % 4] * slope**k / math.factorial(k) for k in range(count)]
    cosine = [cycle[(k + 1) % 4] * slope**k / math.factorial(k) for k in range(count)]
    return sine, cosine
