"""How kernels and their parts are compiled."""

from collections.abc import Callable
from typing import Any, NewType, TypeVar, cast

import numba

from .cache import enable_cache
from .pipelines import KernelCompiler, PartCompiler, RolledCompiler
from .team import Team, runner

Function = TypeVar("Function", bound=Callable[..., Any])
Kernel = NewType("Kernel", object)

# No fastmath: it assumes that there is no NaN, which can turn bad data into an endless loop.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., None]) -> Kernel:
    """Compile a serial ``function(first, last, *arguments)`` of a range of tasks, for `launch`."""
    return _launchable(function, allocator(function))


def streaming(function: Callable[..., None]) -> Kernel:
    """A `kernel` without scratch memory. Threads would contend for its arrays' reference counts."""
    return _launchable(function, routine(function))


def rolled_kernel(function: Callable[..., None]) -> Kernel:
    """A `kernel` whose loops gain nothing from being unrolled. It compiles in half the time."""
    return _launchable(function, allocator(function), RolledCompiler)


def _launchable(
    function: Callable[..., None], body: Callable[..., None], compiler: type = KernelCompiler
) -> Kernel:
    run = runner(body)

    def entry(team: Team, *arguments: Any) -> None:
        run(team, arguments)

    # Compiled code is found by name, in a process that has loaded it from the cache too.
    entry.__qualname__ = f"{function.__qualname__}_entry"
    entry.__module__ = function.__module__
    dispatcher = numba.njit(entry, nogil=True, pipeline_class=compiler, **_OPTIONS)
    enable_cache(dispatcher, function)
    return Kernel(dispatcher)


def allocator(function: Function) -> Function:
    """Compile a part of a kernel that makes or returns arrays. Only its like may call it."""
    return _part(function)


def routine(function: Function) -> Function:
    """Compile a part of a kernel. It cannot allocate, and so need not count references.

    It is inlined, because a call would copy its bundles field by field.
    """
    return _part(function, _nrt=False, forceinline=True)


def subroutine(function: Function) -> Function:
    """A `routine` that is long and has several callers, so that inlining would slow compiling."""
    return _part(function, _nrt=False)


def _part(function: Function, **options: bool) -> Function:
    dispatcher = numba.njit(
        function, no_cpython_wrapper=True, pipeline_class=PartCompiler, **options, **_OPTIONS
    )
    # Numba would compile the part again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kwargs: template(
        tuple(map(numba.types.unliteral, args)), kwargs
    )
    return cast(Function, dispatcher)
