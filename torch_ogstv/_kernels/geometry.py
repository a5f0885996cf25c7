"""The shapes of a call, as both sets of fast kernels lay out their work by them."""

from typing import NamedTuple

from torch import Tensor

from .._terms.penalty import Penalty


class Geometry(NamedTuple):
    """The shapes of one call, apart from the batch."""

    shape: tuple[int, ...]  # (Z, H, W)
    size: tuple[int, ...]  # of a window
    extent: tuple[int, ...]  # of the penalised region
    circular: bool
    components: int
    coupled: int  # components that share a norm
    axes: int  # along which the components are differences; 0 if they are not
    weight_maps: int  # channels of the weight map; 0 if there is none

    @staticmethod
    def of(v: Tensor, penalty: Penalty, axes: int, repeats: int = 1) -> "Geometry":
        _, channels, *sizes = v.shape
        shape = tuple(sizes)
        return Geometry(
            shape=shape,
            size=tuple(penalty.windows.size),
            extent=shape if penalty.extent is None else tuple(penalty.extent),
            circular=penalty.windows.circular,
            components=repeats * channels,
            coupled=penalty.coupled,
            axes=axes,
            weight_maps=0 if penalty.weight_map is None else penalty.weight_map.shape[1],
        )

    @staticmethod
    def of_differences(components: int, shape: tuple[int, ...], axes: int) -> "Geometry":
        """For the passes that have no penalty."""
        return Geometry(shape, (1, 1, 1), shape, True, components, 1, axes, 0)

    @staticmethod
    def of_image(x: Tensor, penalty: Penalty, axes: int) -> "Geometry":
        """That of the differences of ``x``, or of ``x`` itself for no axes."""
        return Geometry.of(x, penalty, axes, repeats=max(axes, 1))
