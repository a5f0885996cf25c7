"""The penalties as loss modules."""

from typing import Any

from torch import Tensor

from .. import functional as F
from .._docstrings import described
from .._docstrings.glossaries import FORWARD
from .._problems import checks as check
from .._problems.checks import AxisWeights, Scalar, Size, Weights
from .base import Layer, Learn, Strength
from .docstrings import like_its_function

_MASK = {"mask": "the weight of each place for this call. Where it is zero, ``x`` is ignored."}


class _Loss(Layer):
    def __init__(self, arguments: dict[str, Any]) -> None:
        super().__init__(arguments)
        check.option(arguments["reduction"], "reduction", ("mean", "sum", "none"))
        self.reduction = arguments["reduction"]

    @described(FORWARD)
    def forward(self, x: Tensor, lam: Scalar | None = None) -> Tensor:
        """The penalty of ``x``. A ``lam`` given here wins over what the module holds."""
        return self._reduced(self._call(x, lam=lam))

    def _reduced(self, values: Tensor) -> Tensor:
        if self.reduction == "none":
            return values
        return values.mean() if self.reduction == "mean" else values.sum()


class _MaskedLoss(_Loss):
    @described(FORWARD, _MASK)
    def forward(
        self, x: Tensor, lam: Scalar | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """The penalty of ``x``. What is given here wins over what the module holds."""
        return self._reduced(self._call(x, lam=lam, mask=mask))


class _LossAlongAxes(_Loss):
    @described(FORWARD, _MASK)
    def forward(
        self,
        x: Tensor,
        lam: Scalar | None = None,
        *,
        mask: Tensor | None = None,
        axis_weights: AxisWeights | None = None,
    ) -> Tensor:
        """The penalty of ``x``. What is given here wins over what the module holds."""
        return self._reduced(self._call(x, lam=lam, mask=mask, axis_weights=axis_weights))


@like_its_function
class TV1dLoss(_MaskedLoss):
    """This is `functional.tv1d_penalty` as a loss.

    >>> torch_ogstv.TV1dLoss()(torch.tensor([[0.0, 2.0, 1.0], [1.0, 1.0, 1.0]]))
    tensor(1.5000)
    """

    function = F.tv1d_penalty
    axes = 1

    def __init__(
        self,
        lam: Strength = 1.0,
        *,
        smoothing: Scalar = 0.0,
        mask: Tensor | None = None,
        dim: int = -1,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


@like_its_function
class GSTV1dLoss(_MaskedLoss):
    """This is `functional.gstv1d_penalty` as a loss.

    >>> torch_ogstv.GSTV1dLoss(0.5)(torch.tensor([0.0, 0.0, 1.0, 1.0]))
    tensor(1.5000)
    """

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
        mask: Tensor | None = None,
        dim: int = -1,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


@like_its_function
class MTVD1dLoss(_Loss):
    """This is `functional.mtvd1d_penalty` as a loss.

    >>> torch_ogstv.MTVD1dLoss(nonconvexity=0.5)(torch.tensor([0.0, 50.0]))
    tensor(2.)
    """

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


@like_its_function
class OGS1dLoss(_MaskedLoss):
    """This is `functional.ogs1d_penalty` as a loss.

    >>> torch_ogstv.OGS1dLoss(group_size=2)(torch.tensor([3.0, 4.0]))
    tensor(12.)
    """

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
        mask: Tensor | None = None,
        boundary: str = "zeros",
        dim: int = -1,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


@like_its_function
class OGS2dLoss(_MaskedLoss):
    """This is `functional.ogs2d_penalty` as a loss.

    >>> torch_ogstv.OGS2dLoss(reduction="sum")(torch.ones(2, 1, 1))
    tensor(18.)
    """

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
        mask: Tensor | None = None,
        boundary: str = "zeros",
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


class _TVLoss(_LossAlongAxes):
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
        mask: Tensor | None = None,
        boundary: str = "free",
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


@like_its_function
class TV2dLoss(_TVLoss):
    """This is `functional.tv2d_penalty` as a loss.

    >>> torch_ogstv.TV2dLoss(0.5)(torch.tensor([[0.0, 3.0], [4.0, 4.0]]))
    tensor(3.)
    """

    function = F.tv2d_penalty
    axes = 2


@like_its_function
class TV3dLoss(_TVLoss):
    """This is `functional.tv3d_penalty` as a loss.

    >>> torch_ogstv.TV3dLoss(1e-3, reduction="none")(torch.rand(2, 1, 8, 8, 8)).shape
    torch.Size([2, 1])
    """

    function = F.tv3d_penalty
    axes = 3


class _OGSTVLoss(_LossAlongAxes):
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
        mask: Tensor | None = None,
        boundary: str = "free",
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


@like_its_function
class OGSTV2dLoss(_OGSTVLoss):
    """This is `functional.ogstv2d_penalty` as a loss.

    >>> torch_ogstv.OGSTV2dLoss(1e-3, reduction="none")(torch.rand(4, 3, 32, 32)).shape
    torch.Size([4, 3])
    """

    function = F.ogstv2d_penalty
    axes = 2


@like_its_function
class OGSTV3dLoss(_OGSTVLoss):
    """This is `functional.ogstv3d_penalty` as a loss.

    >>> torch_ogstv.OGSTV3dLoss(1e-3, (1, 3, 3))(torch.rand(2, 1, 8, 8, 8)).shape
    torch.Size([])
    """

    function = F.ogstv3d_penalty
    axes = 3


@like_its_function
class Trend1dLoss(_MaskedLoss):
    """This is `functional.trend1d_penalty` as a loss.

    >>> torch_ogstv.Trend1dLoss()(torch.tensor([[0.0, 1.0, 2.0], [0.0, 1.0, 0.0]]))
    tensor(1.)
    """

    function = F.trend1d_penalty
    axes = 1

    def __init__(
        self,
        lam: Strength = 1.0,
        *,
        smoothing: Scalar = 0.0,
        mask: Tensor | None = None,
        dim: int = -1,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())


@like_its_function
class Hessian2dLoss(_MaskedLoss):
    """This is `functional.hessian2d_penalty` as a loss.

    >>> depth = torch.rand(4, 1, 32, 32)
    >>> torch_ogstv.Hessian2dLoss(1e-3)(depth, mask=depth > 0.1).shape
    torch.Size([])
    """

    function = F.hessian2d_penalty
    axes = 2

    def __init__(
        self,
        lam: Strength = 1.0,
        *,
        isotropic: bool = True,
        smoothing: Scalar = 0.0,
        mask: Tensor | None = None,
        reduction: str = "mean",
        learn: Learn = (),
        channels: int | None = None,
    ) -> None:
        super().__init__(locals())
