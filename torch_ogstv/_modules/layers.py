"""The layers as modules."""

from typing import Any, cast

from torch import Tensor

from .. import functional as F
from .._docstrings import described
from .._docstrings.glossaries import FORWARD, SOLVING
from .._problems.checks import AxisWeights, Bounds, Scalar, Size, Weights
from .._problems.linear import Linear
from .._problems.solution import Solution
from .._terms.fidelities import Fidelity
from .base import Layer, Learn, Strength
from .docstrings import like_its_function

_OPERANDS = ("psf", "mask", "axis_weights", "rho", "background", "positions")


class _Solving(Layer):
    @described(FORWARD, SOLVING)
    def solve(
        self,
        y: Tensor,
        lam: Scalar | None = None,
        *,
        start: Tensor | Solution | None = None,
        operator: Linear | None = None,
        adjoint: Linear | None = None,
        operator_norm: Scalar | None = None,
        rho: Scalar | None = None,
        **operands: Any,
    ) -> Solution:
        """`functional.solve` with this layer's arguments. Whatever is given here wins.

        It is a plain method, so hooks on the module do not fire.

        Args:
            operands: any ``psf``, ``mask``, ``axis_weights``, ``background`` and ``positions``
                that the layer takes.

        >>> stages = [torch_ogstv.TV2d(0.1, iters=2, learn=("lam", "rho")) for _ in range(3)]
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
                    "and the tensors that its function takes"
                    + (", and rho." if "rho" in self._names else ".")
                )
        others: dict[str, Any] = {"operator": operator, "adjoint": adjoint}
        others |= {"start": start, "operator_norm": operator_norm}
        if (node := self._fx_node("solve", y, {"lam": lam} | others | given)) is not None:
            return cast(Solution, node)
        like = y if operator is None or self.channels is None else _like_x(y, start, adjoint)
        arguments = self._arguments(like, {"lam": lam, **given})
        return F.solve(type(self).function, y, **others, **arguments)


def _like_x(y: Tensor, start: Tensor | Solution | None, adjoint: Linear | None) -> Tensor:
    """Under an operator, it is ``x`` that has the channels."""
    if start is not None:
        return start.x if isinstance(start, Solution) else start
    return y if adjoint is None else adjoint(y)


class _Denoiser(_Solving):
    @described(FORWARD)
    def forward(self, y: Tensor, lam: Scalar | None = None) -> Tensor:
        """Denoise ``y``. Whatever else is given here wins over what the module holds."""
        return self._call(y, lam=lam)


class _SignalDenoiser(_Solving):
    @described(FORWARD)
    def forward(self, y: Tensor, lam: Scalar | None = None, mask: Tensor | None = None) -> Tensor:
        """Denoise ``y``. Whatever else is given here wins over what the module holds."""
        return self._call(y, lam=lam, mask=mask)


class _Restorer(_Solving):
    @described(FORWARD)
    def forward(
        self,
        y: Tensor,
        lam: Scalar | None = None,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Restore ``y``. Whatever else is given here wins over what the module holds."""
        return self._call(y, lam=lam, psf=psf, mask=mask)


class _AxisRestorer(_Solving):
    @described(FORWARD)
    def forward(
        self,
        y: Tensor,
        lam: Scalar | None = None,
        psf: Tensor | None = None,
        mask: Tensor | None = None,
        axis_weights: AxisWeights | None = None,
    ) -> Tensor:
        """Restore ``y``. Whatever else is given here wins over what the module holds."""
        return self._call(y, lam=lam, psf=psf, mask=mask, axis_weights=axis_weights)


