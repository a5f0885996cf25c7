"""The restoration problem, for images and volumes."""

from typing import Self

import torch
from torch import Tensor

from .._ops import differentiated, tracing
from .._solvers.admm.tuning import Kind, Sizes, choose_rho, default_iters
from .._solvers.fista import DEFAULT_ITERS, DualProjection
from .._solvers.loop import Run
from .._solvers.protocol import Solver
from .._solvers.runs import run_projection
from .._terms.colour import CHANNELS, to_opponent
from .._terms.differences import differences
from .._terms.fidelities import count_level
from .._terms.fields import SPACE
from .._terms.normalisation import Normalisation
from .._terms.operands import Iterations
from .._terms.penalty import Penalty
from . import checks as check
from .axes import along_axes, axis_factors, lifted
from .base import Problem
from .envelope import enhanced_penalty
from .layout import Layout
from .observation import observe
from .opponent import OpponentLayout, check_channels, shared_by_channels
from .restoration import Method, denoise, make_admm
from .scaling import Restoration

_IMPULSES_PER_NOISE = 4  # how far impulses raise the estimate of the noise beneath them


class ImageProblem(Problem):
    ratio: Tensor | None = None  # (B,), for a penalty of the second order
    staying: Tensor | None = None  # (B,): the samples whose minimiser is known to be close to y

    def __init__(
        self,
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
        fidelity: str = "l2",
        bounds: check.Bounds | None = None,
        boundary: str = "free",
        shrink: str = "warm",
        inner_iters: int = 5,
        rho: check.Scalar | None = None,
        iters: int | None = None,
        tol: float | None = None,
    ) -> None:
        check.flag(opponent, "opponent")
        if opponent:
            check_channels(y, axes)
        self.opponent = opponent
        self.opponent_sets: int | None = None  # as in `Restoration`
        if not opponent:
            layout = Layout(y, axes, coupled=couple_channels, complex_ok=True)
        elif _treats_channels_alike(axes, psf, mask, fidelity, bounds):
            layout = OpponentLayout(y, axes, couple_channels, masked=mask is not None)
        else:
            check.flag(couple_channels, "couple_channels")
            layout = Layout(y, axes, coupled=True, complex_ok=True)
            self.opponent_sets = 1 if couple_channels else CHANNELS
        super().__init__(layout, iters, tol)
        check.flag(isotropic, "isotropic")
        check.option(boundary, "boundary", ("free", "circular"))
        check.option(shrink, "shrink", ("warm", "mm", "explicit"))
        if bounds is not None and layout.complex:
            raise TypeError(f"bounds is {bounds}, but complex y has no order; pass bounds=None.")
        circular = boundary == "circular"

        self.isotropic = isotropic
        self.bounds = check.bounds(bounds)
        self.lam = layout.lam(lam)
        self.windows = layout.windows(group_size, group_weights, circular)
        self.observation = observe(layout, psf, mask, fidelity, circular)
        self.y = self.observation.y
        self.denoising = psf is None and mask is None
        self.axis_factors = None
        if axis_weights is not None:
            self.axis_factors = axis_factors(layout, axis_weights, self.extend)
        self.shape_penalty(nonconvexity, smoothing)
        if self.nonconvexity is not None and (psf is not None or fidelity != "l2"):
            raise ValueError(
                "nonconvexity is given with a psf or with a fidelity other than 'l2', where the "
                "cost would not be convex; pass nonconvexity=0."
            )
        self.method = Method(
            shrink=shrink,
            inner_iters=check.count(inner_iters, "inner_iters"),
            rho=None if rho is None else layout.per_sample(rho, "rho"),
        )
        self.kind = Kind(
            linear=fidelity == "l1",
            blurred=psf is not None,
            masked=mask is not None,
            threshold=self.windows.single and self._components_share_lam(),
            counts=fidelity == "poisson",
        )

    def extend(self, field: Tensor) -> Tensor:
        return self.observation.margins.extend(field)

    def crop(self, latent: Tensor) -> Tensor:
        return self.observation.margins.crop(latent)

    def as_latent(self, solution: Tensor) -> Tensor:
        """ADMM may work on a padded field, and meets the bounds only in the limit."""
        depth, height, width = self.y.shape[2:]
        x = solution[..., :depth, :height, :width]
        if self.kind.counts and not self.kind.blurred:
            x = x.clamp(min=0)
        return x if self.bounds is None else x.clamp(*self.bounds)

    def unpenalised(self) -> Tensor | None:
        return self.as_latent(self.layout.field) if self.denoising else None

    def convex_denoising(self, y: Tensor) -> Self:
        twin = super().convex_denoising(y)
        twin.observation = self.observation._replace(y=y, data=None)
        twin.bounds = None
        twin.method = self.method._replace(shrink="warm", rho=None)
        return twin

    def tolerates_tiny_lam(self) -> bool:
        return not self.kind.blurred

    def look_closely(self, samples: Tensor, size: Tensor, converges: bool) -> None:
        """A fidelity with a split starts far from the data unless it is told to stay there."""
        mask = self.observation.mask
        splits_fidelity = mask is not None or self.kind.linear or self.kind.counts
        super().look_closely(samples, size, converges or splits_fidelity)
        self.staying = samples if mask is None else samples & (mask.flatten(1).amin(1) > 0)

    def hiding_mask(self) -> Tensor | None:
        return self.observation.mask if self.kind.masked else None

    def curvature(self) -> Tensor | float:
        weight = self.typical_weight()
        if self.kind.counts:
            return weight / count_level(self.y.detach())
        if self.kind.linear:
            return weight / self.scales().typical.clamp(min=torch.finfo(self.y.dtype).tiny ** 0.5)
        return weight

    def noise(self) -> Tensor:
        noise = super().noise()
        if self.kind.linear:
            noise = noise / _IMPULSES_PER_NOISE
        psf = self.observation.psf
        return noise if psf is None else noise / psf.detach().abs().sum(SPACE).amax(1)

    def solver(self) -> Solver:
        if self._projects():
            return DualProjection.of(self.y, self.group_penalty(), self.iters or DEFAULT_ITERS)
        return make_admm(self._restoration(), self.method._replace(tol=self.tol))

    def run(self, iterations: Iterations) -> Run:
        if self._projects() and not iterations.window:
            penalty = self.group_penalty()
            normalisation = Normalisation.around(self.y, penalty.strength)
            x = run_projection(
                self.y, normalisation, penalty.divided_by(normalisation.scale), iterations.length
            )
            return Run(x, x.new_zeros(x.shape[0]))
        if self._is_plain() and not self.kind.threshold:
            return Run(*denoise(self._restoration(), self.method, iterations))
        return super().run(iterations)

    def _restoration(self) -> Restoration:
        observation = self.observation
        return Restoration(
            y=self.y,
            data=observation.data,
            scales=self.scales(),
            penalty=self.group_penalty(),
            fidelity_type=observation.fidelity_type,
            psf=observation.psf,
            mask=observation.mask,
            bounds=self.bounds,
            axes=self.layout.axes,
            kind=self.kind,
            staying=self.staying,
            nonconvexity=self.nonconvexity,
            ratio=self.ratio,
            opponent_sets=self.opponent_sets,
        )

    def default_iters(self) -> int:
        if self._projects():
            return DEFAULT_ITERS
        return default_iters(self.kind, self.windows.circular)

    def convex_penalty(self, x: Tensor) -> Tensor:
        axes = self.layout.axes
        sets = self.opponent_sets or 1
        v = differences(x if self.opponent_sets is None else to_opponent(x), axes)
        if self.axis_factors is not None:
            v = v * self._lifted_axis_factors(self.axis_factors)
        penalty = self.valued_penalty().apart(sets, channels=x.shape[1])
        v = v.unflatten(1, (axes, sets, -1)).transpose(1, 2).flatten(2, 3).flatten(0, 1)
        smoothing = None if self.smoothing is None else self.smoothing.repeat_interleave(sets)
        return penalty.on_differences(v, axes).value(v, smoothing).view(-1, sets).sum(1)

    def latent_penalty(self, x: Tensor) -> Tensor:
        return enhanced_penalty(self, x)

    def latent_fidelity(self, x: Tensor) -> Tensor:
        prediction = self.observation.predict(x, self.layout.axes)
        return self.observation.fidelity().value(prediction)

    def group_penalty(self) -> Penalty:
        """The penalty on the differences of a scene."""
        penalty = self._penalty_of_lam()
        if self.axis_factors is None:
            return penalty
        return along_axes(penalty, self._lifted_axis_factors(self.axis_factors), self.y)

    def valued_penalty(self) -> Penalty:
        """For the penalty's value, which squares any profile. It leaves out the axes' factors."""
        penalty = self._penalty_of_lam()
        return penalty.lifted(self.tol) if differentiated(self.lam) else penalty

    def _lifted_axis_factors(self, factors: Tensor) -> Tensor:
        return lifted(factors, self.tol) if differentiated(factors) else factors

    def _penalty_of_lam(self) -> Penalty:
        lam = self.lam
        if any(n > 1 for n in lam.shape[2:]):
            lam = self.extend(lam.expand(-1, -1, *self.layout.field.shape[2:]))
        windows = self.windows
        if self.kind.threshold and windows.weights is not None:
            # A lone weight is a factor on lam.
            lam = lam * windows.weights[:, None].sqrt()
            windows = windows._replace(weights=None)
        coupled = self._channels_in_a_norm() * (self.layout.axes if self.isotropic else 1)
        if self.kind.threshold:  # It takes the profile as it is, not squared.
            return Penalty.from_lam(lam, windows, coupled, space=self.y.shape[2:])
        return self.penalty_of(lam, windows, coupled, space=self.y.shape[2:])

    def _channels_in_a_norm(self) -> int:
        channels = self.y.shape[1]
        return (int(channels) if tracing() else channels) // (self.opponent_sets or 1)

    def _components_share_lam(self) -> bool:
        by_channel = self.lam.shape[1] == 1 or self._channels_in_a_norm() == 1
        return by_channel and self.axis_factors is None

    def _is_plain(self) -> bool:
        """Whether this is convex L2 denoising of images, by the default group step."""
        kind = self.kind
        squared = not (kind.linear or kind.counts)
        usual_penalty = self.nonconvexity is None and not kind.second_order
        usual_steps = self.layout.axes == 2 and self.method.shrink == "warm"
        return self.denoising and self.bounds is None and squared and usual_penalty and usual_steps

    def _projects(self) -> bool:
        """Whether this is plain TV, with no argument that calls for ADMM."""
        asks_for_admm = self.tol is not None or self.method.rho is not None
        return self._is_plain() and self.kind.threshold and not asks_for_admm


def _treats_channels_alike(
    axes: int, psf: Tensor | None, mask: Tensor | None, fidelity: str, bounds: check.Bounds | None
) -> bool:
    shared = shared_by_channels(psf, axes) and shared_by_channels(mask, axes)
    return shared and fidelity == "l2" and bounds is None


def typical_rho(
    axes: int,
    lam: float,
    group_size: check.Size,
    *,
    isotropic: bool,
    fidelity: str,
    blurred: bool,
    masked: bool,
) -> float:
    """What ``rho=None`` would choose for a noisy photograph in [0, 1]."""
    with torch.device("cpu"):
        # A contrast of 0.17, and differences near 0.2.
        sawtooth = 0.25 + 0.125 * (torch.arange(8) % 5)
        y = sawtooth.expand(*[8] * axes)
        problem = ImageProblem(axes, y, lam, group_size, isotropic=isotropic, fidelity=fidelity)
    kind = problem.kind._replace(blurred=blurred, masked=masked)
    sizes = Sizes(
        contrast=problem.scales().deviation, rms_difference=problem.scales().rms_difference
    )
    return float(choose_rho(sizes, problem.group_penalty(), kind))
