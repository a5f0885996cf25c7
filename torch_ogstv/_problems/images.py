"""The restoration problem, for images and volumes."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._ops import penalise, tracing
from .._solvers.admm.tuning import Kind
from .._terms.blur import gain_of
from .._terms.colour import to_opponent
from .._terms.fidelities import Fidelity
from .._terms.gauge import NOISE_UNDER_IMPULSES, Gauge
from .._terms.normalisation import scale_of
from .._terms.penalty import Penalty
from .._terms.statistics import Statistics
from .._terms.windows import Windows
from . import checks as check
from .axes import along_axes, axis_factors, differentiable_factors
from .base import Functional, Problem, curvature_of, differentiable, penalty_of, penalty_shape
from .layout import Layout
from .observation import Observation, checked_fidelity, observe
from .opponent import opponent_layout

_WIDEST_CONTRAST = 1024  # noise levels. At six times that, rounding alone fails a default call.


@dataclass(frozen=True, kw_only=True, eq=False)
class ImageProblem(Problem):
    observation: Observation
    bounds: tuple[float, float] | None
    windows: Windows
    isotropic: bool
    axis_factors: Tensor | None
    opponent: bool
    opponent_sets: int | None  # of channels that share norms, if each step has to change channels
    ratio: Tensor | None = None  # (B,): of the second order's strength to the first's, in TGV
    # The caller's say in how ADMM runs.
    shrink: str
    inner_iters: int
    rho: Tensor | None  # (B,)

    @property
    def kind(self) -> Kind:
        by_channel = self.lam.shape[1] == 1 or self._channels_in_a_norm() == 1
        fidelity, blurred = self.observation.fidelity, self.observation.psf is not None
        counts = fidelity.noise == "poisson"
        return Kind(
            fidelity,
            blurred=blurred,
            masked=self.observation.data is not None,
            threshold=self.windows.single and by_channel and self.axis_factors is None,
            indirect=self.indirect,
            fluorescence=blurred and counts and self.layout.axes == 3 and self.bounds is not None,
        )

    def convex_penalty(self) -> Functional:
        penalty, smoothing = self.valued_penalty(), self.smoothing
        weighted = penalty
        if self.axis_factors is not None:
            factors = self.axis_factors
            if not penalty.separable or smoothing is not None:  # Squares hide the slope at zero.
                factors = differentiable_factors(factors, tol=None)
            weighted = along_axes(penalty, factors, self.y)
            smoothing = None if smoothing is None else smoothing / scale_of(factors)
        sets, axes, like = self.opponent_sets, self.layout.axes, self.y
        if sets is not None:
            penalty, weighted = (each.apart(sets, like.shape[1]) for each in (penalty, weighted))
            smoothing = None if smoothing is None else smoothing.repeat_interleave(sets)
            like = like[:, : like.shape[1] // sets]
        smoothing = penalty.group_smoothing(smoothing, like, axes)

        def value(x: Tensor) -> Tensor:
            if sets is None:
                return penalise(x, weighted, smoothing, axes)
            apart = to_opponent(x).unflatten(1, (sets, -1)).flatten(0, 1)
            return penalise(apart, weighted, smoothing, axes).view(-1, sets).sum(1)

        return value

    def fidelity(self, x: Tensor) -> Tensor:
        return self.observation.misfit(x, self.y, self.layout.axes)

    def convex_denoising(self, y: Tensor) -> Self:
        observation = self.observation
        if observation.data is not None:
            observation = observation._replace(data=y)
        convex = replace(self, y=y, nonconvexity=None, observation=observation, bounds=None)
        return replace(convex, shrink="warm", rho=None)

    def unpenalised(self, y: Tensor) -> Tensor | None:
        kind = self.kind
        return None if kind.blurred or kind.masked else self.as_latent(y)

    def centred(self) -> bool:
        return self.observation.fidelity.shift_invariant

    def ill_posed(self) -> bool:
        return self.kind.blurred

    def extend(self, field: Tensor) -> Tensor:
        return self.observation.margins.extend(field)

    def crop(self, latent: Tensor) -> Tensor:
        return self.observation.margins.crop(latent)

    def as_latent(self, solution: Tensor) -> Tensor:
        return self.confined(self.without_padding(solution))

    def without_padding(self, solution: Tensor) -> Tensor:
        depth, height, width = self.y.shape[2:]
        return (
            solution if solution.shape == self.y.shape else solution[..., :depth, :height, :width]
        )

    def confined(self, x: Tensor) -> Tensor:
        lowest, background = self.observation.fidelity.lowest, self.observation.background
        if lowest is not None and self.observation.psf is None:
            x = x.clamp(min=lowest) if background is None else x.maximum(lowest - background)
        return x if self.bounds is None else x.clamp(*self.bounds)

    def hiding_mask(self) -> Tensor | None:
        return None if self.observation.data is None else self.observation.mask

    def curvature(self, statistics: Statistics | None) -> Tensor | float:
        weight, fidelity = self.typical_weight(), self.observation.fidelity
        return weight if fidelity.quadratic else weight * curvature_of(fidelity, self.y, statistics)

    def gauge(self, statistics: Statistics) -> Gauge:
        psf, smooth = self.observation.psf, self.observation.fidelity.smooth
        # Through a microscope's wide blur, a voxel's brightness is known to σ / ‖psf‖₂ at best.
        gain = None if psf is None else gain_of(psf, order=2 if self.kind.fluorescence else 1)
        factor = 1.0 if smooth else NOISE_UNDER_IMPULSES
        return super().gauge(statistics)._replace(gain=gain, factor=factor)

    def too_wide_for_float32(self, statistics: Statistics) -> Tensor:
        """The steps' rounding grows with the contrast, but their test is against the noise."""
        dwarfs_noise = statistics.contrast() > _WIDEST_CONTRAST * super().gauge(statistics).level()
        return dwarfs_noise | super().too_wide_for_float32(statistics)

    def group_penalty(self, tol: float | None) -> Penalty:
        """The penalty on the differences of the latent image."""
        penalty = self._penalty_of_lam()
        if not self.kind.threshold:  # That takes the weight map as it is, not squared.
            penalty = differentiable(penalty, self.lam, tol)
        if self.axis_factors is None:
            return penalty
        return along_axes(penalty, differentiable_factors(self.axis_factors, tol), self.y)

    def valued_penalty(self) -> Penalty:
        """For the penalty's value. It leaves out the axes' factors."""
        return differentiable(self._penalty_of_lam(), self.lam, tol=None)

    def _penalty_of_lam(self) -> Penalty:
        lam = self.lam
        if any(n > 1 for n in lam.shape[2:]):
            lam = self.extend(lam.expand(-1, -1, *self.layout.field.shape[2:]))
        windows = self.windows
        if windows.weights is not None and self.kind.threshold:
            # A lone weight is a factor on lam.
            lam = lam * windows.weights[:, None].sqrt()
            windows = windows._replace(weights=None)
        coupled = self._channels_in_a_norm() * (self.layout.axes if self.isotropic else 1)
        return penalty_of(lam, windows, coupled, space=self.y.shape[2:])

    def _channels_in_a_norm(self) -> int:
        channels = self.y.shape[1]
        return (int(channels) if tracing() else channels) // (self.opponent_sets or 1)


