"""A transform for ``torchvision.transforms.v2`` pipelines."""

from typing import Any

import torch
from torch import Tensor

from .. import functional as F
from .._docstrings import described
from .._extras import needs_extra
from .._terms.fields import beside, widened

with needs_extra("torchvision"):
    from PIL import Image
    from torchvision import tv_tensors
    from torchvision.transforms import v2

__all__ = ["Restore"]


@described()
class Restore(v2.Transform):  # type: ignore[misc]
    """Restore images and videos, and leave masks, boxes and labels alone.

    It takes ``(..., C, H, W)``. Integer tensors and PIL images are scaled to [0, 1], restored, and
    returned as they came.

    Args:
        lam: the strength, on that scale. With neither this nor any ``options``, `denoise` estimates
            the noise in each image and removes it. Otherwise `ogstv2d` runs, by default with the
            ``lam`` of `suggest_lam`.
        group_size: the side of the groups of differences. 1 is anisotropic TV.
        couple_channels: whether the channels are restored together, and share their edges.
        options: further keyword arguments for `functional.ogstv2d`, such as a ``psf``.

    >>> from torch_ogstv.adapters.torchvision import Restore
    >>> Restore(0.02)(torch.randint(256, (3, 32, 32), dtype=torch.uint8)).dtype
    torch.uint8
    """

    _transformed_types = (
        tv_tensors.Image,
        tv_tensors.Video,
        Image.Image,
        v2.functional.is_pure_tensor,
    )

    def __init__(
        self,
        lam: float | None = None,
        group_size: int = 3,
        *,
        couple_channels: bool = True,
        **options: Any,
    ) -> None:
        super().__init__()
        self.lam = lam
        self.group_size = group_size
        self.couple_channels = couple_channels
        self.options = options

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            return self._restore_pil(inpt)
        restored = self._restore(inpt.as_subclass(Tensor))
        if isinstance(inpt, tv_tensors.TVTensor):
            return tv_tensors.wrap(restored, like=inpt)
        return restored

    def _restore_pil(self, image: Image.Image) -> Image.Image:
        if image.mode in ("1", "P"):  # Indices cannot be averaged.
            image = image.convert("RGB" if image.mode == "P" else "L")
        pixels = v2.functional.pil_to_tensor(image)
        colours = len(pixels) - (image.mode in ("LA", "RGBA"))
        pixels = torch.cat([self._restore(pixels[:colours]), pixels[colours:]])
        return Image.frombytes(image.mode, image.size, pixels.movedim(0, -1).numpy().tobytes())

    def _restore(self, image: Tensor) -> Tensor:
        if image.is_floating_point():
            return self._restore_floats(image)
        limits = torch.iinfo(image.dtype)
        y = image.float() if limits.bits <= 16 else widened(image)
        x = self._restore_floats(y / limits.max) * limits.max
        return beside(x.round().clamp(limits.min, limits.max), image, image.dtype)

    def _restore_floats(self, y: Tensor) -> Tensor:
        if self.lam is None and not self.options:
            images = y if self.couple_channels else y.unsqueeze(-3)
            return F.denoise(images, group_size=self.group_size).view_as(y)
        options = {
            "group_size": self.group_size,
            "couple_channels": self.couple_channels,
            **self.options,
        }
        lam = F.suggest_lam(F.ogstv2d, y, **options) if self.lam is None else self.lam
        return F.ogstv2d(y, lam, **options)
