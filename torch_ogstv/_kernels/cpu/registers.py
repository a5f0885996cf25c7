"""Vectors as wide as one of the CPU's registers, for kernels that keep many values in them."""

import numba
from numba.core import codegen

from .jit import inline
from .launch import Array
from .vectors import Vector, filler, loader, store


def _has_avx512() -> bool:
    chosen = numba.config.CPU_FEATURES
    return "+avx512f" in (codegen.get_host_cpu_features() if chosen is None else chosen)


WIDTH = 16 if _has_avx512() else 8

load = loader(WIDTH)
full = filler(WIDTH)


@inline
def get(array: Array, at: int) -> Vector:
    return load(array, at, WIDTH)


@inline
def put(array: Array, at: int, vector: Vector) -> None:
    store(array, at, WIDTH, vector)


@inline
def add_to(array: Array, at: int, vector: Vector) -> None:
    put(array, at, get(array, at) + vector)
