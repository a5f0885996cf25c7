"""Unrolled denoisers with learned filters and learned overlapping-group shrinkage."""

import copy
from importlib.resources import files
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._docstrings import described
from .._estimation.blind.bands import BANDS
from .._problems import checks as check
from .._problems.layout import channels_last, is_channels_last
from .._terms.fields import beside, per_sample, widened
from ._first_guesses import FirstGuesses
from ._restoration import Degraded, restored, schedule_for
from ._small import Small, Stage
from ._two_scales import TwoScales

_Stage = Stage  # Pickled networks look for it here.

TWO_SCALES = {
    "grey": TwoScales("grey", channels=1, coarse=16, context=24),
    "rgb": TwoScales("rgb", channels=3, coarse=24, context=28),
}
_DESIGNS: dict[str, Small | TwoScales] = {"small": Small(), **TWO_SCALES}
_LEAST_SIGMA = 1e-12  # of the data's size, if that is above one: their ratio is squared


@described()
class OGSNet(nn.Module):
    """A small denoiser for images.

    Each stage filters the image, shrinks the coefficients in overlapping groups, takes what was
    shrunk away out of the image, and steps back toward the input. The shrinkage's ``lam`` is a map,
    predicted from the energy in all the filters. That spares large coefficients, as a non-convex
    penalty would.

    Args:
        group_size: the side of the groups. The pretrained weights are for 3.
        name: ``"grey"`` (under 70,000 parameters) or ``"rgb"`` (120,000), for white or real noise
            and data in any units; or ``"small"`` (30,000), for white noise on grey images in
            [0, 1].

    >>> from torch_ogstv.models import OGSNet
    >>> net = OGSNet.pretrained("rgb")
    >>> net(torch.rand(2, 3, 37, 50), 25 / 255).shape
    torch.Size([2, 3, 37, 50])
    """

    name = "small"  # for one that was pickled without

    def __init__(self, group_size: int = 3, *, name: str = "small") -> None:
        super().__init__()
        check.option(name, "name", tuple(_DESIGNS))
        self.name = name
        self.stages = _DESIGNS[name].stages(group_size)

    @classmethod
    @described()
    def pretrained(cls, name: str = "small") -> "OGSNet":
        """A network with its trained weights, in evaluation mode.

        All were trained on photographs in [0, 1], with white noise from 5/255 to 50/255. ``"grey"``
        and ``"rgb"`` also saw the simulated noise of cameras and microscopes.

        Args:
            name: ``"grey"``, ``"rgb"`` or ``"small"``.
        """
        # A subclass need not know of names.
        net = cls() if name == "small" else cls(name=name)
        with (files(__package__) / _DESIGNS[name].weights).open("rb") as file:
            net.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
        return net.eval()

    @property
    def channels(self) -> int:
        return _DESIGNS[self.name].channels

    def reset_parameters(self) -> None:
        """Go back to an untrained start, as is needed after ``to_empty``."""
        # From the leaves up, as in construction: a module may overrule its parts.
        for module in reversed(list(self.stages.modules())):
            if callable(reset := getattr(module, "reset_parameters", None)):
                reset()

    @described()
    def forward(self, y: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        """``y`` without its noise, in the same shape.

        Args:
            y: images ``(B, C, H, W)``, with three channels for ``"rgb"`` and otherwise one.
            sigma: the deviation of white noise, as a number, ``(B,)``, or a map that broadcasts to
                ``y``. For correlated noise, ``"grey"`` and ``"rgb"`` also take what
                `noise_spectrum` returns, with ``opponent=True`` in colour. By default the noise is
                estimated, which reads values, and so is not for ``torch.compile`` or ``vmap``.
        """
        self._check_images(y)
        design = _DESIGNS[self.name]
        data = y.to(torch.promote_types(y.dtype, torch.float32))
        # The stages would hand a NaN on as their lam, which a layer refuses for the whole batch.
        finite = per_sample(data.isfinite().flatten(1).all(1), data)
        data = torch.where(finite, data, 0)
        sigma = design.estimate(data) if sigma is None else self._checked(sigma, data)
        if y.numel() == 0:
            return y.clone()
        least = _LEAST_SIGMA * data.detach().abs().flatten(1).amax(1).clamp(min=1)
        sigma = sigma.clamp(min=per_sample(least, sigma))
        x = design.denoise(self.stages, data.contiguous(), sigma)
        x = torch.where(finite, x, torch.nan).to(y.dtype)
        return channels_last(x) if is_channels_last(y) else x

    @described()
    def restore(
        self,
        y: Tensor,
        *,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
        sigma: float | Tensor | None = None,
        boundary: str = "free",
        iters: int | None = None,
    ) -> Tensor:
        """``y`` without its blur, gaps and noise, for ``"grey"`` and ``"rgb"``.

        The data is taken to be ``psf * x`` plus white noise of variance ``sigma² / mask``. Fixed
        networks make a first guess, and a few steps of ADMM follow with this one as the prior. The
        gradient reaches every tensor that is given, and this network's parameters.

        Args:
            y: images ``(B, C, H, W)``, in any units.
            psf: the blur, ``(h, w)`` or, for each image or channel, ``(B or 1, C or 1, h, w)``. It
                is a convolution kernel, centred at ``(h // 2, w // 2)``.
            mask: the weight of each pixel, ``(H, W)`` or broadcasting to ``y``. Where it is zero,
                ``y`` may hold anything.
            sigma: the deviation of white noise where the weight is one, as a number or ``(B,)``.
                Zero means exact data. By default it is estimated.
            boundary: ``"free"`` if the scene went on beyond the frame, or ``"circular"``.
            iters: the steps of ADMM. The default is the count that they were tuned for.

        >>> from torch_ogstv.models import OGSNet
        >>> seen = torch.rand(40, 50) < 0.5
        >>> y = torch.ones(1, 1, 40, 50).tril() * seen
        >>> x = OGSNet.pretrained("grey").restore(y, mask=seen, sigma=0)
        >>> bool((x - torch.ones(40, 50).tril()).abs().mean() < 0.02)
        True
        """
        if self.name not in TWO_SCALES:
            raise ValueError("The 'small' network only denoises; use OGSNet.pretrained('grey').")
        self._check_images(y)
        check.option(boundary, "boundary", ("free", "circular"))
        iters = None if iters is None else check.count(iters, "iters")
        if y.numel() == 0 or (psf is None and mask is None):
            return cast(Tensor, self(y, sigma))

        if mask is not None and y.dtype != torch.float64 and _tracked(y, mask, sigma):
            # Rounding flips the filler's sharp switches, and with them much of its gradient.
            return self._restored_in_float64(y, psf, mask, sigma, boundary, iters)
        degraded = Degraded.of(y, psf, mask, circular=boundary == "circular")
        if sigma is None:
            sigma = degraded.estimated_noise()
        elif isinstance(sigma, Tensor) and sigma.ndim == 1:
            sigma = sigma.view(-1, 1, 1, 1)
        sigma = check.parameter(sigma, "sigma", degraded.y, (len(y), 1, 1, 1))
        guesses = FirstGuesses(TWO_SCALES[self.name], y.device)
        with torch.autocast(y.device.type, enabled=False):  # A blur would magnify its rounding.
            x = restored(degraded, sigma, self, guesses, schedule_for(degraded, iters)).to(y.dtype)
        return channels_last(x) if is_channels_last(y) else x.contiguous()

    def extra_repr(self) -> str:
        return f"name={self.name!r}"

    def _restored_in_float64(
        self, y: Tensor, psf: Tensor | None, mask: Tensor, sigma: Any, boundary: str, iters: Any
    ) -> Tensor:
        """On the CPU, if the device has no float64."""
        wide = widened(y)
        moved = {"psf": psf, "mask": mask, "sigma": sigma}
        moved = {k: x.to(wide.device) if isinstance(x, Tensor) else x for k, x in moved.items()}
        net = self
        if wide.device != y.device:
            net = copy.deepcopy(
                self, {id(x): x.cpu() for x in (*self.parameters(), *self.buffers())}
            )
        with torch.device(wide.device):
            return beside(net.restore(wide, boundary=boundary, iters=iters, **moved), y, y.dtype)

    def _check_images(self, y: Tensor) -> None:
        check.data(y, "y", 2, complex_ok=False)
        if y.ndim != 4 or y.shape[1] != self.channels:
            kind = "grey" if self.channels == 1 else "RGB"
            raise ValueError(
                f"y has shape {tuple(y.shape)}; pass {kind} images of shape "
                f"(B, {self.channels}, H, W) to the {self.name!r} network."
            )

    def _checked(self, sigma: float | Tensor, y: Tensor) -> Tensor:
        batch, *image = y.shape
        if isinstance(sigma, Tensor) and sigma.ndim == 5 and _DESIGNS[self.name].takes_spectrum:
            shape = (batch, BANDS, *image)
            return check.parameter(sigma, "sigma", y, shape).expand(shape)
        if isinstance(sigma, Tensor) and sigma.ndim == 1:
            sigma = sigma.view(-1, 1, 1, 1)
        sigma = check.parameter(sigma, "sigma", y, y.shape)
        return sigma if sigma.shape[1:] == (1, 1, 1) else sigma.expand_as(y)


def _tracked(*operands: object) -> bool:
    wanted = (isinstance(x, Tensor) and x.requires_grad for x in operands)
    return torch.is_grad_enabled() and any(wanted)
