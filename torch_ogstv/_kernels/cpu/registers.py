"""Vectors as wide as one of the CPU's registers, for kernels that keep many values in them."""

import numba
from numba.core import codegen

from .jit import routine
from .launch import Array
from .vectors import Vector, filler, getter, if_negative, loader, put, transposer

__all__ = ["WIDTH", "add_to", "full", "get", "load", "put", "sign", "transpose"]


def _has_avx512() -> bool:
    chosen = numba.config.CPU_FEATURES
    return "+avx512f" in (codegen.get_host_cpu_features() if chosen is None else chosen)


WIDTH = 16 if _has_avx512() else 8

load = loader(WIDTH)
get = getter(WIDTH)
full = filler(WIDTH)
transpose = transposer(WIDTH)


@routine
def add_to(array: Array, at: int, vector: Vector) -> None:
    put(array, at, get(array, at) + vector)


@routine
def sign(v: Vector) -> Vector:
    return if_negative(v, -1, if_negative(0 - v, 1, v))
