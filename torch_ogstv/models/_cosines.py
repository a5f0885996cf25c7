"""The filters that the networks start from."""

import math

import torch
from torch import Tensor

SIDE = 6  # of a filter, which is applied at every second pixel


def cosine_patches(like: Tensor) -> Tensor:
    """The orthonormal 2-D DCT, a patch to a row."""
    index = torch.arange(SIDE, dtype=like.dtype, device=like.device)
    cosines = torch.cos(math.pi * index[:, None] * (index + 0.5) / SIDE)
    cosines = cosines / cosines.norm(dim=1, keepdim=True)
    return torch.kron(cosines, cosines)
