"""ADMM's step for the two common fidelities: an operator, so that it can be one pass."""

from torch import Tensor

from ..._terms.fidelities import FIDELITIES
from ..._terms.operands import Fit, Split
from ..._terms.splitting import reflect, relax


def fit(ax: Tensor, split: Split, fidelity: Fit, relaxation: float) -> tuple[Tensor, Tensor]:
    """The new ``target`` and ``v``. The weights are ``(B, 1 or C, ...)``, uniform or not."""
    u = relax(ax, split, relaxation)
    v = FIDELITIES["l1" if fidelity.linear else "l2"].prox(u, fidelity.y, fidelity.trust)
    return reflect(u, v).contiguous(), v.contiguous()
