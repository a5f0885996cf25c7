"""Trading time for the memory of a backward pass."""

from collections.abc import Callable
from typing import Any

from torch.utils.checkpoint import checkpoint

from .._ops import tracing, tracked, transforming
from .._terms.bundles import tensors


def saving_little(function: Callable[..., Any], *operands: Any) -> Any:
    """``function(*operands)``, which a backward pass computes again wherever PyTorch can."""
    if not tracked(tensors(operands)) or transforming() or tracing():
        return function(*operands)
    return checkpoint(function, *operands, use_reentrant=False, preserve_rng_state=False)
