"""The layers as modules."""

from typing import Any, cast

from torch import Tensor

from .. import functional as F
from .._problems.checks import AxisWeights, Bounds, Scalar, Size, Weights
from .._problems.linear import Linear
from .._problems.solution import Solution
from .base import Layer, Learn, Strength

_OPERANDS = ("psf", "mask", "axis_weights", "rho")


class _Solving(Layer):
    def solve(
        self,
        y: Tensor,
        lam: Scalar | None = None,
        *,
        start: Tensor | Solution | None = None,
        operator: Linear | None = None,
        adjoint: Linear | None = None,
        rho: Scalar | None = None,
        **operands: Any,
    ) -> Solution:
        """`functional.solve` with this layer's arguments. Whatever is given here wins.

        Args:
            start: a first guess, or an earlier solution to go on from.
            operator: any linear function ``A``, for the fidelity ``½‖A(x) − y‖²``.
            adjoint: its adjoint. Without it, autograd supplies it, for the shape of ``start``.
            rho: ADMM's penalty parameter, if the layer can run ADMM.
            operands: any ``psf``, ``mask`` and ``axis_weights`` that ``forward`` takes.

        >>> stages = [TV2d(0.1, iters=2, learn=("lam", "rho")) for _ in range(3)]
        >>> y, solution = torch.rand(4, 1, 32, 32), None
        >>> for stage in stages:
        ...     solution = stage.solve(y, start=solution)
        >>> solution.x.shape, solution.algorithm
        (torch.Size([4, 1, 32, 32]), 'admm')
        """
        given = operands if rho is None else {**operands, "rho": rho}
        for name in given:
            if name not in _OPERANDS or name not in self._names:
                raise TypeError(
                    f"{type(self).__name__}.solve takes no {name}; pass only start, an operator, "
                    "and what its forward takes" + (", and rho." if "rho" in self._names else ".")
                )
        others = {"lam": lam, "start": start, "operator": operator, "adjoint": adjoint}
        if (node := self._fx_node("solve", y, others | given)) is not None:
            return cast(Solution, node)
        like = y if operator is None or self.channels is None else _like_x(y, start, adjoint)
        arguments = self._arguments(like, {"lam": lam, **given})
        function = type(self).function
        return F.solve(function, y, start=start, operator=operator, adjoint=adjoint, **arguments)


def _like_x(y: Tensor, start: Tensor | Solution | None, adjoint: Linear | None) -> Tensor:
    """Under an operator, it is ``x`` that has the channels."""
    if start is not None:
        return start.x if isinstance(start, Solution) else start
    return y if adjoint is None else adjoint(y)


class _Denoiser(_Solving):
    def forward(self, y: Tensor, lam: Scalar | None = None) -> Tensor:
        """Denoise ``y``. A ``lam`` given here, such as a map from another network, wins."""
        return self._call(y, lam=lam)


class _SignalDenoiser(_Solving):
    def forward(self, y: Tensor, lam: Scalar | None = None, mask: Tensor | None = None) -> Tensor:
        """Denoise ``y``. A ``lam`` or a ``mask`` given here wins."""
        return self._call(y, lam=lam, mask=mask)


