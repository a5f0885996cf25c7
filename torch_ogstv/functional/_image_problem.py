"""The restoration problem, for images and volumes."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._kernels.portable.admm import differences
from .._kernels.portable.groups import Penalty, inside_extent
from .._solvers.admm import ADMM
from .._solvers.fista import DEFAULT_ITERS, DualProjection
from .._solvers.protocol import in_own_unit
from .._solvers.restoration import Restoration, convolve, make_admm, transfer_function
from .._solvers.tuning import Kind, choose_rho, default_iters
from . import _checks as check
from ._layout import Layout, make_penalty
from ._problem import Problem, penalty_value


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
        check.option(fidelity, "fidelity", ("l2", "l1"))
        check.option(boundary, "boundary", ("free", "circular"))
        check.option(shrink, "shrink", ("warm", "mm", "explicit"))
        if bounds is not None and layout.complex:
            raise TypeError(f"bounds is {bounds}, but complex y has no order; pass bounds=None.")
        self.isotropic, self.shrink, self.bounds = isotropic, shrink, check.bounds(bounds)
        self.inner_iters = check.count(inner_iters, "inner_iters")
        self.rho = None if rho is None else layout.per_sample(rho, "rho", positive=True)
        self.lam = layout.lam(lam)
        self.windows = layout.windows(group_size, group_weights, boundary == "circular")
        self.psf = None if psf is None else self._checked_psf(psf)
        self.denoising = psf is None and mask is None and bounds is None
        self.kind = Kind(
            l1=fidelity == "l1",
            complex=layout.complex,
            blurred=psf is not None,
            masked=mask is not None,
            threshold=max(self.windows.size) == 1 and self.lam.shape[1] == 1,
        )

        field, self.mask = layout.field, None
        if mask is not None:
            self.mask = self._checked_mask(mask)
            field = _fill_unseen(field, self.mask)
        # With a free boundary, the scene includes all that the blur reaches.
        self.margins = [0] * 6
        if self.psf is not None and boundary == "free" and not self.trivial():
            self.margins = [m for k in reversed(self.psf.shape[2:]) for m in ((k - 1) // 2, k // 2)]
            self.mask = pad(
                torch.ones_like(field[:, :1]) if self.mask is None else self.mask, self.margins
            )
        self.y = self.extend(field)

    def extend(self, field: Tensor) -> Tensor:
        return pad(field, self.margins, mode="replicate") if any(self.margins) else field

    def crop(self, scene: Tensor) -> Tensor:
        for axis, margin in zip((4, 3, 2), self.margins[::2], strict=True):
            scene = scene.narrow(axis, margin, self.layout.field.shape[axis])
        return scene

    def solver(self) -> ADMM | DualProjection:
        if self._projects():
            return DualProjection(*in_own_unit(self.y, self._penalty()))
        problem = Restoration(
            self.y, self._penalty(), self.psf, self.mask, self.bounds, self.layout.axes, self.kind
        )
        return make_admm(problem, self.shrink, self.inner_iters, self.rho, self.tol)

    def default_iters(self) -> int:
        if self._projects():
            return DEFAULT_ITERS
        return default_iters(self.kind, self.windows.circular)

    def scene_penalty(self, x: Tensor) -> Tensor:
        v = differences(x, self.layout.axes)
        inside = inside_extent(v, self.layout.axes, None if self.windows.circular else x.shape[2:])
        return penalty_value(self._penalty()._replace(inside=inside), v)

    def scene_fidelity(self, x: Tensor) -> Tensor:
        if self.psf is not None:
            x = convolve(x, transfer_function(self.psf, x, self.layout.axes), self.layout.axes)
        residual, mask = x - self.y, self.mask
        if not self.kind.l1:
            terms = 0.5 * residual.square()
        elif self.kind.complex:
            terms = 0.5 * torch.complex(
                residual[:, ::2], residual[:, 1::2]
            ).abs().repeat_interleave(2, 1)
        else:
            terms = residual.abs()
        return (terms if mask is None else mask * terms).flatten(1).sum(1)

    def _projects(self) -> bool:
        """Whether this is plain 2-D TV denoising, with no argument that calls for ADMM."""
        plain = (
            self.denoising and self.kind.threshold and not self.kind.l1 and self.layout.axes == 2
        )
        return plain and self.tol is None and self.rho is None and self.shrink == "warm"

    def _penalty(self) -> Penalty:
        lam, windows = self.lam, self.windows
        if any(n > 1 for n in lam.shape[2:]):
            lam = self.extend(lam.expand(-1, -1, *self.layout.field.shape[2:]))
        if self.kind.threshold and windows.weights is not None:
            lam, windows = lam * windows.weights[:, None].sqrt(), windows._replace(weights=None)
        members = self.y.shape[1] * (self.layout.axes if self.isotropic else 1)
        return make_penalty(lam, windows, members, self.y.shape[2:])

    def _full_rank(self, operand: Tensor, name: str) -> Tensor:
        """An operand with only the spatial axes serves all samples."""
        operand, rank = check.real_tensor(operand, name, self.layout.field), len(self.layout.shape)
        if operand.ndim not in (self.layout.axes, rank):
            raise ValueError(
                f"{name} has shape {tuple(operand.shape)}; pass one with {self.layout.axes} axes "
                f"for all samples, or with {rank}, as y has, for each sample or channel."
            )
        return operand[(None,) * (rank - operand.ndim)]

    def _checked_mask(self, mask: Tensor) -> Tensor:
        mask = check.parameter(
            self._full_rank(mask, "mask"), "mask", self.layout.field, self.layout.shape
        )
        return self.layout.pack_operand(mask).expand(-1, -1, *self.layout.field.shape[2:])

    def _checked_psf(self, psf: Tensor) -> Tensor:
        axes, psf = self.layout.axes, self._full_rank(psf, "psf")
        check.broadcasts(psf, "psf", (*self.layout.shape[:-axes], *psf.shape[-axes:]))
        check.psf(psf.flatten(-axes))
        return self.layout.pack_operand(psf)


def _fill_unseen(y: Tensor, mask: Tensor) -> Tensor:
    """Replace what the mask hides, NaN included, by the mean of the rest, to start from."""
    seen, space = mask > 0, (2, 3, 4)
    y = torch.where(seen, y, 0)
    mean = y.sum(space, keepdim=True) / seen.sum(space, keepdim=True).clamp(min=1)
    return torch.where(seen, y, mean)


def typical_rho(axes: int, arguments: dict[str, Any]) -> float:
    """What ``rho=None`` would choose with these arguments for a noisy photograph in [0, 1]."""
    lam = torch.as_tensor(0.02 if arguments["lam"] is None else arguments["lam"]).float().mean()
    with torch.device("cpu"):
        steps = 0.25 + 0.125 * (
            torch.arange(8) % 5
        )  # A contrast of 0.17, and differences near 0.2.
        problem = ImageProblem(
            axes,
            steps.expand(*[8] * axes),
            float(lam),
            arguments["group_size"],
            isotropic=arguments["isotropic"],
            fidelity=arguments["fidelity"],
        )
    kind = problem.kind._replace(
        blurred=arguments["psf"] is not None, masked=arguments["mask"] is not None
    )
    return float(choose_rho(problem.y, problem._penalty(), axes, kind))
