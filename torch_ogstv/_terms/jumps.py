"""The jumps of 1-D total variation, from whose signs its minimiser follows in closed form."""

from torch import Tensor
from torch.nn.functional import pad


def divergence(v: Tensor) -> Tensor:
    """``−Dᵀv``, for the differences ``v`` of rows with free ends."""
    return pad(v, (1, 1)).diff()


def over_gaps(v: Tensor, gaps: Tensor | None) -> Tensor:
    """Differences as slopes, for samples with these ``gaps`` between them."""
    return v if gaps is None else v / gaps


def pull(lam: Tensor, signs: Tensor) -> Tensor:
    """The force of the jumps on the samples beside them."""
    return divergence(lam * signs)


def cuts(lam: Tensor, signs: Tensor) -> Tensor:
    """Where segments end. With no penalty, neighbours are free even if they happen to be equal."""
    return (signs != 0) | (lam == 0)
