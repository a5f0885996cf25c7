"""The step of ADMM's term for TGV: an operator of its own, so that a kernel can work in place.

`_solvers.admm.generalised` states the system. It has a vector field ``w``, which is not kept: it
follows from ``x`` and the *deficit*, which is minus the right side of its equation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._terms.fields import per_sample
from ..._terms.operands import Inside, SecondOrder, Smoother, Split
from ..._terms.penalty import Penalty
from ..._terms.strain import AXES, strain_penalty
from .admm import admm
from .second_order import stencil, threshold
from .smooth import smooth


class Elimination(NamedTuple):
    """The passes that take ``w`` out of the solve, made from kernels or operators."""

    admm: Callable[..., Any]
    smooth: Callable[..., Tensor]
    stencil: Callable[..., Tensor]
    threshold: Callable[..., Any]

    def generalised(
        self,
        x: Tensor,
        bias: Tensor,
        deficit: Tensor,
        split: Split,
        second: Split | None,
        penalty: Penalty,
        order: SecondOrder,
        inside: Inside,
        relaxation: float,
    ) -> tuple[Tensor, ...]:
        """Both splits take their step. Returns the solve's right side, the deficit and the splits.

        ``split`` is that of ``Dx − w``, and ``penalty`` its soft threshold.
        """
        w, scale = self.field_and_scale(x, deficit, order)
        # The operator is for the split Dx. Moving its target makes that Dx − w.
        moved = Split(split.target.addcmul(per_sample(relaxation * scale, w), w), split.v)
        rhs, target, v = self.admm(x, bias, moved, penalty, None, relaxation)

        strain = strain_penalty(penalty, order.ratio / order.rho_ratio)
        second_target, second_v = self.threshold(w, scale, second, strain, inside, relaxation)
        deficit = self.deficit(target, second_target, order)
        rhs = rhs + self.filtered_divergence(deficit, order)
        return rhs, deficit, target, v, second_target, second_v

    def deficit(self, first_target: Tensor, second_target: Tensor, order: SecondOrder) -> Tensor:
        return self.stencil(second_target, first_target, -order.rho_ratio, "ET")

    def filtered_divergence(self, field: Tensor, order: SecondOrder) -> Tensor:
        """``−(1 + μ·L)⁻¹ Dᵀfield``."""
        shift = order.rho_ratio.reciprocal()
        divergence = self.stencil(field, None, -shift, "DT")
        return self.smooth(divergence, Smoother(shift, order.laplacian), AXES)

    def field_and_scale(
        self, x: Tensor, deficit: Tensor, order: SecondOrder
    ) -> tuple[Tensor, Tensor]:
        """``w`` is their product, which a step need not form."""
        half = 0.5 * order.rho_ratio
        residual = self.stencil(x, deficit, -torch.ones_like(half), "D")
        residual = self.stencil(self.filtered_divergence(residual, order), residual, half, "D")
        shift = half.reciprocal()
        return self.smooth(residual, Smoother(shift, order.laplacian), AXES), -shift


generalised = Elimination(admm, smooth, stencil, threshold).generalised
