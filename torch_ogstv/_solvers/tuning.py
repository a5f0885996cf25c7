"""ADMM's penalty parameters and step counts, for each kind of problem.

They set the speed of convergence, not the minimiser. The constants come from grid searches on
crops of photographs, and ``benchmarks/convergence.py`` checks them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._kernels.portable.groups import Penalty


class Kind(NamedTuple):
    l1: bool
    complex: bool
    blurred: bool
    masked: bool  # by the user, rather than by the margin of a free boundary
    threshold: bool  # whether the group step is an exact soft threshold


def default_iters(kind: Kind, circular: bool) -> int:
    if kind.l1 or kind.masked:
        return 200
    return 100 if kind.blurred and not circular else 50


def choose_rho(y: Tensor, penalty: Penalty, axes: int, kind: Kind) -> Tensor:
    """The parameter of the split ``v = Dx``, for each sample."""
    force = _force(penalty)
    if kind.l1:
        return _snap(force) / ((0.5 if kind.threshold else 0.3) * _contrast(y))
    y = y.detach()
    if kind.blurred or kind.masked:
        # The shrinkage's threshold, force / rho, is best near the size of a typical difference.
        return _snap(force / _contrast(y)) / (0.4 if kind.threshold else 0.2)
    # The solve smooths over about √rho pixels, which should match how far the penalty does.
    norms = torch.stack(
        [torch.linalg.vector_norm(y.diff(dim=~k).flatten(1), dim=1) for k in range(axes)]
    )
    ratio = _snap(force * torch.rsqrt(norms.square().mean(0) / math.prod(y.shape[1:]) + 1e-30))
    return 0.2 * ratio / (ratio + 0.02) + 7.5 * ratio**2 / (1 + 0.75 * ratio**2)


def stiffening(kind: Kind, tol: float | None) -> float:
    """A factor on the chosen parameter. The last digits lie in tiny groups, which need a large one.

    It slows everything else, which a weaker fidelity than that of denoising can afford less.
    """
    most = 2.0 if kind.l1 else 4.0 if kind.blurred else 32.0
    return 1.0 if tol is None else min(max(1e-4 / tol, 1.0) ** 0.35, most)


def choose_fit_rho(y: Tensor, rho: Tensor, kind: Kind) -> Tensor:
    """The parameter of the fidelity's split, if it has one."""
    if kind.l1:
        return 4.5 / _contrast(y)
    return 0.02 + 0.3 * rho.sqrt() if kind.blurred else 0.4 * rho


def _force(penalty: Penalty) -> Tensor:
    """The typical size of the penalty's subgradient for one difference."""
    strength, profile, (size, weights, _), members, _ = penalty
    if profile is not None:
        strength = strength * profile.flatten(1).mean(1)
    energy = math.prod(size) if weights is None else weights.flatten(1).sum(1)
    return (strength * (energy / members) ** 0.5).detach()


def _contrast(y: Tensor) -> Tensor:
    """The standard deviation of each sample, kept off zero."""
    y = y.flatten(2)
    return ((y - y.mean(2, keepdim=True)).square().mean((1, 2)) + 1e-12).sqrt()


def _snap(ratio: Tensor) -> Tensor:
    """Round a ratio to half an octave. Being piecewise constant, it needs no gradient."""
    return (2 * ratio.log2()).round().clamp(-80, 20).div(2).exp2()
