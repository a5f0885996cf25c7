"""What all modules share: holding a function's arguments as parameters, buffers and constants."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._problems import checks as check
from .ranges import range_of
from .starts import starting_value

Learn = str | Iterable[str]
Strength = float | Sequence[float] | Tensor

_LEARNABLE = ("lam", "nonconvexity", "group_weights", "rho", "psf")
_TENSORS = (*_LEARNABLE, "mask")


class Layer(nn.Module):
    """Holds the arguments of ``function`` after the first.

    An argument ``name`` that is learned is the parameter ``raw_<name>``, on an unconstrained scale;
    reading ``module.name`` gives its value. Other tensor arguments are buffers.
    """

    function: ClassVar[Callable[..., Tensor]]
    axes: ClassVar[int]

    def __init__(self, arguments: dict[str, Any]) -> None:
        """``arguments`` are the ``locals()`` of a subclass's constructor."""
        super().__init__()
        learn = arguments["learn"]
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self.channels = arguments["channels"]
        self._names = tuple(inspect.signature(type(self).function).parameters)[1:]
        for name in self.learn:
            check.option(name, "learn", tuple(x for x in _LEARNABLE if x in self._names))
        self._check({name: arguments[name] for name in self._names})

        for name in self._names:
            if name not in _TENSORS:
                setattr(self, name, arguments[name])
                continue
            value = starting_value(name, arguments, self.axes, learned=name in self.learn)
            if name in self.learn and value is not None:
                raw = range_of(name, self.axes).raw_start(name, value)
                self.register_parameter("raw_" + name, nn.Parameter(raw))
            else:
                self.register_buffer(name, value)

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("learn", ()):
            return super().__getattr__(name)
        raw = super().__getattr__("raw_" + name)
        assert isinstance(raw, Tensor)
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        return range_of(name, self.axes).constrain(raw)

    def extra_repr(self) -> str:
        shown = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = _show(getattr(self, name))
            if value != repr(parameter.default):
                shown.append(f"{name}={value}")
        return ", ".join(shown)

    def _call(self, y: Tensor, **given: Any) -> Tensor:
        """Call the function. Whatever is ``given`` wins over what is held."""
        arguments = {k: getattr(self, k) if given.get(k) is None else given[k] for k in self._names}
        if arguments["lam"] is None:
            raise TypeError(f"lam is None; pass it to {type(self).__name__}() or to the call.")
        if self.channels is not None and given.get("lam") is None:
            arguments["lam"] = self._along_channels(arguments["lam"], y, arguments.get("dim", -1))
        return type(self).function(y, **arguments)

    def _along_channels(self, lam: Tensor, y: Tensor, dim: int) -> Tensor:
        check.data(y, "y", self.axes, complex_ok=True)
        axis = dim % y.ndim - self.axes
        if axis < 0 or y.shape[axis] != self.channels:
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but channels is {self.channels}; pass data with "
                "that many channels on the axis just before the spatial ones."
            )
        return lam.view([self.channels if i == axis else 1 for i in range(y.ndim)])

    def _check(self, arguments: dict[str, Any]) -> None:
        """Fail now rather than at the first call, by calling the function on an empty batch."""
        probe = {k: v for k, v in arguments.items() if k != "dim" and not isinstance(v, Tensor)}
        if probe.get("lam") is None or isinstance(probe["lam"], (tuple, list)):
            probe["lam"] = 0.0
        with torch.device("cpu"):
            type(self).function(torch.empty(0, *[1] * self.axes), **probe)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Layer":
        def convert(x: Tensor) -> Tensor:
            try:
                return fn(x)
            except TypeError:  # Apple's GPUs have no float64.
                return fn(x.float())

        return super()._apply(convert, recurse)  # type: ignore[no-untyped-call]


def _show(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    if value.ndim == 0 and not value.is_meta:
        return f"{value.item():.4g}"
    return f"<{list(value.shape)}>"
