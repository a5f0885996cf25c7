"""How an image was observed: through which blur, with which weights, and in what noise."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._terms.blur import convolve, transfer_function
from .._terms.fidelities import AbsoluteError, Fidelity, ModulusError, SquaredError
from .._terms.fields import SPACE
from . import checks as check
from .layout import Layout

FidelityType = Callable[[Tensor, Tensor], Fidelity]

# For each name, the fidelity of real data and that of complex data.
_FIDELITIES: dict[str, tuple[FidelityType, FidelityType]] = {
    "l2": (SquaredError, SquaredError),
    "l1": (AbsoluteError, ModulusError),
}


class Observation:
    """The checked ``psf``, ``mask`` and ``fidelity`` of an image problem, and its data as a scene.

    With a free boundary, the scene includes all that the blur reaches. That margin was not seen,
    so ``mask`` is zero there.
    """

    def __init__(
        self, layout: Layout, psf: Tensor | None, mask: Tensor | None, fidelity: str, circular: bool
    ) -> None:
        check.option(fidelity, "fidelity", tuple(_FIDELITIES))
        for_real, for_complex = _FIDELITIES[fidelity]
        self.layout = layout
        self.fidelity_type = for_complex if layout.complex else for_real
        self.psf = None if psf is None else self._checked_psf(psf)
        self.mask = None if mask is None else self._checked_mask(mask)
        field = layout.field if self.mask is None else _fill_unseen(layout.field, self.mask)

        self.margins = [(0, 0)] * len(SPACE)
        if self.psf is not None and not circular and field.numel() > 0:
            self.margins = [((k - 1) // 2, k // 2) for k in self.psf.shape[2:]]
            seen = torch.ones_like(field[:, :1]) if self.mask is None else self.mask
            self.mask = pad(seen, self._widths())
        self.y = self.extend(field)

    def extend(self, field: Tensor) -> Tensor:
        widths = self._widths()
        return pad(field, widths, mode="replicate") if any(widths) else field

    def crop(self, scene: Tensor) -> Tensor:
        for axis, (before, after) in zip(SPACE, self.margins, strict=True):
            if before or after:
                scene = scene.narrow(axis, before, self.layout.field.shape[axis])
        return scene

    def fidelity(self) -> Fidelity:
        weights = self.y.new_ones(()) if self.mask is None else self.mask
        return self.fidelity_type(self.y, weights)

    def predict(self, x: Tensor) -> Tensor:
        """What the data would be, without noise, if the scene were ``x``."""
        if self.psf is None:
            return x
        axes = self.layout.axes
        return convolve(x, transfer_function(self.psf, x, axes), axes)

    def _widths(self) -> list[int]:
        """The margins, in the order in which ``pad`` takes them."""
        return [width for margin in reversed(self.margins) for width in margin]

    def _checked_mask(self, mask: Tensor) -> Tensor:
        layout = self.layout
        mask = check.parameter(self._full_rank(mask, "mask"), "mask", layout.field, layout.shape)
        return layout.pack_operand(mask).expand(-1, -1, *layout.field.shape[2:])

    def _checked_psf(self, psf: Tensor) -> Tensor:
        axes = self.layout.axes
        psf = self._full_rank(psf, "psf")
        check.broadcasts(psf, "psf", (*self.layout.shape[:-axes], *psf.shape[-axes:]))
        check.psf(psf.flatten(-axes))
        return self.layout.pack_operand(psf)

    def _full_rank(self, operand: Tensor, name: str) -> Tensor:
        """An operand with only the spatial axes serves all samples."""
        operand = check.real_tensor(operand, name, self.layout.field)
        rank = len(self.layout.shape)
        if operand.ndim not in (self.layout.axes, rank):
            raise ValueError(
                f"{name} has shape {tuple(operand.shape)}; pass one with {self.layout.axes} axes "
                f"for all samples, or with {rank}, as y has, for each sample or channel."
            )
        return operand[(None,) * (rank - operand.ndim)]


def _fill_unseen(y: Tensor, mask: Tensor) -> Tensor:
    """Replace what the mask hides, NaN included, by the mean of the rest, to start from."""
    seen = mask > 0
    y = torch.where(seen, y, 0)
    mean = y.sum(SPACE, keepdim=True) / seen.sum(SPACE, keepdim=True).clamp(min=1)
    return torch.where(seen, y, mean)
