"""How far the last steps of a run moved its image."""

import math

from ..jit import routine
from ..registers import WIDTH, full, get
from ..rows import Rows
from ..vectors import head, total
from .padded import PaddedPlane


@routine
def distance(x: Rows, earlier: Rows, padded: PaddedPlane) -> float:
    """The RMS of the difference of two images."""
    squares = full(0, x)
    for channel in range(padded.channels):
        for row in range(padded.height):
            for i in range(0, padded.width, WIDTH):
                at = row * padded.pitch + i
                move = head(get(x[channel], at) - get(earlier[channel], at), 0, padded.width - i)
                squares += move * move
    return math.sqrt(total(squares) / (padded.channels * padded.height * padded.width))
