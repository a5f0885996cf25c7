"""What the operators take besides a penalty."""

from typing import NamedTuple

from torch import Tensor


class Bands(NamedTuple):
    """Tridiagonal matrices: ``diag (B, n)``, and ``lower`` and ``upper (B, n - 1)``."""

    lower: Tensor
    diag: Tensor
    upper: Tensor

    def transposed(self) -> "Bands":
        return Bands(lower=self.upper, diag=self.diag, upper=self.lower)


class Dual(NamedTuple):
    """The state of dual projection."""

    p: Tensor  # x = y − Dᵀp
    q: Tensor  # p, run on by the momentum


class Jumps(NamedTuple):
    """The state of group-sparse TV."""

    v: Tensor  # Dx
    z: Tensor  # the dual variable: x = y − Dᵀz


class Steps(NamedTuple):
    """The steps numbered ``first`` to ``first + length - 1``."""

    first: int
    length: int

    @property
    def stop(self) -> int:
        return self.first + self.length

    def numbers(self) -> range:
        return range(self.first, self.stop)


class Course(NamedTuple):
    """What a run is to do besides its steps."""

    window: int  # It also returns its result as that was this many steps before the end.
    keeps: bool  # whether it has to return its state


class Views(NamedTuple):
    sharp: Tensor  # x
    blurred: Tensor | None = None  # psf * x, if a term looks at it
    field: Tensor | None = None  # TGV's w


class Split(NamedTuple):
    """What ADMM remembers of a split ``v = Ax``, whose scaled multiplier is ``b``."""

    target: Tensor  # v − b, which is all that the solve needs
    v: Tensor


class Units(NamedTuple):
    """Those of a part of a state: its `Normalisation`, and for a split those of the multiplier.

    In the problem's own units, the multiplier is ``force · rho · b``.
    """

    offset: Tensor | None
    scale: Tensor
    force: Tensor | None = None  # (B,)
    rho: Tensor | None = None  # (B,): the split's own penalty parameter


class Smoother(NamedTuple):
    """The matrix ``shift + DᵀD``, with circular differences."""

    shift: Tensor  # (B,)
    laplacian: Tensor  # a constant: `laplacian_spectrum`


class Filter(NamedTuple):
    """Half spectra ``(B, 1 or C, Z, H, W // 2 + 1)``."""

    gain: Tensor  # real, and with the transforms' 1/N
    transfer: Tensor | None  # of the blur, if a term looks at the blurred x


class SecondOrder(NamedTuple):
    """TGV's second split, beside its first. Both are ``(B,)``."""

    second_strength: Tensor  # over its own penalty parameter
    rho_ratio: Tensor  # μ: that parameter, over the first split's. It is a constant.


KINDS = ("l2", "l1", "poisson", "box")


class Proximal(NamedTuple):
    """A function that acts place by place, of a kind that the kernels know.

    Its two operands are ``(B, 1 or C, ...)``, either uniform or on the whole grid.
    """

    first: Tensor  # a fidelity's data, or the lower bound
    second: Tensor  # its weights, or the upper bound
    share: Tensor  # (B, 1, 1, 1, 1): its term's weight in the solve
    kind: str  # one of `KINDS`


class Wanted(NamedTuple):
    """Which tensors of a `Proximal` need a gradient."""

    for_first: bool
    for_second: bool
    for_share: bool


class Weighting(NamedTuple):
    """Of the roughness of planes ``(B, C, H, W)``. Each map has one channel, or one for each."""

    mask: Tensor | None  # A difference counts by the least weight of its ends.
    down: Tensor | None  # with the next, a further factor on the first differences
    across: Tensor | None
    lam: Tensor | None  # a factor on each pixel's norms
    smoothing: Tensor | None  # (B, C): with it, a norm r becomes sqrt(r² + s²) − s
