"""`portable.diffuse`, by one sweep down each row and one back."""

import numpy as np
from torch import Tensor

from ..._terms.fields import empty
from .jit import kernel
from .launch import Array, array, launch


def diffuse(weights: Tensor, edge_weights: Tensor, rhs: Tensor) -> Tensor:
    x = empty(rhs)
    launch(_sweep, len(x), 8 * x.numel(), array(weights), array(edge_weights), array(rhs), array(x))
    return x


@kernel
def _sweep(
    first: int, last: int, weights: Array, edge_weights: Array, rhs: Array, x: Array
) -> None:
    """Each sample hands a share of its weight and of its force to the next, in float64."""
    n = x.shape[1]
    shares = np.empty(n)
    offsets = np.empty(n)
    for row in range(first, last):
        weight = 0.0
        force = 0.0
        for i in range(n - 1):
            weight += weights[row, i]
            force += rhs[row, i]
            inverse = 1 / (weight + edge_weights[row, i])
            shares[i] = edge_weights[row, i] * inverse
            offsets[i] = force * inverse
            weight *= shares[i]
            force *= shares[i]
        level = (force + rhs[row, n - 1]) / (weight + weights[row, n - 1])
        x[row, n - 1] = level
        for i in range(n - 2, -1, -1):
            level = offsets[i] + shares[i] * level
            x[row, i] = level
