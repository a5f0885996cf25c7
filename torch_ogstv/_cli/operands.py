"""A mask or a blur kernel, from an image file."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .picture import Refusal
from .readers import read


def read_grey(path: Path) -> Tensor:
    try:
        frame, *others = read(path).frames
    except Refusal as error:
        raise Refusal(f"{path}: {error}") from error
    grey = torch.from_numpy(frame.pixels[..., : frame.colours].mean(-1, dtype=np.float64))
    if others or not grey.isfinite().all():
        raise Refusal(f"{path}: a mask or a blur kernel must be one image of finite values")
    return frame.white - grey if frame.model == "negative" and frame.white > 1 else grey
