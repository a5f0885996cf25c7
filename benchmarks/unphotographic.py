"""Every layer at its defaults, in float32, on inputs that are unlike a photograph.

The minimiser is the same layer's in float64, at a tight ``tol``. Its gradient comes from central
differences, along random signs: the Jacobian of a convex L2 denoiser is symmetric, and for the
other layers the two are compared through a squared-error loss.
"""

import argparse
import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_ogstv.functional as F
from torch_ogstv import ConvergenceWarning

from .degrade import header, rms, row

Shape = tuple[int, ...]


class Input(NamedTuple):
    y: Tensor
    sigma: float
    mask: Tensor | None = None


def cartoon(shape: Shape) -> Tensor:
    """A disc and a box, at 0.8 and 0.5, on a ground of 0.2."""
    i, j = torch.meshgrid(*(torch.arange(n) / n for n in shape[-2:]), indexing="ij")
    disc = (i - 0.4) ** 2 + (j - 0.35) ** 2 < 0.06
    box = ((i - 0.75).abs() < 0.15) & (j > 0.55) & (j < 0.9)
    return (0.2 + 0.6 * disc + 0.3 * box).expand(shape)


def integers(shape: Shape) -> Input:
    return Input((255 * cartoon(shape) + 5 * torch.randn(shape)).round(), 5)


def bilevel(shape: Shape) -> Input:
    return Input(((cartoon(shape) > 0.4) ^ (torch.rand(shape) < 0.05)).float(), math.sqrt(0.05))


def offset(shape: Shape) -> Input:
    return Input(293 + 0.2 * cartoon(shape) + 0.02 * torch.randn(shape), 0.02)


def hot_pixels(shape: Shape) -> Input:
    y = cartoon(shape) + 0.05 * torch.randn(shape)
    y[..., 5, 7] = 1e4
    y[..., -3, 2] = -300
    return Input(y, 0.05)


def sparse_features(shape: Shape) -> Input:
    return Input((torch.randn(shape) - 1).relu(), 0.26)


def zero_background(shape: Shape) -> Input:
    return Input((cartoon(shape) > 0.7) * (1 + 0.05 * torch.randn(shape)), 0.05)


