"""The problem of total generalised variation."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._solvers.admm.generalised import FieldSearch, Generalised
from .._solvers.admm.tuning import choose_rho_ratio, default_iters
from .._solvers.loop import approach, inner_tolerance
from .._terms.bundles import map_tensors
from .._terms.differences import differences
from .._terms.fields import SPACE, last_axes, rms
from .._terms.normalisation import Normalisation
from .._terms.strain import AXES, strain, strain_penalty
from . import checks as check
from .base import Functional
from .images import ImageProblem, pose_image

_SEARCH_THRESHOLD = 0.25  # of the RMS difference


@dataclass(frozen=True, kw_only=True, eq=False)
class GeneralisedProblem(ImageProblem):
    ratio: Tensor

    def convex_penalty(self) -> Functional:
        return self._penalty_at

    def _penalty_at(self, x: Tensor) -> Tensor:
        """At the best vector field ``w``, the first derivatives are those with ``w`` held still."""
        x = x - _plane_of(x.detach())
        w = self._best_field(x.detach())
        first, bends = self.valued_penalty().on_differences(w, AXES), strain(w)
        second = strain_penalty(first, self.ratio * first.strength, bends)
        return first.value(differences(x, AXES) - w) + second.value(bends)

    def _best_field(self, x: Tensor) -> Tensor:
        normalisation = Normalisation.around(x)
        x = normalisation.enter(x)
        # It does not depend on the size of lam, which here is just ADMM's threshold.
        threshold = _SEARCH_THRESHOLD * rms(differences(x, AXES))
        first = self.group_penalty(tol=None)._replace(strength=threshold)
        term = Generalised.of(first, self.ratio, choose_rho_ratio(self.ratio), limit=None)
        search = FieldSearch(x, Normalisation(None, normalisation.scale), term)
        limit = inner_tolerance(x) * threshold
        return approach(map_tensors(Tensor.detach, search), limit, default_iters(self.kind, False))


def pose_generalised(
    y: Tensor, lam: check.Scalar, ratio: check.Scalar, **options: Any
) -> GeneralisedProblem:
    tv = pose_image(AXES, y, lam, isotropic=True, **options)
    check.shared_by_channels(tv.lam, "lam")
    return GeneralisedProblem(**{**tv.arguments(), "ratio": tv.layout.per_sample(ratio, "ratio")})


def _plane_of(x: Tensor) -> Tensor:
    """The plane with the mean gradient of ``x``. It costs nothing, but would slow the search."""
    plane = torch.zeros_like(x)
    for axis in last_axes(AXES):
        slope = x.diff(dim=axis).mean(SPACE, keepdim=True).nan_to_num(0, 0, 0)
        places = torch.arange(x.shape[axis], dtype=x.dtype, device=x.device)
        plane = plane + slope * places.view(-1, *[1] * (-1 - axis))
    return plane
