"""Random choices of the simulations."""

import math
import random


def between(low: float, high: float) -> float:
    """Uniform on a logarithmic scale."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return random.random() < probability
