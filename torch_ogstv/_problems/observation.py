"""How an image was observed: through which blur, with which weights, and in what noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import differentiated
from .._terms.blur import convolve, transfer_function
from .._terms.fidelities import FIDELITIES, DataTerm, Fidelity
from .._terms.fields import SPACE, padded, total
from . import checks as check
from .layout import Layout


class Margins(NamedTuple):
    """How far a latent image reaches beyond the input, along each spatial axis."""

    before: tuple[int, ...] = (0, 0, 0)
    after: tuple[int, ...] = (0, 0, 0)

    def extend(self, field: Tensor, mode: str = "replicate") -> Tensor:
        pairs = zip(reversed(self.before), reversed(self.after), strict=True)
        widths = [width for pair in pairs for width in pair]
        return padded(field, widths, mode) if any(widths) else field

    def crop(self, latent: Tensor) -> Tensor:
        for axis, before, after in zip(SPACE, self.before, self.after, strict=True):
            if before or after:
                latent = latent.narrow(axis, before, latent.shape[axis] - before - after)
        return latent


class Observation(NamedTuple):
    """The checked ``psf``, ``mask`` and ``fidelity`` of an image problem, on the latent grid.

    With a free boundary, that includes all that the blur reaches. This margin was not seen, so
    ``mask`` is zero there.
    """

    data: Tensor | None  # as it was given, if the user's mask hides any of it
    psf: Tensor | None
    mask: Tensor | None
    fidelity: Fidelity
    margins: Margins
    background: Tensor | None = None

    def needs_split(self) -> bool:
        """Whether ADMM's linear solve cannot take the fidelity whole."""
        return self.mask is not None or not self.fidelity.quadratic

    def misfit(self, x: Tensor, y: Tensor, axes: int) -> Tensor:
        """The fidelity of the latent image ``x``. ``y`` has the gaps filled in."""
        if self.psf is not None:
            x = convolve(x, transfer_function(self.psf, x, axes), axes)
        data = y if self.data is None else torch.where(self.data.isfinite(), self.data, y)
        return total(
            DataTerm.of(self.fidelity, data, self.mask, background=self.background).value(x)
        )


def checked_fidelity(
    given: str | Fidelity, dtype: torch.dtype, background: object = None
) -> Fidelity:
    """For data of this type."""
    if not isinstance(given, Fidelity):
        check.option(given, "fidelity", tuple(FIDELITIES))
    real = given if isinstance(given, Fidelity) else FIDELITIES[given]
    if background is not None and real.noise != "poisson":
        raise ValueError(
            f"background is given, but fidelity is {given!r}; pass fidelity='poisson', or subtract "
            "the background from y."
        )
    fidelity = real.for_complex() if dtype.is_complex else real
    if fidelity is None:
        raise TypeError(f"fidelity is {given!r}, but y is {dtype}; pass real data.")
    return fidelity


def checked_background(background: check.Scalar | None, layout: Layout) -> Tensor | None:
    """As a field."""
    if background is None:
        return None
    if isinstance(background, Tensor) and background.ndim:
        background = full_rank(background, "background", layout)
    field = layout.pack_operand(
        check.parameter(background, "background", layout.field, layout.shape)
    )
    return field.expand(-1, -1, *layout.field.shape[2:])


def observe(
    layout: Layout,
    psf: Tensor | None,
    mask: Tensor | None,
    name: str | Fidelity,
    circular: bool,
    background: check.Scalar | None = None,
) -> tuple[Tensor, Observation]:
    """The input on the latent grid, with whatever the mask hides filled in, and how it was seen."""
    fidelity = checked_fidelity(name, layout.dtype, background)
    field = layout.field
    margins = Margins()
    if psf is not None:
        psf = _checked_psf(psf, layout)
        if not circular and field.numel() > 0:
            taps = psf.shape[2:]
            margins = Margins(tuple((k - 1) // 2 for k in taps), tuple(k // 2 for k in taps))

    data = None
    if mask is not None:
        mask = checked_mask(mask, layout)
        data = margins.extend(field)
        field = _fill_unseen(field, mask)
    elif psf is not None and not circular:
        mask = field.new_ones(()).expand_as(field[:, :1])
    if fidelity.lowest is not None:
        check.domain(field, fidelity.lowest, name)
    mask = None if mask is None else margins.extend(mask, "constant")
    counts = checked_background(background, layout)
    counts = None if counts is None else margins.extend(counts)
    return margins.extend(field), Observation(data, psf, mask, fidelity, margins, counts)


def checked_mask(mask: Tensor, layout: Layout) -> Tensor:
    """As a field."""
    mask = check.parameter(full_rank(mask, "mask", layout), "mask", layout.field, layout.shape)
    mask = layout.pack_operand(mask).expand(-1, -1, *layout.field.shape[2:])
    if not differentiated(mask):
        return mask
    # A hidden value still sets the gradient for its weight, unless there is no value.
    return torch.where((mask == 0) & ~layout.field.isfinite(), 0, mask)


def _checked_psf(psf: Tensor, layout: Layout) -> Tensor:
    axes = layout.axes
    psf = full_rank(psf, "psf", layout)
    check.broadcasts(psf, "psf", (*layout.shape[:-axes], *psf.shape[-axes:]))
    check.psf(psf.flatten(-axes))
    return layout.pack_operand(psf)


def full_rank(operand: Tensor, name: str, layout: Layout) -> Tensor:
    """An operand with only the spatial axes serves all samples."""
    operand = check.real_tensor(operand, name, layout.field)
    rank = len(layout.shape)
    if operand.ndim not in (layout.axes, rank):
        raise ValueError(
            f"{name} has shape {tuple(operand.shape)}; pass one with {layout.axes} axes "
            f"for all samples, or with {rank}, as y has, for each sample or channel."
        )
    if operand.ndim == rank:
        return operand
    return operand[(None,) * (rank - operand.ndim)].movedim(-1, layout.dim)


def _fill_unseen(y: Tensor, mask: Tensor) -> Tensor:
    """Replace what the mask hides, NaN included, by the mean of the rest, to start from."""
    seen = mask > 0
    y = torch.where(seen, y, 0)
    mean = y.sum(SPACE, keepdim=True) / seen.sum(SPACE, keepdim=True).clamp(min=1)
    return torch.where(seen, y, mean)
