"""The linear maps ``A`` through which ADMM's terms see ``x``.

The solve works on spectra, where a blur costs no further transform. So it is the solve that
applies the blur and its transpose, and `Blur` only picks up and hands in the fields.
"""

from typing import NamedTuple

from torch import Tensor

from ..._terms.blur import convolve
from ..._terms.differences import differences, differences_transposed
from ..._terms.operands import Views


class RightSide(NamedTuple):
    """The sum ``direct + psfᵀ * blurred``. ``None`` stands for zero."""

    direct: Tensor | None = None
    blurred: Tensor | None = None

    def plus(self, direct: Tensor) -> "RightSide":
        return RightSide(direct if self.direct is None else self.direct + direct, self.blurred)


class Identity(NamedTuple):
    def apply(self, x: Views) -> Tensor:
        return x.sharp

    def transposed(self, z: Tensor) -> Tensor:
        return z

    def side_of(self, rhs: RightSide) -> Tensor | None:
        """The part that its term adds to."""
        return rhs.direct

    def with_side(self, rhs: RightSide, part: Tensor) -> RightSide:
        return RightSide(part, rhs.blurred)


class Blur(NamedTuple):
    transfer: Tensor  # the half spectrum of the psf
    axes: int

    def apply(self, x: Views) -> Tensor:
        assert x.blurred is not None
        return x.blurred

    def transposed(self, z: Tensor) -> Tensor:
        return convolve(z, self.transfer.conj(), self.axes)

    def side_of(self, rhs: RightSide) -> Tensor | None:
        return rhs.blurred

    def with_side(self, rhs: RightSide, part: Tensor) -> RightSide:
        return RightSide(rhs.direct, part)


class Differences(NamedTuple):
    axes: int

    def apply(self, x: Views) -> Tensor:
        return differences(x.sharp, self.axes)

    def add_transposed(self, rhs: RightSide, z: Tensor) -> RightSide:
        """Its term's weight is one."""
        return rhs.plus(differences_transposed(z, self.axes))
