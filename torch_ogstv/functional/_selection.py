"""Estimating the noise, and choosing ``lam``."""

from typing import Any

import torch
from torch import Tensor

from .._docstrings import described
from .._docstrings.glossaries import CHOOSING_LAM
from .._estimation.knots import lam_for_trend
from .._estimation.noise import checked_noise, noise_level
from .._estimation.rule import lam_by_rule
from .._estimation.sure import Denoiser, factor_by_sure, factor_on_rule, unit_of_lam
from .._ops import compiling_to_run, has_fast_kernels, has_values, opaquely, readable
from .._problems.base import Problem
from .._problems.checks import Scalar
from .._problems.images import ImageProblem
from .._problems.inverse import InverseProblem
from .._problems.layout import Layout
from .._problems.signals import GroupSparseProblem
from .._problems.trend import TrendProblem
from .._terms.bundles import map_tensors
from .._warning import warn
from ._registry import Layer, pose
from ._signals import mtvd1d


@described()
def estimate_noise(y: Tensor, axes: int = 2) -> Tensor:
    """The standard deviation of the white noise in each signal (``axes=1``), image or volume.

    It takes the median size of the high frequencies in small blocks, which edges and outliers
    hardly move. Only the half of the blocks with the weakest low frequencies counts, which leaves
    out texture and, as white noise is independent across frequencies, adds no bias. NaN, infinity
    and exactly flat backgrounds, such as padding or saturation, are left out too. In a signal, or
    if gaps leave few whole blocks, it takes what a polynomial leaves of a few neighbouring values.

    Args:
        y: real or complex data, whose leading axes are batch.
        axes: how many of its last axes make up one sample: 1, 2 or 3.

    Returns:
        A tensor without a gradient, whose last ``axes`` axes have size one, so that it broadcasts
        against ``y``. For complex ``y`` it is the deviation of the real and of the imaginary part.
        It is NaN for a sample with almost no values.

    >>> F.estimate_noise(0.1 * torch.randn(2, 256, 256)).round(decimals=2).flatten()
    tensor([0.1000, 0.1000])
    """
    if axes not in (1, 2, 3):
        raise ValueError(f"axes is {axes!r}; pass 1 for signals, 2 for images or 3 for volumes.")
    layout = Layout(y, axes, complex_ok=True)
    return layout.unpack_parameter(noise_level(layout.field))


@described(CHOOSING_LAM)
def suggest_lam(
    layer: Layer, y: Tensor, *args: Any, sigma: Scalar | None = None, **kwargs: Any
) -> Tensor:
    """A ``lam`` for each sample of ``layer(y, lam, *args, **kwargs)``, under white noise.

    The rule is ``lam = sigma / ‖w‖ · exp(c · features)``, where ``w`` are the group weights, and
    ``c`` was fitted on photographs for the least squared error. The features are the layer's
    arguments, and how far the data's own variation stands above the noise. It costs a few passes
    over ``y``, and scales with the data. Gaps and flat backgrounds are left out, and the weights of
    a ``mask`` scale the result. With ``opponent=True`` there is a ``lam`` for each channel. With
    ``fidelity="poisson"``, ``sigma`` is the noise at the mean count.

    Two kinds of data are beyond the rule: a trend with a jump, a peak or a burst, and counts whose
    light lies in a few places. There it searches as `sure_lam` does, or with a ``psf`` warns.
    Deciding that synchronises with a GPU once. Under ``vmap`` and export, the rule stands.

    A volume of counts with a ``psf`` and ``bounds`` has a rule of its own, for sparse and dense
    specimens alike. That takes 40 steps of Richardson-Lucy, to see how thin the specimen is.

    Args:
        layer: `functional.tv1d`, `functional.gstv1d`, `functional.trend1d`, or any of the TV layers
            for images and volumes.

    >>> y = torch.rand(2, 1, 64, 64)
    >>> F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, group_size=5), group_size=5).shape
    torch.Size([2, 1, 64, 64])
    """
    problem = pose(layer, y, 0.0, *args, **kwargs).problem
    layout = problem.layout
    _check_ruled(problem, kwargs)
    if layer is mtvd1d or not isinstance(problem, (GroupSparseProblem, ImageProblem, TrendProblem)):
        raise ValueError(
            f"layer is {layer.__name__}, which has no fitted rule; pass it to sure_lam instead."
        )
    if isinstance(problem, ImageProblem) and problem.kind.fidelity.noise is None:
        raise ValueError(
            f"fidelity is {kwargs['fidelity']!r}, but the rule is for Gaussian noise or counts; "
            "pass fidelity='l2'."
        )
    if problem.trivial():
        return layout.unpack_parameter(layout.field.new_zeros(len(layout.field)))
    suggestion = (
        lam_for_trend(problem, sigma)
        if isinstance(problem, TrendProblem)
        else lam_by_rule(problem, sigma)
    )
    if isinstance(problem, ImageProblem) and problem.opponent:
        lam = suggestion.lam.view(*y.shape[: -layout.axes], *[1] * layout.axes)
    else:
        lam = layout.unpack_parameter(suggestion.lam)

    doubtful = suggestion.doubtful
    if doubtful is not None and compiling_to_run():
        return opaquely(suggest_lam, [lam], layer, y, *args, sigma=sigma, **kwargs)[0].detach()
    if doubtful is None or not has_values(doubtful) or not doubtful.any():
        return lam
    if kwargs.get("psf") is not None:
        warn(
            "Most of the light in y lies in a few places, unlike the photographs that the rule was "
            "fitted on; check its lam by eye, as a smaller one may be better."
        )
        return lam
    if isinstance(problem, TrendProblem) and not (y.is_cpu or has_fast_kernels(y)):
        # The search takes thousands of exact TV solves, each thousands of portable operations.
        y, sigma, args, items = map_tensors(Tensor.cpu, (y, sigma, args, tuple(kwargs.items())))
        with torch.device("cpu"):
            return suggest_lam(layer, y, *args, sigma=sigma, **dict(items)).to(lam.device)
    with torch.no_grad():
        factor = factor_on_rule(_denoiser(layer, problem, lam, args, kwargs), problem, suggestion)
    return lam * layout.unpack_parameter(torch.where(doubtful, factor, 1))


