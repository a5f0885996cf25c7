"""How far the last steps of a run moved its image."""

import math

from ..jit import routine
from ..registers import WIDTH, full, get
from ..rows import Rows
from ..vectors import head, total
from .sheet import Sheet


@routine
def distance(x: Rows, earlier: Rows, sheet: Sheet) -> float:
    """The RMS of the difference of two images."""
    squares = full(0, x)
    for channel in range(sheet.channels):
        for row in range(sheet.height):
            for i in range(0, sheet.width, WIDTH):
                at = row * sheet.pitch + i
                move = head(get(x[channel], at) - get(earlier[channel], at), 0, sheet.width - i)
                squares += move * move
    return math.sqrt(total(squares) / (sheet.channels * sheet.height * sheet.width))