def pose_image(
    axes: int,
    y: Tensor,
    lam: check.Scalar,
    group_size: check.Size = 1,
    *,
    group_weights: check.Weights | None = None,
    isotropic: bool,
    couple_channels: bool = False,
    opponent: bool = False,
    axis_weights: check.AxisWeights | None = None,
    nonconvexity: check.Scalar = 0.0,
    smoothing: check.Scalar = 0.0,
    psf: Tensor | None = None,
    mask: Tensor | None = None,
    fidelity: str | Fidelity = "l2",
    background: check.Scalar | None = None,
    bounds: check.Bounds | None = None,
    boundary: str = "free",
    shrink: str = "warm",
    inner_iters: int = 5,
    rho: check.Scalar | None = None,
) -> ImageProblem:
    check.flag(opponent, "opponent")
    check.flag(isotropic, "isotropic")
    check.option(boundary, "boundary", ("free", "circular"))
    check.option(shrink, "shrink", ("warm", "mm", "explicit"))
    quadratic = checked_fidelity(fidelity, torch.float32).quadratic
    opponent_sets = None
    if opponent:
        invariant = quadratic and bounds is None
        layout, opponent_sets = opponent_layout(y, axes, couple_channels, psf, mask, invariant)
    else:
        layout = Layout(y, axes, coupled=couple_channels, complex_ok=True)
    if bounds is not None and layout.complex:
        raise TypeError(f"bounds is {bounds}, but complex y has no order; pass bounds=None.")
    a, s = penalty_shape(layout, nonconvexity, smoothing)
    if a is not None and (psf is not None or not quadratic):
        raise ValueError(
            "nonconvexity is given with a psf or with a fidelity other than 'l2', where the "
            "cost would not be convex; pass nonconvexity=0."
        )

    circular = boundary == "circular"
    y, observation = observe(layout, psf, mask, fidelity, circular, background)
    extend = observation.margins.extend
    return ImageProblem(
        layout=layout,
        y=y,
        lam=layout.lam(lam),
        positive_lam=check.is_positive(lam),
        nonconvexity=a,
        smoothing=s,
        observation=observation,
        bounds=check.bounds(bounds),
        windows=layout.windows(group_size, group_weights, circular),
        isotropic=isotropic,
        axis_factors=None if axis_weights is None else axis_factors(layout, axis_weights, extend),
        opponent=opponent,
        opponent_sets=opponent_sets,
        shrink=shrink,
        inner_iters=check.count(inner_iters, "inner_iters"),
        rho=None if rho is None else layout.per_sample(rho, "rho"),
    )
