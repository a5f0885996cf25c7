"""Whole ADMM steps of plain denoising: an operator of their own, so that buffers can be reused."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..._terms.operands import Smoother, Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import count_axes
from .admm import admm
from .smooth import smooth

Results = tuple[Tensor, Tensor, Tensor]


def each_epsilon(epsilons: Tensor | None, count: int) -> Sequence[Tensor | None]:
    return [None] * count if epsilons is None else epsilons.unbind(1)


def alternating(
    admm: Callable[..., Results], smooth: Callable[..., Tensor]
) -> Callable[..., Results]:
    """`denoise`, made from any pair of kernels or operators."""

    def denoise(
        x: Tensor,
        bias: Tensor,
        split: Split,
        penalty: Penalty,
        epsilons: Tensor | None,
        smoother: Smoother,
        relaxation: float,
        count: int,
    ) -> Results:
        """`admm` and `smooth` by turns, ``count`` times. Returns ``x``, ``target`` and ``v``.

        ``epsilons (B, count)`` has a column for each step.
        """
        for epsilon in each_epsilon(epsilons, count):
            rhs, target, v = admm(x, bias, split, penalty, epsilon, relaxation)
            split = Split(target, v)
            x = smooth(rhs, smoother, count_axes(v, x))
        return x, split.target, split.v

    return denoise


denoise = alternating(admm, smooth)
