"""ADMM's penalty parameters and step counts, for each kind of problem.

They set the speed of convergence, not the minimiser. The results of ``iters`` depend on them, so a
release fixes them. ``benchmarks/rho.py`` measures how far they are from the best.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..._terms.fidelities import Fidelity
from ..._terms.fields import total
from ..._terms.penalty import Penalty


class Kind(NamedTuple):
    """What the tuning goes by."""

    fidelity: Fidelity
    blurred: bool
    masked: bool  # by the user, rather than by the margin of a free boundary
    threshold: bool  # whether the group step is an exact soft threshold
    second_order: bool = False

    @property
    def denoises(self) -> bool:
        """Whether the data term is ``½‖x − y‖²``."""
        return self.fidelity.quadratic and not (self.blurred or self.masked)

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


class Sizes(NamedTuple):
    """Of the data, for each sample."""

    contrast: Tensor  # the standard deviation
    rms_difference: Tensor


def choose_rho(sizes: Sizes, penalty: Penalty, kind: Kind) -> Tensor:
    """The parameter of the split ``v = Dx``, for each sample."""
    force = _force(penalty)
    # These make the shrinkage's threshold, force / rho, a share of the data's contrast.
    if not kind.fidelity.smooth:
        share = 0.5 if kind.threshold else 0.3
        return _snap(force) / (share * sizes.contrast)
    if not kind.denoises:
        share = (0.4 if kind.threshold else 0.2) / kind.fidelity.rho_factor
        return _snap(force / sizes.contrast.detach()) / share
    # The solve smooths over about √rho pixels, which should match how far the penalty does.
    ratio = _snap(force / (sizes.rms_difference + 1e-15))
    weak = 0.2 * ratio / (ratio + 0.02)
    strong = 7.5 * ratio**2 / (1 + 0.75 * ratio**2)
    return weak + strong


def choose_fit_rho(sizes: Sizes, rho: Tensor, kind: Kind) -> Tensor:
    """The parameter of the fidelity's split, if it has one."""
    if not kind.fidelity.smooth:
        return 4.5 / sizes.contrast
    if kind.blurred:
        return 0.02 + 0.3 * kind.fidelity.rho_factor * rho.sqrt()
    return 0.4 * rho


def fit_rho_power(kind: Kind) -> float:
    """The power of ``rho`` that `choose_fit_rho` follows."""
    return 0.5 if kind.blurred and kind.fidelity.smooth else 1.0


def envelope_rho_factor(kind: Kind) -> float:
    """A factor on the parameter of the envelope's solver, whose data is small beside ``lam``."""
    return 4.0 if kind.threshold else 8.0


def choose_rho_ratio(ratio: Tensor) -> Tensor:
    """TGV's second parameter, over its first."""
    return 3 * _snap(ratio.detach().clamp(0.1, 30)) ** 2


def choose_trend_rho(lam: Tensor, noise: Tensor, weights: Tensor) -> Tensor:
    """The parameter ``(B, 1)`` of trend filtering, whose solve smooths over about ``√rho`` samples.

    That should be a share of the distance between knots, which the length of a row limits.
    """
    weight = _snap(weights.detach().mean(1))
    ratio = _snap(lam.detach().mean(1) / (weight * noise + 1e-30), widest=60)
    rho = (1.5 * ratio**0.8).clamp(min=1e-3, max=weights.shape[1] ** 2 / 32)
    return (weight * rho)[:, None]


def choose_signal_rho(penalty: Penalty, noise: Tensor, weights: Tensor) -> Tensor:
    """That for complex signals, ``(B,)``. Their flat stretches grow with ``lam`` over the noise."""
    weight = _snap(weights.detach().mean(1))
    ratio = _snap(_force(penalty) / (weight * noise + 1e-30), widest=60)
    return weight * (3 * ratio).clamp(min=1e-3, max=weights.shape[1] ** 2 / 32)


def _force(penalty: Penalty) -> Tensor:
    """The typical size of the penalty's subgradient for one difference."""
    lam = penalty.strength
    if penalty.weight_map is not None:
        lam = lam * penalty.weight_map.flatten(1).mean(1)
    windows = penalty.windows
    energy = math.prod(windows.size) if windows.weights is None else total(windows.weights)
    return (lam * (energy / penalty.coupled) ** 0.5).detach()


def _snap(ratio: Tensor, widest: int = 10) -> Tensor:
    """Round a ratio to half an octave, up to ``widest`` octaves. That needs no gradient."""
    half_octaves = (2 * ratio.log2()).round().clamp(-80, 2 * widest)
    return (half_octaves / 2).exp2()
