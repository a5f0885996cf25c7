"""A layer on the overlapping chunks of a Dask array, for data that outgrows a machine."""

import copy
import functools
import inspect
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from .._docstrings import described
from .._extras import needs_extra
from .._modules.base import Layer
from .._problems import runner
from .._terms.statistics import Statistics, pooled_over
from ..functional._registry import Call, pose

with needs_extra("dask"):
    import dask
    import dask.array as da

__all__ = ["map_layer"]

_Index = tuple[int, ...]  # of a chunk

_MAPS = (
    *("lam", "mask", "background", "positions", "axis_weights"),
    *("psf", "nonconvexity", "ratio", "rho"),
)


@described()
def map_layer(
    layer: nn.Module,
    array: Any,
    *,
    overlap: int | Sequence[int] = 16,
    device: torch.device | str | None = None,
) -> Any:
    """``layer`` applied to each chunk of ``array``, with a rim around it that is then cut off.

    Args:
        layer: one of the denoising or restoring modules, as it is now. It says which axes are
            spatial. Channels that it couples are put in one chunk.
        array: a Dask array, or anything that ``dask.array.asarray`` takes, such as a Zarr array.
            Integers become float32, with the same values. NaN, infinity and masked values are gaps
            in the data, and come back as they were.
        overlap: the width of the rim, or one for each spatial axis. A stronger ``lam`` needs more.
        device: where each chunk is solved; by default, where the layer is.

    Returns:
        A lazy Dask array of the same shape and the same chunks. If the layer has ``iters`` and
        chooses its own ``rho``, the array is first read once, so that all chunks choose alike.

    >>> import dask.array
    >>> from torch_ogstv.adapters.dask import map_layer
    >>> volume = dask.array.ones((40, 40, 40), chunks=20, dtype="uint16")
    >>> map_layer(torch_ogstv.TV3d(0.1), volume, overlap=8).mean().compute().item()
    1.0
    """
    if not (isinstance(layer, Layer) and hasattr(layer, "solve")):
        raise TypeError(
            f"layer is a {type(layer).__name__}; pass one of the modules that denoise or restore, "
            "such as TV3d(lam)."
        )
    if layer.lam is None:
        raise TypeError(f"lam is None; pass it to {type(layer).__name__}().")
    array = da.asarray(array)
    spatial, chunks = _spatial_axes(layer, array.ndim), array.chunks
    array = array.rechunk(dict.fromkeys(_whole_axes(layer, array, spatial), -1))
    circular = getattr(layer, "boundary", None) == "circular"
    wraps = circular and any(array.numblocks[axis] > 1 for axis in spatial)
    cut = [axis for axis in spatial if wraps or array.numblocks[axis] > 1]
    widths = dict(zip(spatial, _widths(overlap, layer.axes), strict=True))
    _check_psf(layer, spatial, {axis: widths[axis] for axis in cut})

    device = device or layer.lam.device
    layer = copy.deepcopy(layer).cpu()
    if wraps:  # The rims do the wrapping. A chunk's own edges are no neighbours.
        layer.boundary = inspect.signature(type(layer).function).parameters["boundary"].default
    dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "fc" else np.dtype(np.float32)
    counted = getattr(layer, "iters", None) is not None and getattr(layer, "tol", None) is None
    pooled = None
    if counted and cut and getattr(layer, "rho", 1) is None:
        pooled = _pooled_statistics(layer, dtype, array, spatial)
    result = da.map_overlap(
        functools.partial(_solve, layer, device, dtype, pooled, spatial),
        array,
        depth={axis: min(widths[axis], array.shape[axis]) for axis in cut},
        boundary="periodic" if wraps else "none",
        meta=da.utils.meta_from_array(array, dtype=dtype),
        token="map_layer",
    )
    return result.rechunk(chunks)  # Otherwise two tasks could write to one chunk of a store.


@torch.no_grad()
def _solve(
    layer: Any,
    device: Any,
    dtype: Any,
    pooled: dict[_Index, Statistics] | None,
    spatial: list[int],
    chunk: NDArray[Any],
    block_id: _Index,
) -> NDArray[Any]:
    y, seen = (x.to(device) for x in _values(chunk, dtype))
    layer = layer if y.is_cpu else copy.deepcopy(layer).to(device)  # Threads share the original.
    data, given = _arguments(layer, y, seen)
    if pooled is None:
        x = layer(data, **given)
    else:
        call = _posed(layer, data, given)
        x = runner.as_part_of(pooled[_outside(spatial, block_id)], call.problem, call.stopping)
    values = (x if seen.all() else torch.where(seen, x, y)).numpy(force=True)
    return np.ma.masked_array(values, chunk.mask) if np.ma.isMaskedArray(chunk) else values


