"""Functions of one float that give ±inf where `math` would raise, both in Python and compiled."""

import math

from fastaoi.jit.helpers import helper

_LARGEST_EXPONENT = 709.0


@helper(inline=True)
def exp(x: float) -> float:
    return math.inf if x > _LARGEST_EXPONENT else math.exp(x)


@helper(inline=True)
def log(x: float) -> float:
    return -math.inf if x <= 0 else math.log(x)
