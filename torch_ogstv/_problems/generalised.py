"""The problem of total generalised variation."""

from typing import Any

import torch
from torch import Tensor

from .._solvers.admm.generalised import AXES, FieldSearch, Generalised, strain_mask, strain_penalty
from .._solvers.admm.tuning import choose_rho_ratio
from .._solvers.loop import approach
from .._terms.bundles import map_tensors
from .._terms.differences import differences
from .._terms.fields import SPACE, last_axes, rms
from .._terms.normalisation import Normalisation
from .._terms.strain import strain
from . import checks as check
from .envelope import inner_tolerance
from .images import ImageProblem

_SEARCH_THRESHOLD = 0.25  # of the RMS difference


class GeneralisedProblem(ImageProblem):
    ratio: Tensor

    def __init__(self, y: Tensor, lam: check.Scalar, ratio: check.Scalar, **options: Any) -> None:
        super().__init__(AXES, y, lam, isotropic=True, **options)
        if self.lam.shape[1] > 1:
            raise ValueError(
                "lam differs between channels, but couple_channels is True; pass one lam for all "
                "the channels of a pixel, or couple_channels=False."
            )
        self.ratio = self.layout.per_sample(ratio, "ratio")
        self.kind = self.kind._replace(second_order=True)

    def look_closely(self, samples: Tensor, size: Tensor, converges: bool) -> None:
        """However small ``lam`` is, the slopes are as large as the data's."""

    def convex_penalty(self, x: Tensor) -> Tensor:
        """At the best slopes, the first derivatives are those with the slopes held still."""
        x = x - _plane_of(x.detach())
        w = self._best_field(x.detach())
        edges = self.valued_penalty().on_differences(w, AXES)
        bends = strain_penalty(edges, self.ratio, strain_mask(edges, x))
        return edges.value(differences(x, AXES) - w) + bends.value(strain(w))

    def _best_field(self, x: Tensor) -> Tensor:
        normalisation = Normalisation.around(x, None)
        x = normalisation.enter(x)
        # The slopes do not depend on the size of lam, which here is just ADMM's threshold.
        threshold = _SEARCH_THRESHOLD * rms(differences(x, AXES))
        edges = self.group_penalty()._replace(strength=threshold)
        rho_ratio = choose_rho_ratio(self.ratio)
        term = Generalised.of(x, edges, self.ratio, rho_ratio, limit=None)
        search = map_tensors(
            Tensor.detach, FieldSearch(x, Normalisation(None, normalisation.scale), term)
        )
        return search.solution(
            approach(search, inner_tolerance(x) * threshold, self.default_iters())
        )


def _plane_of(x: Tensor) -> Tensor:
    """The plane with the mean slopes of ``x``. It costs nothing, but would slow the search."""
    plane = torch.zeros_like(x)
    for axis in last_axes(AXES):
        slope = x.diff(dim=axis).mean(SPACE, keepdim=True).nan_to_num(0, 0, 0)
        places = torch.arange(x.shape[axis], dtype=x.dtype, device=x.device)
        plane = plane + slope * places.view(-1, *[1] * (-1 - axis))
    return plane
