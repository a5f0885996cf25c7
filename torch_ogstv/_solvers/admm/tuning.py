"""ADMM's penalty parameters and step counts, for each kind of problem.

They set the speed of convergence, not the minimiser. The results of ``iters`` depend on them, so a
release fixes them. ``benchmarks/rho.py`` measures how far they are from the best.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._terms.fidelities import Fidelity
from ..._terms.fields import root, total
from ..._terms.penalty import Penalty
from ..._terms.tuning import Tuning

_TINY = 1e-30
_LEAST_SIGNAL_RHO = 1e-3
# A specimen has about this many times the contrast of its blurred image, so the groups need a
# smaller rho. The bounds hold most of its voxels at zero, and keep the larger one.
_FLUORESCENCE = 10.0


class Kind(NamedTuple):
    """What the tuning goes by."""

    fidelity: Fidelity
    blurred: bool
    masked: bool  # by the user, rather than by the margin of a free boundary
    threshold: bool  # whether the group step is an exact soft threshold
    indirect: bool = False  # whether the data term stands for another, in the steps of that
    fluorescence: bool = False  # whether it deconvolves a volume of counts within bounds

    @property
    def denoises(self) -> bool:
        """Whether the data term is ``½‖x − y‖²``."""
        return self.fidelity.quadratic and not (self.blurred or self.masked or self.indirect)

    @property
    def suits_outliers(self) -> bool:
        """Whether ``rho`` is chosen for them. Only a small one can sharpen them through a blur."""
        return self.blurred and self.fidelity.smooth


def default_iters(kind: Kind, circular: bool) -> int:
    if kind.masked or not kind.fidelity.smooth:
        return 200
    if kind.blurred and not circular:
        return 100
    return 50


def tuning_for(kind: Kind, force_per_lam: float, splits: bool) -> Tuning:
    """For images. ``splits`` is whether the fidelity has a split of its own."""
    if kind.denoises:
        return Tuning("denoising", force_per_lam)
    if not kind.fidelity.smooth:
        return Tuning("kinked", force_per_lam, 0.5 if kind.threshold else 0.3, fit_base=4.5)
    factor = kind.fidelity.rho_factor
    tuning = Tuning("smooth", force_per_lam, (0.4 if kind.threshold else 0.2) / factor)
    if kind.fluorescence:
        share = _FLUORESCENCE * tuning.threshold_share
        return tuning._replace(threshold_share=share, fit_base=0.08, fit_factor=7.5, fit_power=0.5)
    if splits and kind.blurred:
        return tuning._replace(fit_base=0.02, fit_factor=0.3 * factor, fit_power=0.5)
    return tuning._replace(fit_factor=0.4) if splits else tuning


def bounds_weight(kind: Kind) -> float:
    """The penalty parameter of the bounds, over ``rho``."""
    return _FLUORESCENCE if kind.fluorescence else 1.0


def force_per_strength(penalty: Penalty) -> tuple[float, Tensor | None]:
    """The typical size of the subgradient for one difference: a constant, and any other factor."""
    windows, weight_map = penalty.windows, penalty.weight_map
    factor = None if weight_map is None else weight_map.flatten(1).mean(1)
    if windows.weights is None:
        return (math.prod(windows.size) / penalty.coupled) ** 0.5, factor
    norm = root(total(windows.weights))
    return penalty.coupled**-0.5, norm if factor is None else factor * norm


def envelope_rho_factor(kind: Kind) -> float:
    """A factor on the parameter of the envelope's solver, whose data is small beside ``lam``."""
    return 4.0 if kind.threshold else 8.0


def choose_rho_ratio(ratio: Tensor) -> Tensor:
    """TGV's second parameter over its first, from ``ratio`` rounded to half an octave."""
    half_octaves = (2 * ratio.detach().clamp(0.1, 30).log2()).round()
    return 3 * half_octaves.exp2()


def choose_trend_rho(lam: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
    """The parameter ``(B, 1)`` of trend filtering, whose solve smooths over about ``√rho`` samples.

    That should be a share of the distance between knots.
    """
    return _power_law(lam.mean(1), noise, weights, factor=1.5, power=0.8)[:, None]


def choose_signal_rho(penalty: Penalty, noise: Tensor, weights: Tensor) -> Tensor:
    """That for complex signals, ``(B,)``. Their flat stretches grow with ``lam`` over the noise."""
    constant, factor = force_per_strength(penalty)
    force = penalty.strength * (constant if factor is None else constant * factor)
    return _power_law(force, noise, weights, factor=3.0, power=1.0)


def _power_law(
    force: Tensor, noise: Tensor, weights: Tensor, factor: float, power: float
) -> Tensor:
    """The length of a row limits it. In logarithms, no quotient or derivative overflows."""
    weight = weights.mean(1)
    logarithm = force.clamp(min=_TINY).log() - (weight * noise).clamp(min=_TINY).log()
    rho = factor * torch.exp((power * logarithm).clamp(max=-math.log(_TINY)))
    return weight * rho.clamp(min=_LEAST_SIGNAL_RHO, max=weights.shape[1] ** 2 / 32)