def _values(chunk: NDArray[Any], dtype: Any) -> tuple[Tensor, Tensor]:
    """And where they are no gaps."""
    y = torch.from_numpy(np.require(np.ma.getdata(chunk), dtype, ["C", "W"]))
    return y, y.isfinite() & torch.from_numpy(~np.ma.getmaskarray(chunk))


def _arguments(layer: Any, y: Tensor, seen: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """Those of the call that leaves the gaps out."""
    if seen.all():
        return y, {}
    if not hasattr(layer, "mask"):  # To shrinkage, a zero adds nothing to any group.
        return torch.where(seen, y, 0), {}
    weights = layer.mask
    if weights is not None and weights.ndim < y.ndim:
        weights = weights[(None,) * (y.ndim - weights.ndim)].movedim(-1, getattr(layer, "dim", -1))
    return y, {"mask": seen if weights is None else weights * seen}


def _posed(layer: Layer, y: Tensor, given: dict[str, Tensor]) -> Call:
    return pose(type(layer).function, y, **layer._arguments(y, given))


def _pooled_statistics(
    layer: Layer, dtype: Any, array: Any, spatial: list[int]
) -> dict[_Index, Statistics]:
    """For each set of chunks that holds whole samples. A few steps depend on them, through rho."""

    @torch.no_grad()
    def measure(chunk: NDArray[Any]) -> tuple[Statistics, int]:
        y, seen = _values(chunk, dtype)
        return _posed(layer, *_arguments(layer, y, seen)).problem.statistics(), int(seen.sum())

    found = dask.compute(*map(dask.delayed(measure), array.to_delayed().flat))
    parts = defaultdict(list)
    for index, part in zip(np.ndindex(array.numblocks), found, strict=True):
        parts[_outside(spatial, index)].append(part)
    return {index: pooled_over(*zip(*each, strict=True)) for index, each in parts.items()}


def _outside(spatial: list[int], index: _Index) -> _Index:
    return tuple(n for axis, n in enumerate(index) if axis not in spatial)


def _spatial_axes(layer: Layer, rank: int) -> list[int]:
    dim = getattr(layer, "dim", -1)
    if rank < layer.axes or not -rank <= dim < rank:
        raise ValueError(
            f"array has {rank} axes, too few for {type(layer).__name__}; pass at least "
            f"{max(layer.axes, dim + 1, -dim)}."
        )
    return [dim % rank] if layer.axes == 1 else list(range(rank - layer.axes, rank))


def _whole_axes(layer: Layer, array: Any, spatial: list[int]) -> set[int]:
    """Those along which the layer couples values, or has values of its own."""
    whole = set()
    if layer.channels or any(
        getattr(layer, name, False) for name in ("couple_channels", "opponent")
    ):
        sequences = layer.axes == 1 and spatial[0] < min(2, array.ndim - 1)
        whole.add(array.ndim - 1 if sequences else spatial[0] - 1)
    for name in _MAPS:
        held = getattr(layer, name, None)
        if not isinstance(held, Tensor) or (name == "lam" and layer.channels):
            continue
        shape = held.shape[1:] if name == "axis_weights" else held.shape
        varying = {axis for axis, n in enumerate(shape, array.ndim - len(shape)) if n > 1}
        if name != "psf" and any(array.numblocks[axis] > 1 for axis in varying & set(spatial)):
            raise ValueError(
                f"{name} has shape {tuple(held.shape)}, and so varies along an axis that is in "
                f"chunks; pass a layer with a uniform {name}, or one chunk along that axis."
            )
        whole |= varying - set(spatial)
    return {axis for axis in whole if axis >= 0}


def _widths(overlap: Any, axes: int) -> tuple[int, ...]:
    widths = tuple(overlap) if isinstance(overlap, (tuple, list)) else (overlap,) * axes
    if len(widths) != axes or not all(isinstance(n, (int, np.integer)) and n >= 0 for n in widths):
        raise ValueError(
            f"overlap is {overlap!r}; pass a non-negative integer, or one for each of {axes} axes."
        )
    return tuple(map(int, widths))


def _check_psf(layer: Layer, spatial: list[int], widths: dict[int, int]) -> None:
    """Two pixels are tied together wherever one blurred value holds both."""
    psf = getattr(layer, "psf", None)
    if psf is None:
        return
    reach = tuple(taps - 1 for taps in psf.shape[-layer.axes :])
    for axis, least in zip(spatial, reach, strict=True):
        if widths.get(axis, least) < least:
            raise ValueError(
                f"overlap is {widths[axis]} along axis {axis}, but the psf ties together values "
                f"that are {least} apart; pass overlap={reach} or more."
            )
