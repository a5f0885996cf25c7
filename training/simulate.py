"""Noise like that of cameras and microscopes."""

import io
import math
import random

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate, softshrink

from torch_ogstv._terms.colour import from_opponent

from .draws import between, chance
from .scenes import quiet_roughness

_BUSY = 0.02


def observed(clean: Tensor) -> tuple[Tensor, Tensor]:
    """A noisy picture of the scene, and the picture that the same steps make without noise."""
    drawn = (clean.diff() == 0).float().mean() > 0.5  # and so most likely clean
    busy = quiet_roughness(clean) > _BUSY  # and so better left alone, if in doubt
    odds = [10 if drawn or busy else 1.6, 2, 2.4, 5]
    kind = random.choices(["none", "white", "photons", "processed"], odds)[0]
    if kind == "none":
        noisy = clean
    elif kind == "white":
        noisy = clean + between(0.008, 0.22) * torch.randn_like(clean)
    elif kind == "photons":
        noisy = _counted(clean)
    else:
        noisy = clean + between(0.005, 0.1) * _dependence(clean) * _processed_noise(clean)
    if kind == "white" and chance(0.5):
        return noisy, clean
    quality = random.randint(70, 98) if kind != "photons" and chance(0.45) else None
    return stored(noisy, quality), stored(clean, quality)


def _counted(clean: Tensor) -> Tensor:
    """A slow detector smears its noise along the rows, and a colour sensor both ways."""
    gain = between(0.001, 0.1)
    light = clean - clean.min() if chance(0.5) else clean  # above the detector's black level
    noise = gain * torch.poisson(light / gain) - light
    noise = noise + between(0.0005, 0.03) * torch.randn_like(clean)
    if chance(0.6):
        across = between(0.3, 1.1)
        smeared = blurred(noise, random.choice([0, across, across * random.random()]), across)
        noise = smeared * noise.std() / smeared.std()
    return clean + noise * _patchiness(clean, 0.15)


def _processed_noise(like: Tensor) -> Tensor:
    """Of unit deviation in its brightness: demosaiced, partly smoothed away, and sharpened."""
    planes = []
    for index in range(len(like)):
        white = torch.randn_like(like[:1])
        width = between(0.35, 1.5) if index == 0 or chance(0.2) else between(0.7, 4)
        noise = blurred(white, width, width)
        wider = blurred(white, 2.5 * width, 2.5 * width)
        noise = noise + random.choice([0, -random.random(), 2 * random.random()]) * wider
        noise = noise + random.choice([0, 0, 0.15 * random.random()]) * noise.std() * white
        if chance(0.4):  # Noise reduction leaves the peaks.
            noise = softshrink(noise / noise.std(), random.random())
        planes.append(noise / noise.std() * (1 if index == 0 else between(0.08, 1.2)))
    noise = torch.cat(planes) * _patchiness(like, 0.4)
    return noise if len(like) == 1 else from_opponent(noise, 0) * math.sqrt(3)


def _patchiness(like: Tensor, most: float) -> Tensor:
    """A smooth factor, as from vignetting, local tone curves and adaptive noise reduction."""
    knots = random.randint(2, 16)
    logarithm = interpolate(torch.randn(1, 1, knots, knots), like.shape[1:], mode="bilinear")[0]
    return (most * random.random() * logarithm).exp()


def _dependence(clean: Tensor) -> Tensor:
    """After a tone curve, the noise is strongest at some brightness and falls on both sides."""
    brightness = clean if chance(0.5) else clean.mean(0, keepdim=True)
    distance = (brightness + 0.05).log() - math.log(between(0.08, 0.7))
    return torch.exp(-random.uniform(0, 0.45) * distance.square())


def blurred(x: Tensor, down: float, across: float) -> Tensor:
    """By a Gaussian of these deviations, around the edges."""
    rows = torch.fft.fftfreq(x.shape[1])[:, None]
    columns = torch.fft.rfftfreq(x.shape[2])
    gain = torch.exp(-2 * math.pi**2 * ((down * rows) ** 2 + (across * columns) ** 2))
    return torch.fft.irfft2(torch.fft.rfft2(x) * gain, x.shape[1:])


def stored(x: Tensor, quality: int | None) -> Tensor:
    """In 8 bits, and as a JPEG of this quality."""
    levels = (255 * x).round().clamp(0, 255)
    if quality is not None:
        file = io.BytesIO()
        image = Image.fromarray(levels.byte().movedim(0, -1).squeeze(-1).numpy())
        image.save(file, "JPEG", quality=quality, subsampling=quality % 3)
        levels = torch.tensor(np.atleast_3d(np.array(Image.open(file)))).movedim(-1, 0)
    return levels / 255
