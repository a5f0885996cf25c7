"""`portable.rescale_backward`, in one pass over flat fields."""

import math
from typing import NamedTuple

from torch import Tensor

from ..._terms.fields import empty
from ..._terms.operands import Split
from .jit import kernel
from .launch import Array, flat, launch
from .registers import WIDTH, full, load
from .vectors import store, total

_CHUNK = 1 << 13  # values in a task


class _Arrays(NamedTuple):
    grad: Array
    target: Array
    v: Array
    factor: Array
    d_target: Array
    d_v: Array
    sums: Array  # for each task


def rescale_backward(grad: Tensor, split: Split, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    size = math.prod(grad.shape[1:])
    chunks = math.ceil(size / _CHUNK)
    d_target, d_v, sums = empty(grad), empty(grad), grad.new_empty(len(grad), chunks)
    arrays = _Arrays._make(flat(x, grad) for x in (grad, *split, factor, d_target, d_v, sums))
    launch(_pull_back, sums.numel(), grad.numel(), arrays, size, chunks)
    return d_target, d_v, sums.sum(1)


@kernel
def _pull_back(first: int, last: int, arrays: _Arrays, size: int, chunks: int) -> None:
    for task in range(first, last):
        sample, chunk = divmod(task, chunks)
        factor = full(arrays.factor[sample], arrays.grad)
        products = full(0, arrays.grad)
        for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, size), WIDTH):
            at, n = sample * size + i, size - i
            grad = load(arrays.grad, at, n)
            products += grad * (load(arrays.target, at, n) - load(arrays.v, at, n))
            store(arrays.d_target, at, n, factor * grad)
            store(arrays.d_v, at, n, grad - factor * grad)
        arrays.sums[task] = total(products)
