"""How kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba notices changes to a kernel's own file only. Naming each cached kernel after all the
# sources keeps it from outliving a helper in another file.
_SOURCES = zlib.crc32(b"".join(p.read_bytes() for p in sorted(Path(__file__).parent.glob("*.py"))))

# No fastmath: it assumes that there is no NaN, which can turn bad data into an endless loop.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile an entry point. It releases the GIL, and is cached if any folder is writable."""
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        return cast(Function, numba.njit(function, nogil=True, cache=True, **_OPTIONS))
    except RuntimeError:
        return cast(Function, numba.njit(function, nogil=True, **_OPTIONS))


def allocator(function: Function) -> Function:
    """Compile a part of a kernel that makes arrays."""
    return _part(function)


def routine(function: Function) -> Function:
    """Compile a part of a kernel. It cannot allocate, and so need not count references."""
    return _part(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a part of an inner loop."""
    return _part(function, _nrt=False, forceinline=True)


def _part(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(function, no_cpython_wrapper=True, **options, **_OPTIONS)
    # Numba would compile the part again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kwargs: template(
        tuple(map(numba.types.unliteral, args)), kwargs
    )
    return cast(Function, dispatcher)
