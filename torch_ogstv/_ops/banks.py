"""The networks' banks of filters, and their mixing of channels.

The operators serve plain inference. Everywhere else PyTorch's own functions are the better: for
their gradients, their lower precisions and their compilers, and for a GPU's convolutions.
"""

from torch import Tensor

from .._kernels import portable
from .._kernels.portable.bank import correlate_all
from . import modes
from .operator import operator


def _result(x: Tensor, weights: Tensor, *_: object) -> Tensor:
    return x.new_empty(*weights.shape[:2], *x.shape[2:])


correlate = operator(portable.correlate, _result)
mix = operator(portable.mix, _result)


def filter_bank(x: Tensor, filters: Tensor, replicate: bool = False) -> Tensor:
    """`correlate`, with the same ``filters (O, I, 3, 3)`` for every sample."""
    if not (x.is_cpu and modes.plain_inference(x, filters)):
        return correlate_all(x, filters, replicate)
    return correlate(x, _for_each_sample(filters, x), replicate)


def mix_channels(
    x: Tensor,
    weights: Tensor,
    bias: Tensor | None = None,
    onto: Tensor | None = None,
    floor: float | None = None,
    top: float | None = None,
) -> Tensor:
    """`mix`, with the same ``weights (O, I)`` and ``bias (O,)`` for every sample."""
    function = mix if modes.plain_inference(x, weights, bias, onto) else portable.mix
    biases = None if bias is None else _for_each_sample(bias, x)
    return function(x, _for_each_sample(weights, x), biases, onto, floor, top)


def _for_each_sample(parameter: Tensor, x: Tensor) -> Tensor:
    return parameter.to(x.dtype).expand(x.shape[0], *parameter.shape)