def gaps(shape: Shape) -> Input:
    """A third of the pixels, and one wide hole."""
    mask = torch.rand(shape) > 1 / 3
    mask[..., 2 : shape[-2] // 2, shape[-1] // 2 : -2] = False
    y = cartoon(shape) + 0.05 * torch.randn(shape)
    return Input(y.masked_fill(~mask, torch.nan), 0.05, mask)


INPUTS = {
    "integers": integers,
    "bilevel": bilevel,
    "offset": offset,
    "hot pixels": hot_pixels,
    "ReLU features": sparse_features,
    "zero background": zero_background,
    "gaps": gaps,
}


class Layer(NamedTuple):
    function: Callable[..., Tensor]
    lam: float  # over the fidelity's gradient at the noise level
    options: dict[str, Any]
    axes: int = 2  # of the input

    @property
    def takes_mask(self) -> bool:
        return self.function not in (F.ogs_shrink1d, F.ogs_shrink2d)

    @property
    def fills_one_way(self) -> bool:
        """Anisotropic TV has many ways to fill a hole, and so has any penalty in 1-D."""
        along_rows = self.function in (F.tv1d, F.gstv1d, F.mtvd1d, F.trend1d)
        return not along_rows and self.options.get("isotropic") is not False

    @property
    def is_prox(self) -> bool:
        """Whether it is a convex L2 denoiser, which never amplifies a gradient."""
        others = {"psf", "fidelity", "nonconvexity"}
        return self.function is not F.mtvd1d and not others & set(self.options)


_TAPS = torch.tensor([0.15, 0.7, 0.15])
LAYERS = {
    "`tv1d`": Layer(F.tv1d, 2.1, {}),
    "`tv1d`, MM": Layer(F.tv1d, 2.1, {"method": "mm"}),
    "`gstv1d`": Layer(F.gstv1d, 0.7, {}),
    "`mtvd1d`": Layer(F.mtvd1d, 2.1, {}),
    "`ogs_shrink1d`": Layer(F.ogs_shrink1d, 0.5, {}),
    "`ogs_shrink2d`": Layer(F.ogs_shrink2d, 0.25, {}),
    "`tv2d`": Layer(F.tv2d, 0.9, {}),
    "`tv2d`, anisotropic": Layer(F.tv2d, 0.73, {"isotropic": False}),
    "`ogstv2d`": Layer(F.ogstv2d, 0.2, {}),
    "`ogstv2d`, strong": Layer(F.ogstv2d, 2.0, {}),
    "`tv3d`": Layer(F.tv3d, 0.6, {}, axes=3),
    "`ogstv3d`": Layer(F.ogstv3d, 0.12, {"group_size": 2}, axes=3),
    "`tv2d`, blur": Layer(F.tv2d, 0.5, {"psf": torch.outer(_TAPS, _TAPS)}),
    "`ogstv2d`, L1": Layer(F.ogstv2d, 0.15, {"fidelity": "l1"}),
    "`trend1d`": Layer(F.trend1d, 2.0, {}),
    "`tgv2d`": Layer(F.tgv2d, 0.9, {}),
    "`gstv1d`, non-convex": Layer(F.gstv1d, 1.0, {"nonconvexity": 0.4}),
    "`ogs_shrink2d`, non-convex": Layer(F.ogs_shrink2d, 0.3, {"nonconvexity": 0.4}),
    "`ogstv2d`, non-convex": Layer(F.ogstv2d, 0.28, {"nonconvexity": 0.4}),
    "`ogstv2d`, opponent": Layer(F.ogstv2d, 0.2, {"opponent": True}, axes=3),
    "`tv3d`, axis weights": Layer(F.tv3d, 0.8, {"axis_weights": (0.4, 1, 1)}, axes=3),
    "`tv2d`, Poisson": Layer(F.tv2d, 0.9, {"fidelity": "poisson"}),
}


class Findings(NamedTuple):
    distance: float  # from the minimiser, over sigma
    gain: float  # the size of the gradient for y, over that of the one that came in
    y_error: float | None  # of that gradient, relative, if the layer is a prox
    lam_error: float  # of that for lam under a squared-error loss
    warned: bool


def problem(layer: Layer, make: Callable[[Shape], Input], seed: int) -> tuple[Input, float]:
    """The input and ``lam``."""
    torch.manual_seed(seed)
    given = make((3, 14, 15) if layer.axes == 3 else (24, 25))
    fidelity = layer.options.get("fidelity")
    if fidelity == "poisson":
        y = given.y.abs()
        return given._replace(y=y), layer.lam * given.sigma / max(y.nanmedian().item(), given.sigma)
    return given, layer.lam * (1 if fidelity == "l1" else given.sigma)


def examine(
    layer: Layer, make: Callable[[Shape], Input], seed: int = 0, for_y: bool = True
) -> Findings:
    given, lam = problem(layer, make, seed)
    masks = {} if given.mask is None else {"mask": given.mask}
    solve = partial(layer.function, **layer.options, **masks)
    signs = torch.randn_like(given.y).sign()

    def minimiser(y: Tensor, lam: float) -> Tensor:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return solve(y, lam, tol=1e-9, iters=4000)

    exact = given.y.double()
    best = minimiser(exact, lam)
    # A result for half the lam stands in for the clean signal.
    d_loss = best - minimiser(exact, lam / 2)
    unique = torch.tensor(True) if given.mask is None or layer.fills_one_way else given.mask
    d_loss = d_loss * unique

    y = given.y.clone().requires_grad_()
    strength = torch.tensor(lam, requires_grad=True)
    with warnings.catch_warnings(record=True, action="always", category=ConvergenceWarning) as said:
        x = solve(y, strength)
    (d_y,) = torch.autograd.grad(x, y, signs, retain_graph=True)
    (d_lam,) = torch.autograd.grad(x, strength, d_loss.float())

    along_lam = (minimiser(exact, 1.002 * lam) - minimiser(exact, 0.998 * lam)) / (0.004 * lam)
    lam_error = abs(d_lam.item() - (along_lam * d_loss).sum().item())
    # Where lam no longer matters, the error is beside a small change of the result instead.
    least_change = 0.01 * given.sigma / lam * math.sqrt(y.numel())
    lam_scale = max((along_lam * unique).norm().item(), least_change) * d_loss.norm().item()
    y_error = None
    if for_y and layer.is_prox and given.mask is None:
        step = 1e-3 * given.sigma
        ahead, behind = (minimiser(exact + sign * step * signs, lam) for sign in (1, -1))
        y_error = rms(d_y - (ahead - behind) / (2 * step))
    error = (x.detach() - best).masked_select(unique)
    return Findings(
        distance=rms(error) / given.sigma,
        gain=rms(d_y),
        y_error=y_error,
        lam_error=lam_error / lam_scale,
        warned=any(w.category is ConvergenceWarning for w in said),
    )


def applies(layer: Layer, make: Callable[[Shape], Input]) -> bool:
    return layer.takes_mask or make is not gaps


_MEASURES = (
    ("distance to the minimiser, over the noise", "distance", ".1%"),
    ("gradient out, over gradient in", "gain", ".2f"),
    ("error of the gradient for `y`, over gradient in", "y_error", ".1%"),
    ("error of the gradient for `lam`", "lam_error", ".1%"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    torch.set_num_threads(1)
    table = {
        name: [
            examine(layer, make, seed) if applies(layer, make) else None for make in INPUTS.values()
        ]
        for name, layer in LAYERS.items()
    }
    header("measure", "median", "worst", "second", "third")
    for title, field, style in _MEASURES:
        found = [
            (value, f"{name} on {kind}" + (" (warns)" if findings.warned else ""))
            for name, cells in table.items()
            for kind, findings in zip(INPUTS, cells, strict=True)
            if findings is not None and (value := getattr(findings, field)) is not None
        ]
        median = statistics.median(value for value, _ in found)
        worst = (f"{value:{style}}: {case}" for value, case in sorted(found, reverse=True)[:3])
        row(title, format(median, style), *worst)


if __name__ == "__main__":
    main()
