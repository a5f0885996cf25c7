"""Launching the steps of dual projection, on small planes or as a wavefront."""

import math

import numpy as np
from torch import Tensor

from ..._terms.fields import empty
from ..._terms.limits import norm_floor
from ..._terms.operands import Dual, Steps
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from ..geometry import Geometry
from ..portable.fista import momentum, step_size
from . import wavefront
from .launch import flat, launch, threads_for
from .planes import calls as planes

_CACHE = 1 << 19  # bytes, for each core
_FEWEST_STEPS = 8  # in one pass. Slabs that are too large for so many go by a further cache.
_STEPS_WORTH_A_PASS = 8  # They are in cache.
_FEWEST_ROWS = 16  # in a band


def ascend(
    y: Tensor, dual: Dual, anchor: Tensor | None, penalty: Penalty, steps: Steps, out: Dual
) -> Dual:
    """Fill ``out``, which may be ``dual``."""
    batch, channels, depth, height, width = y.shape
    axes = count_axes(dual.p, y)
    small = axes == 2 and height * width <= planes.MOST_PIXELS
    slabs = depth if axes == 3 else height
    threads = threads_for(steps.length * y.numel() // _STEPS_WORTH_A_PASS)
    bands = min(math.ceil(threads / batch), math.ceil(depth * height / _FEWEST_ROWS), slabs)
    slab_bytes = (2 + 2 * axes) * y[0].nbytes // slabs
    longest = max(_CACHE // slab_bytes, _FEWEST_STEPS)
    if not small:
        longest = min(longest, (slabs // bands + 1) // 2)

    front = wavefront.Front(
        wavefront.Form(axes, channels, penalty.weight_map is not None, anchor is not None),
        depth=depth,
        height=height,
        width=width,
        bands=bands,
        isotropic=penalty.coupled > channels,
        circular=penalty.windows.circular,
        step_size=step_size(axes),
        tiny=norm_floor(y.dtype),
    )
    x = None if small else empty(y)
    fields = (y, *dual, *out, x, penalty.strength, penalty.weight_map, anchor, None)
    arrays = wavefront.Arrays._make(flat(field, y) for field in fields)
    momenta = np.array([momentum(step) for step in steps.numbers()])
    in_a_pass = math.ceil(steps.length / math.ceil(steps.length / longest))
    for first in range(0, steps.length, in_a_pass):
        part = momenta[first : first + in_a_pass]
        arrays = arrays._replace(momenta=part)
        if small:
            planes.ascend(Geometry.of(dual.p, penalty, axes), arrays, batch, front.tiny)
        else:
            for wedges, length in ((False, slabs), (True, 2 * bands * len(part))):
                work = len(part) * length * (y.numel() // slabs) // _STEPS_WORTH_A_PASS
                launch(wavefront.ascend, batch * bands, work, front, arrays, wedges)
        arrays = arrays._replace(p=arrays.p_out, q=arrays.q_out)
    return out
