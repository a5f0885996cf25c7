"""Restore volumes from Zarr to Zarr, with Dask's threads. Needs Linux, and 3 GB of disk."""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import torch

from torch_ogstv import TV3d
from torch_ogstv.adapters.dask import map_layer

from .degrade import header, row
from .timing import require, seconds

_CHUNK = 128
_SIGMA = 100
_LAM = 60.0


def clean(side: int) -> Any:
    """Oblique slabs of two levels, which cross the chunks' edges."""
    z, y, x = (da.arange(side, chunks=_CHUNK, dtype=np.int16) for _ in range(3))
    return (z[:, None, None] + 2 * y[:, None] + 3 * x) // 150 % 2 * np.int16(1000) + np.int16(1000)


def write(path: Path, side: int) -> None:
    shape = (side,) * 3
    noise = da.random.default_rng(0).standard_normal(shape, chunks=_CHUNK, dtype=np.float32)
    (clean(side) + _SIGMA * noise).astype(np.uint16).to_zarr(path, compressors=None)


def restore(source: Path, target: Path) -> tuple[float, int]:
    """The time, and the peak memory of the whole process in bytes."""
    torch.set_num_threads(1)  # Dask's threads fill the cores.
    layer = TV3d(_LAM)
    layer(_SIGMA * torch.randn(40, 40, 40))  # It loads the kernels.
    start = time.perf_counter()
    map_layer(layer, da.from_zarr(source)).to_zarr(target, compressors=None)
    elapsed = time.perf_counter() - start
    status = Path("/proc/self/status").read_text()
    return elapsed, 1024 * int(status.split("VmHWM:")[1].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[384, 768])
    header("`TV3d`, uint16 to float32", "time", "for each voxel", "peak memory")
    for side in parser.parse_args().sides:
        fresh = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, fresh) as process:
            source, target = Path(folder, "in.zarr"), Path(folder, "out.zarr")
            write(source, side)
            elapsed, peak = process.submit(restore, source, target).result()
            error = (da.from_zarr(target) - clean(side))[96:160].std().compute()
        require(error, 0.2 * _SIGMA, "The restored volume")
        row(
            f"{side}³",
            seconds(elapsed),
            f"{1e9 * elapsed / side**3:.0f} ns",
            f"{peak / 1e9:.1f} GB",
        )


if __name__ == "__main__":
    main()
