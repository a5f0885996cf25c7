"""Scenes and noise like those of cameras and microscopes, made from clean photographs."""

import io
import math
import random
import string
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import interpolate, softshrink
from torchvision.transforms import v2

import torch_ogstv.functional as F
from torch_ogstv._terms.colour import from_opponent

_GRAIN_LAM = 0.003  # for a noise of about 4/255


class Photograph(NamedTuple):
    """Enlarged, its own grain would be correlated noise that is labelled as clean."""

    original: Tensor
    without_grain: Tensor

    @staticmethod
    def of(x: Tensor) -> "Photograph":
        lam = _GRAIN_LAM * torch.tensor([1, 2, 2]).view(3, 1, 1)
        return Photograph(x, F.ogstv2d(x, lam, opponent=True, nonconvexity=0.4, iters=12))


def scene(source: Photograph, side: int, grey: bool) -> Tensor:
    """A crop at a random zoom. A camera's own pixels are softer than those of these photographs."""
    if chance(0.08):
        return _page(side).expand(1 if grey else 3, -1, -1)
    zoom = random.choice([1, 1, between(0.6, 1), between(1, 4), between(1.5, 4)])
    photograph = source.without_grain if zoom > 1 or chance(0.3) else source.original
    span = min(round(side / zoom), *photograph.shape[1:])
    x: Tensor = v2.RandomCrop(span)(photograph)
    x = interpolate(x[None], (side, side), mode="bicubic", antialias=True)[0].clamp(0, 1)
    x = x.flip(2) if chance(0.5) else x
    x = x.mT if chance(0.5) else x
    if grey:
        x = x.mean(0, keepdim=True)
        if chance(0.45):  # Bright things on a dark ground.
            x = 1 - x if chance(0.5) else x
            x = (x - x.quantile(random.uniform(0, 0.6))).relu() ** between(1, 2)
            x = between(0.2, 1) * x / (x.max() + 1e-6) + between(0.003, 0.08)
    if chance(0.2):  # Haze.
        x = torch.lerp(x.mean(), x, between(0.3, 1))
    return x.contiguous()


def observed(clean: Tensor) -> tuple[Tensor, Tensor]:
    """A noisy picture of the scene, and the picture that the same steps make without noise."""
    drawn = (clean.diff() == 0).float().mean() > 0.5  # and so most likely clean
    odds = [10 if drawn else 1.6, 2, 2.4, 5]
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
    return _stored(noisy, quality), _stored(clean, quality)


def between(low: float, high: float) -> float:
    """Uniform on a logarithmic scale."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return random.random() < probability


def _page(side: int) -> Tensor:
    """Text and ruled lines."""
    paper, ink = random.choice(
        [(255, 0), (0, 255), (random.randint(170, 255), random.randint(0, 90))]
    )
    image = Image.new("L", (side, side), paper)
    pen = ImageDraw.Draw(image)
    pen.fontmode = "1" if chance(0.3) else "L"
    size = round(between(7, 30))
    font = ImageFont.load_default(size)
    for top in range(0, side, round(size * between(1, 2.5))):
        text = "".join(
            random.choices(string.ascii_lowercase + "0123456789.,       ", k=3 * side // size)
        )
        pen.text((random.randint(-5, 20), top), text, ink, font)
        if chance(0.15):
            pen.line((0, top, side, top), ink)
    return torch.tensor(np.asarray(image))[None] / 255


def _counted(clean: Tensor) -> Tensor:
    """A slow detector smears its noise along the rows, and a colour sensor both ways."""
    gain = between(0.001, 0.1)
    noise = gain * torch.poisson(clean / gain) - clean
    noise = noise + between(0.001, 0.03) * torch.randn_like(clean)
    if chance(0.6):
        across = between(0.3, 1.1)
        smeared = _blurred(noise, random.choice([0, across, across * random.random()]), across)
        noise = smeared * noise.std() / smeared.std()
    return clean + noise * _patchiness(clean, 0.15)


def _processed_noise(like: Tensor) -> Tensor:
    """Of unit deviation in its brightness: demosaiced, partly smoothed away, and sharpened."""
    planes = []
    for index in range(len(like)):
        white = torch.randn_like(like[:1])
        width = between(0.35, 1.5) if index == 0 or chance(0.2) else between(0.7, 4)
        noise = _blurred(white, width, width)
        wider = _blurred(white, 2.5 * width, 2.5 * width)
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


def _blurred(x: Tensor, down: float, across: float) -> Tensor:
    """By a Gaussian of these deviations, around the edges."""
    rows = torch.fft.fftfreq(x.shape[1])[:, None]
    columns = torch.fft.rfftfreq(x.shape[2])
    gain = torch.exp(-2 * math.pi**2 * ((down * rows) ** 2 + (across * columns) ** 2))
    return torch.fft.irfft2(torch.fft.rfft2(x) * gain, x.shape[1:])


def _stored(x: Tensor, quality: int | None) -> Tensor:
    """In 8 bits, and as a JPEG of this quality."""
    levels = (255 * x).round().clamp(0, 255)
    if quality is not None:
        file = io.BytesIO()
        image = Image.fromarray(levels.byte().movedim(0, -1).squeeze(-1).numpy())
        image.save(file, "JPEG", quality=quality, subsampling=quality % 3)
        levels = torch.tensor(np.atleast_3d(np.array(Image.open(file)))).movedim(-1, 0)
    return levels / 255
