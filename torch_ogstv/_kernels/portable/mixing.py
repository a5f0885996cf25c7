"""Mixing an image's channels at each pixel, as the networks do to predict ``lam``."""

import torch
from torch import Tensor


def mix(
    x: Tensor,
    weights: Tensor,
    bias: Tensor | None,
    onto: Tensor | None,
    floor: float | None,
    top: float | None,
) -> Tensor:
    """``weights (B, O, I)`` times ``x (B, I, H, W)``, plus ``bias (B, O)`` and the image ``onto``.

    With a ``floor``, it is ``log(floor + x²)`` that is mixed. With a ``top``, the result goes
    through a sigmoid that rises to there.
    """
    if floor is not None:
        x = torch.addcmul(x.new_full((), floor), x, x).log_()
    if bias is None:
        product = torch.bmm(weights, x.flatten(2))
    else:
        product = torch.baddbmm(bias[:, :, None], weights, x.flatten(2))
    mixed = product.unflatten(2, x.shape[2:])
    if onto is not None:
        mixed = mixed + onto
    return mixed if top is None else top * mixed.sigmoid()
