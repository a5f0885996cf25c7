"""The networks' banks of filters."""

import torch
from torch import Tensor

from .._kernels import portable
from .._kernels.portable.bank import correlate_all
from . import modes
from .operator import operator


def _correlate_result(x: Tensor, filters: Tensor, replicate: bool) -> Tensor:
    return x.new_empty(*filters.shape[:2], *x.shape[2:])


correlate = operator(portable.correlate, _correlate_result)


def filter_bank(x: Tensor, filters: Tensor, replicate: bool = False) -> Tensor:
    """`correlate`, with the same ``filters (O, I, 3, 3)`` for every sample.

    The operator serves plain inference on a CPU. Everywhere else PyTorch's own convolution is the
    better: for its gradients, its lower precisions and its compilers, and on a GPU.
    """
    plain = modes.readable(x) and not (modes.transforming() or torch.is_autocast_enabled("cpu"))
    if not plain or modes.differentiated(x) or modes.differentiated(filters):
        return correlate_all(x, filters, replicate)
    return correlate(x, filters.expand(len(x), *filters.shape), replicate)