@torch.no_grad()
@described(CHOOSING_LAM)
def sure_lam(
    layer: Layer, y: Tensor, *args: Any, sigma: Scalar | None = None, **kwargs: Any
) -> Tensor:
    """The ``lam`` of least estimated error for each sample of ``layer(y, lam, *args, **kwargs)``.

    Under white Gaussian noise, ``‖x − y‖² + 2σ²·div x`` is on average the squared error of ``x``
    plus a constant (Stein's unbiased risk estimate), so no clean reference is needed. The
    divergence is probed with fixed random signs, and ``lam`` is found by golden-section search, in
    24 calls of the layer, or more for samples of under 4,096 values.

    Args:
        layer: any of the denoising functions, without a ``psf`` or a ``mask``.

    >>> y = (torch.arange(400) // 100).float() + 0.1 * torch.randn(3, 400)
    >>> F.sure_lam(F.tv1d, y).shape
    torch.Size([3, 1])
    """
    problem = pose(layer, y, 0.0, *args, **kwargs).problem
    layout = problem.layout
    for name in ("psf", "mask"):
        if kwargs.get(name) is not None:
            raise ValueError(
                f"{name} is given, but this estimate is for denoising; pass it to suggest_lam "
                "instead."
            )
    if kwargs.get("fidelity") == "poisson":
        raise ValueError(
            f"fidelity is {kwargs['fidelity']!r}, but this estimate is for Gaussian noise; pass it "
            "to suggest_lam instead."
        )
    if problem.trivial():
        return layout.unpack_parameter(layout.field.new_zeros(len(layout.field)))
    if readable(y) and not y.isfinite().all():
        raise ValueError(
            "y holds NaN or infinity, which the layer would spread; pass the finite values alone, "
            "or pass y to suggest_lam, which leaves gaps out."
        )
    noise = checked_noise(layout.field) if sigma is None else layout.per_sample(sigma, "sigma")
    unit = layout.unpack_parameter(unit_of_lam(problem, noise))
    factor = factor_by_sure(_denoiser(layer, problem, unit, args, kwargs), problem, noise)
    return unit * layout.unpack_parameter(factor)


def _check_ruled(problem: Problem, arguments: dict[str, Any]) -> None:
    unfitted = {
        "fidelity": isinstance(problem, InverseProblem),
        "positions": arguments.get("positions") is not None,
        "couple_channels": isinstance(problem, TrendProblem) and problem.layout.coupled,
    }
    for name in filter(unfitted.get, unfitted):
        others = "compare some by hand" if name == "fidelity" else "pass it to sure_lam instead"
        raise ValueError(
            f"{name} is given, for which there is no fitted rule on signals; {others}."
        )


def _denoiser(
    layer: Layer, problem: Problem, lam: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Denoiser:
    layout = problem.layout
    working_type = torch.promote_types(layout.dtype, torch.float32)
    lowest = problem.kind.fidelity.lowest if isinstance(problem, ImageProblem) else None

    def denoise(field: Tensor, factor: Tensor) -> Tensor:
        data = layout.unpack(field if lowest is None else field.clamp(min=lowest), working_type)
        return layout.pack(layer(data, lam * layout.unpack_parameter(factor), *args, **kwargs))

    return denoise
