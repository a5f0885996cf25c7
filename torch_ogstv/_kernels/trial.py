"""Trying a set of kernels against the portable ones, before they are trusted on a device."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._terms.bundles import map_tensors, tensors
from .._terms.normalisation import Normalisation
from .._terms.operands import Bands, Dual, Proximal, Split, Steps, Units, Wanted, Weighting
from .._terms.penalty import Penalty, RowPenalty
from .._terms.tuning import Sample, Tuning
from .._terms.windows import Windows
from . import portable

_TOLERANCE = 1e-3  # of the largest value. A wrong kernel is off by far more, and rounding by less.


def fault_of(kernels: ModuleType, device: torch.device) -> str | None:
    """What is wrong with the kernels on this device, if anything is."""
    for name, operands in _calls():
        expected = tensors(getattr(portable, name)(*operands))
        try:
            found = getattr(kernels, name)(*map_tensors(lambda x: x.to(device), operands))
            found = [x.cpu() for x in tensors(found)]
        except Exception as error:  # Triton, its compilers and the driver each have their own.
            return f"{name} failed with {described(error)}"
        if not all(_agree(a, b) for a, b in zip(found, expected, strict=True)):
            return f"{name} gave a wrong result"
    return None


def described(error: Exception) -> str:
    """In one line. Triton wraps a compiler's error once for each function that led to it."""
    while isinstance(error.__cause__, Exception):
        error = error.__cause__
    return f"{type(error).__name__}: {''.join(str(error).strip().splitlines()[:1])}"


def _agree(found: Tensor, expected: Tensor) -> bool:
    if expected.numel() == 0:
        return True
    return bool((found - expected).abs().max() <= _TOLERANCE * expected.abs().max())


def _calls() -> Iterator[tuple[str, tuple[Any, ...]]]:
    """The kernels of ordinary calls, on a few blocks each, with a seed of their own."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")

    strength = 0.1 + 0.1 * draw(2)
    rows = draw(2, 70)
    yield "tridiagonal", (Bands(draw(2, 69), 3 + rows, draw(2, 69)), rows)
    yield "tv", (rows, strength[:, None])
    signals = (rows, draw(2, 70), RowPenalty(strength, None, None, 3), 0.1 * draw(2, 2))
    yield "gstv", signals
    yield "gstv_backward", (draw(2, 70), draw(2, 70), *signals)

    x = draw(2, 1, 1, 9, 40)
    a, b, c, d = draw(4, 2, 2, 1, 9, 40)
    balls = Penalty(strength, None, Windows((1, 1, 1), None, circular=False), coupled=2)
    projection = (x, Dual(0 * a, 0 * b), balls, Steps(0, 5))
    yield "fista", projection
    around = balls._replace(windows=balls.windows._replace(circular=True))
    yield "fista_backward", (a, b, x, Dual(c, d), around, Steps(0, 5))
    dual = Dual(*torch.zeros(2, 2, 3, 3, 3, 40, dtype=torch.float32, device="cpu"))
    yield "fista", (x.view(2, 1, 3, 3, 40), dual, balls._replace(coupled=3), Steps(0, 2))
    groups = Penalty(strength, None, Windows((1, 3, 3), None, circular=False), 1, (1, 9, 40))
    yield "admm", (x, x, Split(a, b), groups, strength, 1.8)
    yield "admm_backward", (x, a, b, c, d, groups, strength, 1.8)
    yield "penalise_with_gradients", (x, groups._replace(extent=None), None, 2, False)
    yield "roughness_with_gradient", (a[:, :, 0], Weighting(x[:, :, 0], *[None] * 4), 2, True)
    fit = Proximal(c, d, strength.view(2, 1, 1, 1, 1), "l2")
    yield "pointwise", (a, None, Split(b, c), fit, 1.8)
    yield "pointwise_backward", (a, b, c, Split(d, a), fit, Wanted(True, True, True), 1.8)

    units = Normalisation(draw(2, 1, 1, 1, 1), strength)
    yield "measure", (x, None, 2, True)
    mean = x.mean((2, 3, 4), keepdim=True)
    yield "measure_backward", (strength, strength, x, mean, strength, strength, 2)
    sample = (Sample(strength, strength, None, None, None, None, 3 * strength), Tuning("denoising"))
    yield "prepare", sample
    yield "prepare_backward", (strength, None, strength, None, *sample)
    yield "enter", (x, units, strength)
    yield "finish", (x, 0.5 * x, units)
    yield "convert", (a, b, Units(None, *(1 + draw(3, 2))), Units(None, *(1 + draw(3, 2))))
