"""Denoising with nothing to choose."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._docstrings import described
from .._docstrings.glossaries import BLIND
from .._estimation.blind.bands import BANDS
from .._estimation.blind.denoising import denoised
from .._estimation.blind.maps import deviation_by_band, noise_deviation
from .._problems import checks as check
from .._problems.checks import Scalar
from .._problems.layout import channels_last, is_channels_last
from .._problems.opponent import check_channels


@described(BLIND)
def denoise(y: Tensor, sigma: Scalar | None = None, *, group_size: int = 3) -> Tensor:
    """Estimate the noise in photographs or micrographs, and remove it.

    The noise may be correlated, as a camera's is, and may follow the brightness. It is estimated
    for each scale, brightness and principal component of the channels. Then `ogstv2d` runs: once
    for white noise, and otherwise at three scales. NaN and infinity are filled in. Large images go
    through in overlapping pieces.

    What is removed has to look like noise. Where it does not, as in a crowded field of stars or a
    mosaic, this holds back and warns.

    This reads values, so it is not for ``torch.compile`` or ``vmap``. Its gradient takes the noise
    as given.

    Args:
        sigma: the deviation of white noise, in the place of the estimate: a number, or one for each
            image.
        group_size: the side of the groups of differences. 1 is anisotropic TV.

    Returns:
        The images without their noise, with the shape and the type of ``y``.

    >>> clean = torch.ones(3, 96, 96).tril()
    >>> y = clean + 0.1 * torch.randn_like(clean)
    >>> bool((F.denoise(y) - clean).std() < 0.04)
    True
    """
    check.count(group_size, "group_size")
    images = _images(y)
    if sigma is None:
        return _for_each(lambda index: denoised(images[index], None, group_size), images, y)
    shape = [*y.shape[:-3], *[1] * min(y.ndim, 3)]
    sigmas = check.parameter(sigma, "sigma", images, shape).expand(shape).flatten()
    return _for_each(lambda index: denoised(images[index], sigmas[index], group_size), images, y)


@described(BLIND)
def noise_map(y: Tensor) -> Tensor:
    """The standard deviation of the noise that `denoise` finds, at each pixel of each channel.

    Returns:
        A map with the shape of ``y``, and with no gradient.

    >>> F.noise_map(0.1 * torch.randn(1, 200, 200)).mean().round(decimals=2)
    tensor(0.1000)
    """
    images = _images(y)
    return _for_each(lambda index: noise_deviation(images[index]), images, y).detach()


@described(BLIND)
def noise_spectrum(y: Tensor, *, opponent: bool = False) -> Tensor:
    """`noise_map` for each of four octaves of frequency, from the finest.

    Each map holds the deviation of the white noise that would be as strong in that octave. They
    are equal for white noise, and rise for a camera's. Where `denoise` would hold back, they are
    as low as the noise that it removes, with the same warning.

    Args:
        opponent: give the maps for brightness and two colour differences, as `OGSNet` takes them.

    Returns:
        The maps, as ``(..., 4, C, H, W)``.

    >>> F.noise_spectrum(0.1 * torch.randn(1, 200, 200)).mean((1, 2, 3)).round(decimals=2)
    tensor([0.1000, 0.1000, 0.1000, 0.1000])
    """
    check.flag(opponent, "opponent")
    images = _images(y)
    if opponent:
        check_channels(y, axes=2)
    shape = (*y.shape[:-3], BANDS, *y.shape[-3:])
    if y.numel() == 0:
        return y.new_empty(shape)
    spectra = [deviation_by_band(image, opponent) for image in images]
    return (spectra[0] if len(spectra) == 1 else torch.stack(spectra)).reshape(shape).to(y.dtype)


def _images(y: Tensor) -> Tensor:
    """As ``(B, C, H, W)``, in at least float32."""
    check.data(y, "y", 2, complex_ok=False)
    check.channels_first(y)
    images = y.to(torch.promote_types(y.dtype, torch.float32))
    return images[None, None].flatten(0, -4)


def _for_each(function: Callable[[int], Tensor], images: Tensor, y: Tensor) -> Tensor:
    if y.numel() == 0:
        return y.clone()
    results = [function(index) for index in range(len(images))]
    stacked = results[0] if len(results) == 1 else torch.stack(results)
    x = stacked.reshape(y.shape).to(y.dtype)
    return channels_last(x) if is_channels_last(y) else x
