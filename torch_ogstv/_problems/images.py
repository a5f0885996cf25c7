"""The restoration problem, for images and volumes."""

import torch
from torch import Tensor

from .._ops import differentiated
from .._solvers.admm.tuning import Kind, Sizes, choose_rho, default_iters
from .._solvers.fista import DEFAULT_ITERS, DualProjection
from .._solvers.protocol import Solver
from .._solvers.runs import run_projection
from .._terms.differences import differences
from .._terms.fields import SPACE
from .._terms.operands import Watch
from .._terms.penalty import Penalty
from .._terms.units import Frame
from . import checks as check
from .base import Problem
from .layout import Layout
from .observation import observe
from .restoration import Method, Restoration, denoise, make_admm

_IMPULSES_PER_NOISE = 4  # how far impulses raise the estimate of the noise beneath them


class ImageProblem(Problem):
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
        layout = Layout(y, axes, coupled=couple_channels, complex_ok=True)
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
        self.staying: Tensor | None = None
        self.method = Method(
            shrink=shrink,
            inner_iters=check.count(inner_iters, "inner_iters"),
            rho=None if rho is None else layout.per_sample(rho, "rho"),
            tol=tol,
        )
        self.kind = Kind(
            linear=self.observation.fidelity().degree == 1,
            blurred=psf is not None,
            masked=mask is not None,
            threshold=self.windows.single and self.lam.shape[1] == 1,
        )

    def extend(self, field: Tensor) -> Tensor:
        return self.observation.margins.extend(field)

    def crop(self, scene: Tensor) -> Tensor:
        return self.observation.margins.crop(scene)

    def as_scene(self, solution: Tensor) -> Tensor:
        """ADMM may work on a padded field, and meets the bounds only in the limit."""
        depth, height, width = self.y.shape[2:]
        x = solution[..., :depth, :height, :width]
        return x if self.bounds is None else x.clamp(*self.bounds)

    def unpenalised(self) -> Tensor | None:
        return self.as_scene(self.layout.field) if self.denoising else None

    def tolerates_tiny_lam(self) -> bool:
        return not self.kind.blurred

    def look_closely(self, samples: Tensor, size: Tensor, converges: bool) -> None:
        """A fidelity with a split starts far from the data unless it is told to stay there."""
        mask = self.observation.mask
        splits_fidelity = mask is not None or self.kind.linear
        super().look_closely(samples, size, converges or splits_fidelity)
        self.staying = samples if mask is None else samples & (mask.flatten(1).amin(1) > 0)

    def hiding_mask(self) -> Tensor | None:
        return self.observation.mask if self.kind.masked else None

    def noise(self) -> Tensor:
        noise = super().noise()
        if self.kind.linear:
            noise = noise / _IMPULSES_PER_NOISE
        psf = self.observation.psf
        return noise if psf is None else noise / psf.detach().abs().sum(SPACE).amax(1)

    def solver(self) -> Solver:
        if self._projects():
            return DualProjection.of(self.y, self.group_penalty(), self.iters or DEFAULT_ITERS)
        return make_admm(self._restoration(), self.method)

    def run(self, watch: Watch) -> tuple[Tensor, Tensor]:
        if self._projects() and not watch.watched:
            penalty = self.group_penalty()
            frame = Frame.around(self.y, penalty.strength)
            x = run_projection(self.y, frame, penalty.in_unit(frame.unit), watch.length)
            return x, x.new_zeros(x.shape[0])
        if self._is_plain() and not self.kind.threshold:
            return denoise(self._restoration(), self.method, watch)
        return super().run(watch)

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
        )

    def default_iters(self) -> int:
        if self._projects():
            return DEFAULT_ITERS
        return default_iters(self.kind, self.windows.circular)

    def scene_penalty(self, x: Tensor) -> Tensor:
        v = differences(x, self.layout.axes)
        penalty = self.group_penalty()
        if self.kind.threshold and differentiated(self.lam):
            penalty = penalty.lifted(self.tol)
        return penalty.on_differences(v, self.layout.axes).value(v)

    def scene_fidelity(self, x: Tensor) -> Tensor:
        prediction = self.observation.predict(x, self.layout.axes)
        return self.observation.fidelity().value(prediction)

    def group_penalty(self) -> Penalty:
        """The penalty on the differences of a scene."""
        lam = self.lam
        if any(n > 1 for n in lam.shape[2:]):
            lam = self.extend(lam.expand(-1, -1, *self.layout.field.shape[2:]))
        windows = self.windows
        if self.kind.threshold and windows.weights is not None:
            # A lone weight is a factor on lam.
            lam = lam * windows.weights[:, None].sqrt()
            windows = windows._replace(weights=None)
        members = self.y.shape[1] * (self.layout.axes if self.isotropic else 1)
        if self.kind.threshold:  # It takes the profile as it is, not squared.
            return Penalty.from_lam(lam, windows, members, space=self.y.shape[2:])
        return self.penalty_of(lam, windows, members, space=self.y.shape[2:])

    def _is_plain(self) -> bool:
        """Whether this is L2 denoising of images, by the default group step."""
        unconstrained = self.denoising and self.bounds is None and not self.kind.linear
        return unconstrained and self.layout.axes == 2 and self.method.shrink == "warm"

    def _projects(self) -> bool:
        """Whether this is plain TV, with no argument that calls for ADMM."""
        asks_for_admm = self.method.tol is not None or self.method.rho is not None
        return self._is_plain() and self.kind.threshold and not asks_for_admm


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
    sizes = Sizes(contrast=problem.scales().deviation, slope=problem.scales().slope)
    return float(choose_rho(sizes, problem.group_penalty(), kind))
