"""ADMM with a denoiser in the place of a proximal map, at falling levels of noise."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ._data_step import Sensing

Denoiser = Callable[[Tensor, Tensor], Tensor]

_LEAST_RELATIVE_NOISE = 0.1  # The denoiser has work to do even on exact data.


class StepWeights(NamedTuple):
    """A row of a schedule."""

    level: Tensor  # The denoiser's noise is exp(level) · contrast · relative_noise ** power.
    power: Tensor
    spread: Tensor  # The variance of its error is exp(spread) · noise² · laplacian ** tilt.
    tilt: Tensor
    memory: Tensor  # the share of the multiplier that the step starts from
    share: Tensor  # of its result in the answer, beside the earlier steps'


class Iterate(NamedTuple):
    z: Tensor  # the denoiser's last result
    multiplier: Tensor
    misfit: Tensor | None = None  # of the last data step, from which the next one starts
    taken: int = 0  # steps

    @staticmethod
    def at(guess: Tensor) -> "Iterate":
        return Iterate(guess, multiplier=torch.zeros_like(guess))


class Proposal(NamedTuple):
    """The first half of a step: an image for the denoiser."""

    x: Tensor
    noisy: Tensor  # with any dither
    noise: Tensor  # the level to denoise it at
    spread: Tensor  # as `Sensing.nearest` took it
    misfit: Tensor
    number: int  # of the step

    def denoised_to(self, z: Tensor) -> Iterate:
        return Iterate(z, (self.x - z) / self.noise.square(), self.misfit, self.number + 1)


class PlugAndPlay(NamedTuple):
    """The problem. Its numbers are ``(B, 1, 1, 1)``."""

    sensing: Sensing
    sigma: Tensor  # above zero
    contrast: Tensor  # the typical difference in the image, over a few pixels
    laplacian: Tensor  # its half spectrum, above zero
    dither: Tensor | None = None  # to add to what is denoised, in units of its noise

    @property
    def relative_noise(self) -> Tensor:
        """About ``sigma / contrast``."""
        return ((self.sigma / self.contrast).square() + _LEAST_RELATIVE_NOISE**2).sqrt()

    def propose(self, iterate: Iterate, step: StepWeights) -> Proposal:
        noise = step.level.exp() * self.contrast * self.relative_noise**step.power
        spread = step.spread.exp() * (noise / self.sigma).square() * self.laplacian**step.tilt
        offset = step.memory * noise.square() * iterate.multiplier
        x, misfit = self.sensing.nearest(iterate.z - offset, spread, iterate.misfit)
        noisy = x = x + offset
        if self.dither is not None:  # Its sign alternates, or what is left of it would add up.
            noisy = x + (-1) ** iterate.taken * noise * self.dither
        return Proposal(x, noisy, noise, spread, misfit, iterate.taken)

    def run(self, iterate: Iterate, denoise: Denoiser, schedule: Tensor) -> Tensor:
        """A running mean of the steps' results."""
        answer = iterate.z
        for step in map(StepWeights._make, schedule):
            proposal = self.propose(iterate, step)
            iterate = proposal.denoised_to(_turned(denoise, proposal))
            answer = torch.lerp(answer, iterate.z, step.share)
        return answer


def _turned(denoise: Denoiser, proposal: Proposal) -> Tensor:
    """Each step sees the image in another of its eight orientations, so that errors average out."""
    number, noise = proposal.number, proposal.noise
    flips = [axis for axis, bit in ((2, 1), (3, 2)) if number & bit]
    transposed = (number ^ number >> 2) & 1
    x = proposal.noisy.flip(flips)
    x = denoise(x.mT.contiguous(), noise).mT if transposed else denoise(x, noise)
    return x.flip(flips)
