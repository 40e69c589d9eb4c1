"""The Routh-Hurwitz conditions in exact arithmetic: an independent check on the eigenvalues."""

import sys
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

import numpy as np

LARGEST = 12


@dataclass(frozen=True)
class RouthHurwitz:
    """For `x^n + a1 x^(n-1) + ... + an`: the coefficients a1 to an, and the Hurwitz determinants.

    The equilibrium is stable exactly when every determinant is positive. They stop at one that is zero.
    """

    coefficients: list[float]
    determinants: list[float]
    satisfied: bool

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def routh_hurwitz(jacobian: np.ndarray, neutral: int = 0) -> RouthHurwitz | None:
    """The conditions with `neutral` zero roots divided out. None for a matrix of over `LARGEST` rows."""
    if len(jacobian) > LARGEST or not np.all(np.isfinite(jacobian)):
        return None
    coefficients = _characteristic(jacobian)[: len(jacobian) + 1 - neutral]
    upper, lower = coefficients[0::2], coefficients[1::2]
    determinants = [Fraction(1)]
    while lower and determinants[-1]:
        determinants.append(determinants[-1] * lower[0])
        if lower[0]:
            pairs = zip(upper[1:], [*lower[1:], Fraction(0)], strict=False)
            upper, lower = lower, [above - upper[0] * below / lower[0] for above, below in pairs]
    return RouthHurwitz(
        [_rounded(value) for value in coefficients[1:]],
        [_rounded(value) for value in determinants[1:]],
        all(value > 0 for value in determinants),
    )


def _characteristic(matrix: np.ndarray) -> list[Fraction]:
    """By the Faddeev-LeVerrier recurrence, on the matrix scaled to whole numbers."""
    exact = [[Fraction(value) for value in row] for row in matrix.tolist()]
    scale = max(value.denominator for row in exact for value in row)
    whole = np.array([[int(value * scale) for value in row] for row in exact], dtype=object)
    identity = np.eye(len(whole), dtype=int).astype(object)
    coefficients, product = [1], 0 * identity
    for order in range(1, len(whole) + 1):
        product = whole @ (product + coefficients[-1] * identity)
        coefficients.append(-np.trace(product) // order)
    return [Fraction(value, scale**order) for order, value in enumerate(coefficients)]


def _rounded(value: Fraction) -> float:
    """The nearest float that keeps the sign."""
    size = min(max(abs(value), Fraction(sys.float_info.min)), Fraction(sys.float_info.max))
    return float(size) * ((value > 0) - (value < 0))