class _Restorer(_Solving):
    def forward(
        self,
        y: Tensor,
        lam: Scalar | None = None,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Restore ``y``. A ``lam``, ``psf`` or ``mask`` given here wins."""
        return self._call(y, lam=lam, psf=psf, mask=mask)


class _AxisRestorer(_Solving):
    def forward(
        self,
        y: Tensor,
        lam: Scalar | None = None,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
        axis_weights: AxisWeights | None = None,
    ) -> Tensor:
        """Restore ``y``. Whatever else is given here, such as maps from another network, wins."""
        return self._call(y, lam=lam, psf=psf, mask=mask, axis_weights=axis_weights)


class TV1d(_SignalDenoiser):
    """Total-variation denoising of signals: `functional.tv1d` as a module.

    Every module takes its function's arguments after ``y``, and two more.

    Args:
        learn: the names of the arguments that are parameters, out of ``"lam"``, ``"nonconvexity"``,
            ``"group_weights"``, ``"axis_weights"``, ``"ratio"``, ``"smoothing"``, ``"rho"`` and
            ``"psf"``. No optimiser can make them invalid.
        channels: hold one ``lam`` for each of this many channels. They come just before the spatial
            axes, but last in sequences, whose ``dim`` is 0 or 1.

    >>> layer = TV1d(0.1, learn=("lam",), channels=4)
    >>> layer(torch.randn(8, 4, 100)).square().mean().backward()
    >>> layer.raw_lam.grad.shape
    torch.Size([4])
    """

    function = F.tv1d
    axes = 1

    def __init__(
        self,
        lam: Strength | None = None,
        *,
        method: str = "exact",
        mask: Tensor | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class GSTV1d(_SignalDenoiser):
    """Group-sparse TV denoising of signals: `functional.gstv1d`, held as in `TV1d`."""

    function = F.gstv1d
    axes = 1

    def __init__(
        self,
        lam: Strength | None = None,
        group_size: int = 3,
        *,
        group_weights: Weights | None = None,
        nonconvexity: Scalar = 0.0,
        mask: Tensor | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class MTVD1d(_SignalDenoiser):
    """Moreau-enhanced TV denoising of signals: `functional.mtvd1d`, held as in `TV1d`."""

    function = F.mtvd1d
    axes = 1

    def __init__(
        self,
        lam: Strength | None = None,
        nonconvexity: Scalar = 0.7,
        *,
        mask: Tensor | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class Trend1d(_SignalDenoiser):
    """Trend filtering of signals: `functional.trend1d`, held as in `TV1d`."""

    function = F.trend1d
    axes = 1

    def __init__(
        self,
        lam: Strength | None = None,
        *,
        mask: Tensor | None = None,
        rho: Scalar | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class OGSShrink1d(_Denoiser):
    """Overlapping-group shrinkage of signals: `functional.ogs_shrink1d`, held as in `TV1d`."""

    function = F.ogs_shrink1d
    axes = 1

    def __init__(
        self,
        lam: Strength | None = None,
        group_size: int = 3,
        *,
        group_weights: Weights | None = None,
        nonconvexity: Scalar = 0.0,
        method: str = "mm",
        boundary: str = "zeros",
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class OGSShrink2d(_Denoiser):
    """Overlapping-group shrinkage of images: `functional.ogs_shrink2d`, held as in `TV1d`."""

    function = F.ogs_shrink2d
    axes = 2

    def __init__(
        self,
        lam: Strength | None = None,
        group_size: Size = 3,
        *,
        group_weights: Weights | None = None,
        couple_channels: bool = False,
        nonconvexity: Scalar = 0.0,
        method: str = "mm",
        boundary: str = "zeros",
        iters: int | None = None,
        tol: float | None = None,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class _TV(_AxisRestorer):
    def __init__(
        self,
        lam: Strength | None = None,
        *,
        isotropic: bool = True,
        couple_channels: bool = False,
        opponent: bool = False,
        axis_weights: AxisWeights | None = None,
        nonconvexity: Scalar = 0.0,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
        fidelity: str = "l2",
        bounds: Bounds | None = None,
        boundary: str = "free",
        rho: Scalar | None = None,
        iters: int | None = None,
        tol: float | None = None,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class _OGSTV(_AxisRestorer):
    def __init__(
        self,
        lam: Strength | None = None,
        group_size: Size = 3,
        *,
        group_weights: Weights | None = None,
        isotropic: bool = False,
        couple_channels: bool = False,
        opponent: bool = False,
        axis_weights: AxisWeights | None = None,
        nonconvexity: Scalar = 0.0,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
        fidelity: str = "l2",
        bounds: Bounds | None = None,
        boundary: str = "free",
        shrink: str = "warm",
        inner_iters: int = 5,
        rho: Scalar | None = None,
        iters: int | None = None,
        tol: float | None = None,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class TV2d(_TV):
    """Total-variation restoration of images: `functional.tv2d`, held as in `TV1d`."""

    function = F.tv2d
    axes = 2


class TV3d(_TV):
    """`TV2d` for volumes: `functional.tv3d`."""

    function = F.tv3d
    axes = 3


class OGSTV2d(_OGSTV):
    """Overlapping-group TV restoration of images: `functional.ogstv2d`, held as in `TV1d`.

    A learned ``rho`` that is not given starts at a value that suits data in [0, 1].

    >>> layer = OGSTV2d(0.02, iters=10, learn=("lam", "rho", "group_weights"))
    >>> layer(torch.rand(2, 1, 32, 32)).shape
    torch.Size([2, 1, 32, 32])
    """

    function = F.ogstv2d
    axes = 2


class OGSTV3d(_OGSTV):
    """`OGSTV2d` for volumes: `functional.ogstv3d`."""

    function = F.ogstv3d
    axes = 3


class TGV2d(_Restorer):
    """Total generalised variation for images: `functional.tgv2d`, held as in `TV1d`."""

    function = F.tgv2d
    axes = 2

    def __init__(
        self,
        lam: Strength | None = None,
        ratio: Scalar = 2.0,
        *,
        couple_channels: bool = False,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
        rho: Scalar | None = None,
        iters: int | None = None,
        tol: float | None = None,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())
