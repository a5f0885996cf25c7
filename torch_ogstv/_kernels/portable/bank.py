"""A bank of 3×3 filters, as the networks apply between their shrinkages."""

from torch import Tensor
from torch.nn.functional import conv2d, pad


def correlate(x: Tensor, filters: Tensor, replicate: bool) -> Tensor:
    """Of images ``(B, I, H, W)`` with ``filters (B, O, I, 3, 3)``, at the same size.

    Beyond its edges an image is zero, or is replicated.
    """
    batch = x.shape[0]
    stacked = correlate_all(x.flatten(0, 1)[None], filters.flatten(0, 1), replicate, groups=batch)
    return stacked[0].unflatten(0, (batch, -1)).contiguous()


def correlate_all(x: Tensor, filters: Tensor, replicate: bool, groups: int = 1) -> Tensor:
    """`correlate`, with the same ``filters (O, I, 3, 3)`` for every sample."""
    if replicate:
        return conv2d(pad(x, (1, 1, 1, 1), mode="replicate"), filters, groups=groups)
    return conv2d(x, filters, padding=1, groups=groups)
