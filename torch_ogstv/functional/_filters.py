"""The convolutions that go around a shrinkage in a network, fused for inference on a CPU."""

from torch import Tensor

from .. import _ops
from .._docstrings import described
from .._problems import checks as check


@described()
def filter_bank(x: Tensor, filters: Tensor, *, replicate: bool = False) -> Tensor:
    """``conv2d`` with 3×3 filters, at the same size.

    Args:
        x: images ``(B, I, H, W)``.
        filters: ``(O, I, 3, 3)``.
        replicate: whether an image repeats its edge, or is zero beyond it.

    Returns:
        Images ``(B, O, H, W)``.

    >>> F.filter_bank(torch.ones(1, 1, 2, 2), torch.ones(1, 1, 3, 3), replicate=True).flatten()
    tensor([9., 9., 9., 9.])
    """
    _check_images(x)
    _check_shape(filters, "filters", (filters.shape[0], x.shape[1], 3, 3))
    check.flag(replicate, "replicate")
    return _ops.filter_bank(x, filters, replicate)


@described()
def mix_channels(
    x: Tensor,
    weights: Tensor,
    bias: Tensor | None = None,
    *,
    onto: Tensor | None = None,
    floor: float | None = None,
    top: float | None = None,
) -> Tensor:
    """A 1×1 convolution that can read a map of ``lam`` from the energy of coefficients.

    With every option it is ``top · sigmoid(weights · log(floor + x²) + bias + onto)``.

    Args:
        x: images ``(B, I, H, W)``.
        weights: ``(O, I)``.
        bias: ``(O,)``.
        onto: images ``(B, O, H, W)`` to add to.
        floor: if given, ``log(floor + x²)`` is mixed in the place of ``x``.
        top: if given, the result goes through a sigmoid that rises to there.

    Returns:
        Images ``(B, O, H, W)``.

    >>> F.mix_channels(torch.zeros(1, 4, 1, 2), torch.ones(1, 4), floor=1.0, top=3.0).flatten()
    tensor([1.5000, 1.5000])
    """
    _check_images(x)
    _check_shape(weights, "weights", (weights.shape[0], x.shape[1]))
    if bias is not None:
        _check_shape(bias, "bias", weights.shape[:1])
    if onto is not None:
        _check_shape(onto, "onto", (x.shape[0], weights.shape[0], *x.shape[2:]))
    return _ops.mix_channels(x, weights, bias, onto, floor, top)


def _check_images(x: Tensor) -> None:
    check.data(x, "x", axes=2, complex_ok=False)
    if x.ndim != 4:
        raise ValueError(f"x has shape {tuple(x.shape)}; pass images (B, C, H, W).")


def _check_shape(value: Tensor, name: str, shape: tuple[int, ...]) -> None:
    if value.shape != shape:
        raise ValueError(f"{name} has shape {tuple(value.shape)}; pass {tuple(shape)}.")