@like_its_function
class TV1d(_SignalDenoiser):
    """This is `functional.tv1d` as a module.

    >>> layer = torch_ogstv.TV1d(0.1, learn="lam", channels=4)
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
        couple_channels: bool = False,
        mask: Tensor | None = None,
        fidelity: str | Fidelity = "l2",
        background: Scalar | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


@like_its_function
class GSTV1d(_SignalDenoiser):
    """This is `functional.gstv1d` as a module.

    >>> layer = torch_ogstv.GSTV1d(0.05, 5, iters=10, learn="group_weights")
    >>> layer(torch.randn(8, 100)).square().mean().backward()
    >>> layer.raw_group_weights.grad.shape
    torch.Size([5])
    """

    function = F.gstv1d
    axes = 1

    def __init__(
        self,
        lam: Strength | None = None,
        group_size: int = 3,
        *,
        group_weights: Weights | None = None,
        couple_channels: bool = False,
        nonconvexity: Scalar = 0.0,
        mask: Tensor | None = None,
        fidelity: str | Fidelity = "l2",
        background: Scalar | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


@like_its_function
class MTVD1d(_SignalDenoiser):
    """This is `functional.mtvd1d` as a module.

    >>> layer = torch_ogstv.MTVD1d(0.5, iters=10, learn=("lam", "nonconvexity"))
    >>> layer(torch.randn(8, 100)).square().mean().backward()
    >>> layer.raw_nonconvexity.grad.shape
    torch.Size([1])
    """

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


@like_its_function
class Trend1d(_Solving):
    """This is `functional.trend1d` as a module.

    >>> layer = torch_ogstv.Trend1d(2.0, iters=10, dim=1, learn="lam", channels=4)
    >>> layer(torch.randn(8, 100, 4)).square().mean().backward()
    >>> layer.raw_lam.grad.shape
    torch.Size([4])
    """

    function = F.trend1d
    axes = 1

    def __init__(
        self,
        lam: Strength | None = None,
        *,
        positions: Tensor | None = None,
        couple_channels: bool = False,
        mask: Tensor | None = None,
        fidelity: str | Fidelity = "l2",
        background: Scalar | None = None,
        rho: Scalar | None = None,
        iters: int | None = None,
        tol: float | None = None,
        dim: int = -1,
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())

    @described(FORWARD)
    def forward(
        self,
        y: Tensor,
        lam: Scalar | None = None,
        mask: Tensor | None = None,
        positions: Tensor | None = None,
    ) -> Tensor:
        """Denoise ``y``. Whatever else is given here wins over what the module holds."""
        return self._call(y, lam=lam, mask=mask, positions=positions)


@like_its_function
class OGSShrink1d(_Denoiser):
    """This is `functional.ogs_shrink1d` as a module.

    >>> layer = torch_ogstv.OGSShrink1d(0.1, iters=5, learn="lam", channels=4)
    >>> layer(torch.randn(8, 4, 100)).square().mean().backward()
    >>> layer.raw_lam.grad.shape
    torch.Size([4])
    """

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


@like_its_function
class OGSShrink2d(_Denoiser):
    """This is `functional.ogs_shrink2d` as a module.

    >>> layer = torch_ogstv.OGSShrink2d(0.1, (2, 8), iters=5, learn="group_weights")
    >>> layer(torch.randn(8, 32, 32)).square().mean().backward()
    >>> layer.raw_group_weights.grad.shape
    torch.Size([2, 8])
    """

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
        fidelity: str | Fidelity = "l2",
        background: Scalar | None = None,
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
        fidelity: str | Fidelity = "l2",
        background: Scalar | None = None,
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


@like_its_function
class TV2d(_TV):
    """This is `functional.tv2d` as a module.

    >>> layer = torch_ogstv.TV2d(0.1, iters=10, learn="lam", channels=16)
    >>> layer(torch.randn(2, 16, 14, 14)).square().mean().backward()
    >>> layer.raw_lam.grad.shape
    torch.Size([16])
    """

    function = F.tv2d
    axes = 2


@like_its_function
class TV3d(_TV):
    """This is `functional.tv3d` as a module.

    >>> layer = torch_ogstv.TV3d(0.1, iters=5, learn="axis_weights")
    >>> layer(torch.randn(2, 1, 8, 8, 8)).square().mean().backward()
    >>> layer.raw_axis_weights.grad.shape
    torch.Size([3])
    """

    function = F.tv3d
    axes = 3


@like_its_function
class OGSTV2d(_OGSTV):
    """This is `functional.ogstv2d` as a module.

    >>> layer = torch_ogstv.OGSTV2d(0.02, iters=10, learn=("lam", "rho", "group_weights"))
    >>> layer(torch.randn(2, 1, 32, 32)).square().mean().backward()
    >>> layer.raw_group_weights.grad.shape
    torch.Size([3, 3])
    """

    function = F.ogstv2d
    axes = 2


@like_its_function
class OGSTV3d(_OGSTV):
    """This is `functional.ogstv3d` as a module.

    >>> layer = torch_ogstv.OGSTV3d(0.01, (1, 3, 3), iters=5, learn="lam")
    >>> layer(torch.randn(2, 1, 8, 8, 8)).square().mean().backward()
    >>> layer.raw_lam.grad.shape
    torch.Size([1])
    """

    function = F.ogstv3d
    axes = 3


@like_its_function
class TGV2d(_Restorer):
    """This is `functional.tgv2d` as a module.

    >>> layer = torch_ogstv.TGV2d(0.1, iters=10, learn=("lam", "ratio"))
    >>> layer(torch.randn(2, 1, 32, 32)).square().mean().backward()
    >>> layer.raw_ratio.grad.shape
    torch.Size([1])
    """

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
