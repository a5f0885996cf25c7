"""Bundles: nested tuples, mostly named ones, of tensors and constants.

Operands, solvers and their states are all bundles, so one function can detach, save or select
from every tensor in any of them.
"""

import enum
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

from torch import Tensor

Bundle = TypeVar("Bundle")


def tensors(bundle: object) -> list[Tensor]:
    """The tensors of a bundle, in order."""
    if not isinstance(bundle, tuple):
        return [bundle] if isinstance(bundle, Tensor) else []
    found = []
    for part in bundle:
        if isinstance(part, tuple):
            found += tensors(part)
        elif isinstance(part, Tensor):
            found.append(part)
    return found


def map_tensors(function: Callable[[Tensor], Any], bundle: Bundle) -> Bundle:
    """The same bundle, with ``function`` applied to each tensor."""
    return _map_kind(Tensor, function, bundle)


def select(bundle: Bundle, samples: Tensor) -> Bundle:
    """The same bundle, for these samples alone."""
    return map_tensors(lambda x: x[samples], bundle)


class _Slot(enum.Enum):
    """Where a tensor has been taken out of a bundle."""

    EMPTY = 0


class Outline(NamedTuple):
    """A bundle without its tensors, on which only ``save_for_backward`` may hold."""

    slots: Any

    @staticmethod
    def of(bundle: object) -> "Outline":
        return taken_apart(bundle)[0]

    def fill(self, contents: Iterable[Tensor]) -> Any:
        return _filled((self.slots,), iter(contents))[0]


def taken_apart(bundle: object) -> tuple[Outline, list[Tensor]]:
    """The outline of a bundle and its `tensors`, in one walk."""
    found: list[Tensor] = []
    return Outline(*_emptied((bundle,), found)), found


def _emptied(bundle: tuple[Any, ...], found: list[Tensor]) -> Any:
    parts = []
    for part in bundle:
        if isinstance(part, tuple):
            part = _emptied(part, found)
        elif isinstance(part, Tensor):
            found.append(part)
            part = _Slot.EMPTY
        parts.append(part)
    return _like(bundle, parts)


def _filled(slots: tuple[Any, ...], contents: Iterator[Tensor]) -> Any:
    parts = []
    for part in slots:
        if isinstance(part, tuple):
            part = _filled(part, contents)
        elif isinstance(part, _Slot):
            part = next(contents)
        parts.append(part)
    return _like(slots, parts)


def _like(bundle: tuple[Any, ...], parts: list[Any]) -> Any:
    return type(bundle)(*parts) if hasattr(bundle, "_fields") else tuple(parts)


def map_leaves(function: Callable[[Any], Any], bundle: Bundle) -> Bundle:
    """The same bundle, with ``function`` applied to each tensor and each constant."""
    return _map_kind(object, function, bundle)


def _map_kind(kind: type, function: Callable[[Any], Any], bundle: Bundle) -> Bundle:
    if not isinstance(bundle, tuple):
        return function(bundle) if isinstance(bundle, kind) else bundle
    parts: Any = [
        _map_kind(kind, function, part) if isinstance(part, (tuple, kind)) else part
        for part in bundle
    ]
    return cast(Bundle, type(bundle)(*parts) if hasattr(bundle, "_fields") else tuple(parts))
