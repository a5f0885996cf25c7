"""ADMM's linear solve, ``(Σ weight·AᵀA) x = rhs``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ... import _ops
from ..._terms.blur import half_spectrum
from ..._terms.fields import add_up
from ..._terms.operands import Smoother
from .maps import Blur, RightSide, Views
from .terms import Pointwise, Term


class Smooth(NamedTuple):
    """Without a blur, the matrix is ``shift + DᵀD``."""

    smoother: Smoother
    axes: int

    def solve(self, rhs: RightSide) -> Views:
        assert rhs.direct is not None
        return Views(_ops.smooth(rhs.direct, self.smoother, self.axes))


class Deconvolve(NamedTuple):
    """With a blur, the solve is a product with ``gain`` in the Fourier domain.

    ``gain`` holds the transforms' 1/N, and each value twice, so that the product is a real one.
    """

    gain: Tensor
    transfer: Tensor | None  # of the blur, if a term looks at the blurred x
    axes: int

    def solve(self, rhs: RightSide) -> Views:
        spectra = []
        if rhs.direct is not None:
            shape = rhs.direct.shape
            spectra.append(half_spectrum(rhs.direct, self.axes))
        if rhs.blurred is not None and self.transfer is not None:
            shape = rhs.blurred.shape
            spectra.append(self.transfer.conj() * half_spectrum(rhs.blurred, self.axes))
        spectrum = torch.view_as_complex(torch.view_as_real(add_up(spectra)) * self.gain)

        size = shape[-self.axes :]
        x = torch.fft.irfftn(spectrum, size, norm="forward")
        if self.transfer is None:
            return Views(x)
        return Views(x, torch.fft.irfftn(self.transfer * spectrum, size, norm="forward"))


def system_of(terms: Sequence[Term], like: Tensor, axes: int) -> Smooth | Deconvolve:
    """The system of terms whose last is the group term, on the grid of ``like``."""
    *others, groups = terms
    laplacian = groups.map.spectrum(like)
    rest = add_up([term.weight * term.map.spectrum(like) for term in others])
    if not any(isinstance(term.map, Blur) for term in others):
        return Smooth(Smoother(rest.flatten(), laplacian), axes)

    gain = (1 / math.prod(like.shape[2:])) / (laplacian + rest)
    transfer = None
    for term in others:
        if isinstance(term, Pointwise) and isinstance(term.map, Blur):
            transfer = term.map.transfer
    return Deconvolve(torch.stack([gain, gain], -1), transfer, axes)
