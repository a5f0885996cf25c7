"""ADMM's step for the two common fidelities: an operator, so that it can be one pass."""

from torch import Tensor

from ..._terms.fidelities import AbsoluteError, SquaredError
from ..._terms.operands import Fit, Split
from ..._terms.splitting import reflect, relax


def fit(ax: Tensor, split: Split, fidelity: Fit, relaxation: float) -> tuple[Tensor, Tensor]:
    """The new ``target`` and ``v``. The weights are ``(B, 1 or C, ...)``, uniform or not."""
    u = relax(ax, split, relaxation)
    function = AbsoluteError if fidelity.linear else SquaredError
    v = function(fidelity.y, fidelity.trust).prox(u)
    return reflect(u, v).contiguous(), v.contiguous()
