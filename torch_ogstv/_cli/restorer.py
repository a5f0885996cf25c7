"""From a picture's frames to tensors, and back."""

import argparse
import warnings

import numpy as np
import torch

from .._terms.fields import has_float64
from .picture import Frame, Picture, Refusal
from .recipes import Recipes
from .rounding import Types
from .volumes import Voxel, volumes_of


class Restorer:
    def __init__(self, options: argparse.Namespace) -> None:
        self.device = _device(options.device)
        self.recipes = Recipes(options, self.device)
        self.dtype: str | None = options.dtype

    @torch.inference_mode()
    def restore(self, picture: Picture, holds_floats: bool) -> str:
        """Restore the frames in place, and say what was chosen."""
        types = Types(picture, self.dtype, holds_floats)
        voxel = Voxel.of(picture) if self.recipes.takes_volumes else None
        parts = [[frame] for frame in picture.frames] if voxel is None else volumes_of(picture)
        with warnings.catch_warnings(record=True, action="always") as caught:
            first, *others = (self._restore(frames, types, voxel) for frames in parts)
        types.finish()
        for warning in caught:
            picture.note(_for_the_command(warning.message))
        said = ", ".join([*first, f"on {self.device}"])
        kind = "frames" if voxel is None else "volumes"
        return f"{1 + len(others)} {kind}, each by itself; the first: {said}" if others else said

    def _restore(self, frames: list[Frame], types: Types, voxel: Voxel | None) -> list[str]:
        """One frame, or with a ``voxel`` the planes of a volume."""
        first = frames[0]
        given = np.stack([frame.pixels[..., first.restored] for frame in frames])
        nodata = np.stack([frame.without_data()[..., first.restored] for frame in frames])
        if nodata.all():
            return ["no data"]
        exact_type = np.result_type(given.dtype, np.float32)
        narrowed = exact_type != np.float32 and not has_float64(self.device)
        planes = np.moveaxis(given, -1, 0).astype(np.float32 if narrowed else exact_type, order="C")
        planes[np.moveaxis(nodata, -1, 0) | np.isinf(planes)] = np.nan
        step = 0 if given.dtype.kind == "f" else 1 / first.white
        gaps = np.mean(~np.isfinite(given) & ~nodata) if step == 0 else 0
        y = torch.from_numpy(planes[:, 0] if voxel is None else planes).div_(first.white)
        del given, planes
        x, said = self.recipes.restore(y, step, voxel)
        del y

        restored = np.moveaxis(x.mul_(first.white).numpy(), 0, -1).reshape(nodata.shape)
        for frame, values, marks in zip(frames, restored, nodata, strict=True):
            types.store(frame, values, marks)
        kept = [f"{nodata.mean():.1%} nodata kept"] if nodata.any() else []
        said = [*said, "computed in float32"] if narrowed else said
        return [*said, *kept, *([f"{gaps:.1%} NaN filled in"] if gaps else [])]


def _for_the_command(warning: Warning | str) -> str:
    """Of the arguments that the library advises, the command has only ``sigma``."""
    text = str(warning).partition("; pass ")[0].rstrip(".").replace("sigma=", "--sigma")
    return text[:1].lower() + text[1:]


def _device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise Refusal(f"device {name!r} is not available: {str(error).splitlines()[0]}") from error
    return device
