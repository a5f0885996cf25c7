"""The penalties as loss modules."""

from typing import Any

from torch import Tensor

from .. import functional as F
from .._problems import checks as check
from .._problems.checks import AxisWeights, Scalar, Size, Weights
from .base import Layer, Learn, Strength


class _Loss(Layer):
    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__(arguments)
        check.option(arguments["reduction"], "reduction", ("mean", "sum", "none"))
        self.reduction = arguments["reduction"]

    def forward(self, x: Tensor, lam: Scalar | None = None) -> Tensor:
        """The penalty of ``x``. A ``lam`` given here wins."""
        values = self._call(x, lam=lam)
        if self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()


class TV1dLoss(_Loss):
    """`functional.tv1d_penalty` as a loss.

    Args:
        reduction: ``"mean"`` or ``"sum"`` over the signals, or ``"none"``. Each signal's own
            penalty is always a sum.

    >>> TV1dLoss()(torch.tensor([[0.0, 2.0, 1.0], [1.0, 1.0, 1.0]]))
    tensor(1.5000)
    """

    function = F.tv1d_penalty
    axes = 1

    def __init__(
        self,
        lam: Strength = 1.0,
        *,
        smoothing: Scalar = 0.0,
        dim: int = -1,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class GSTV1dLoss(_Loss):
    """`functional.gstv1d_penalty` as a loss, reduced as in `TV1dLoss`."""

    function = F.gstv1d_penalty
    axes = 1

    def __init__(
        self,
        lam: Strength = 1.0,
        group_size: int = 3,
        *,
        group_weights: Weights | None = None,
        nonconvexity: Scalar = 0.0,
        smoothing: Scalar = 0.0,
        dim: int = -1,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class MTVD1dLoss(_Loss):
    """`functional.mtvd1d_penalty` as a loss, reduced as in `TV1dLoss`."""

    function = F.mtvd1d_penalty
    axes = 1

    def __init__(
        self,
        lam: Strength = 1.0,
        nonconvexity: Scalar = 0.7,
        *,
        dim: int = -1,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class OGS1dLoss(_Loss):
    """`functional.ogs1d_penalty` as a loss, reduced as in `TV1dLoss`."""

    function = F.ogs1d_penalty
    axes = 1

    def __init__(
        self,
        lam: Strength = 1.0,
        group_size: int = 3,
        *,
        group_weights: Weights | None = None,
        nonconvexity: Scalar = 0.0,
        smoothing: Scalar = 0.0,
        boundary: str = "zeros",
        dim: int = -1,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class OGS2dLoss(_Loss):
    """`functional.ogs2d_penalty` as a loss, reduced as in `TV1dLoss`."""

    function = F.ogs2d_penalty
    axes = 2

    def __init__(
        self,
        lam: Strength = 1.0,
        group_size: Size = 3,
        *,
        group_weights: Weights | None = None,
        couple_channels: bool = False,
        nonconvexity: Scalar = 0.0,
        smoothing: Scalar = 0.0,
        boundary: str = "zeros",
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class _TVLoss(_Loss):
    def __init__(
        self,
        lam: Strength = 1.0,
        *,
        isotropic: bool = True,
        couple_channels: bool = False,
        opponent: bool = False,
        axis_weights: AxisWeights | None = None,
        nonconvexity: Scalar = 0.0,
        smoothing: Scalar = 0.0,
        boundary: str = "free",
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class TV2dLoss(_TVLoss):
    """`functional.tv2d_penalty` as a loss, reduced as in `TV1dLoss`."""

    function = F.tv2d_penalty
    axes = 2


class TV3dLoss(_TVLoss):
    """`functional.tv3d_penalty` as a loss, reduced as in `TV1dLoss`."""

    function = F.tv3d_penalty
    axes = 3


class _OGSTVLoss(_Loss):
    def __init__(
        self,
        lam: Strength = 1.0,
        group_size: Size = 3,
        *,
        group_weights: Weights | None = None,
        isotropic: bool = False,
        couple_channels: bool = False,
        opponent: bool = False,
        axis_weights: AxisWeights | None = None,
        nonconvexity: Scalar = 0.0,
        smoothing: Scalar = 0.0,
        boundary: str = "free",
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class OGSTV2dLoss(_OGSTVLoss):
    """`functional.ogstv2d_penalty` as a loss, reduced as in `TV1dLoss`."""

    function = F.ogstv2d_penalty
    axes = 2


class OGSTV3dLoss(_OGSTVLoss):
    """`functional.ogstv3d_penalty` as a loss, reduced as in `TV1dLoss`."""

    function = F.ogstv3d_penalty
    axes = 3
