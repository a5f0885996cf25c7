"""Small NumPy inputs, and the comparison of a layer with an oracle's minimiser and cost."""

import numpy as np
import torch
from numpy.testing import assert_allclose

import torch_ogstv.functional as F

rng = np.random.default_rng(0)


def reseed(seed=0):
    rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state


def blocky(*shape):
    return (rng.random(shape) < 0.2).cumsum(-1) % 2 + 0.15 * rng.standard_normal(shape)


def uneven(*shape):
    return 0.3 + rng.random(shape)


def kernel(*shape):
    taps = 0.2 * rng.random(shape)
    taps[(..., *(k // 2 for k in shape[1:]))] += 1
    return taps / taps.sum(tuple(range(1, len(shape))), keepdims=True)


def on_device(value, device):
    if isinstance(value, tuple):
        return tuple(on_device(part, device) for part in value)
    return torch.as_tensor(value, device=device) if isinstance(value, np.ndarray) else value


def check(layer, y, lam, expected, device, where=..., **options):
    """``where`` are the places at which the minimiser is unique."""
    y, lam = (torch.as_tensor(np.asarray(x), device=device) for x in (y, lam))
    options = {name: on_device(value, device) for name, value in options.items()}
    x = layer(y, lam, tol=1e-9, **options)
    assert_allclose(x.cpu().numpy()[where], expected[0][where], rtol=0, atol=1e-5)
    if "psf" not in options or options.get("boundary") == "circular":
        assert_allclose(F.cost(layer, x, y, lam, **options).sum().item(), expected[1], rtol=1e-6)
