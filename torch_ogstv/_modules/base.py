"""What all modules share: holding a function's arguments as parameters, buffers and constants."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..functional import _checks as check
from ..functional._image_problem import typical_rho
from .ranges import range_of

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
        names = list(inspect.signature(type(self).function).parameters)[1:]
        learn, self.channels = arguments["learn"], arguments["channels"]
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self._names = tuple(names)
        for name in self.learn:
            check.option(name, "learn", tuple(x for x in _LEARNABLE if x in names))
        self._check({name: arguments[name] for name in names})
        for name in names:
            if name in _TENSORS:
                self._hold(name, self._initial(name, arguments))
            else:
                setattr(self, name, arguments[name])

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("learn", ()):
            raw = super().__getattr__("raw_" + name)
            assert isinstance(raw, Tensor)
            return range_of(name, self.axes).constrain(
                raw.to(torch.promote_types(raw.dtype, torch.float32))
            )
        return super().__getattr__(name)

    def extra_repr(self) -> str:
        def show(value: object) -> str:
            if not isinstance(value, Tensor):
                return repr(value)
            return (
                f"{value.item():.4g}"
                if value.ndim == 0 and not value.is_meta
                else f"<{list(value.shape)}>"
            )

        defaults = inspect.signature(type(self)).parameters
        values = ((name, getattr(self, name)) for name in defaults)
        return ", ".join(
            f"{k}={show(v)}" for k, v in values if show(v) != repr(defaults[k].default)
        )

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

    def _initial(self, name: str, arguments: dict[str, Any]) -> Tensor | None:
        value = arguments[name]
        if value is None and name in self.learn:
            if name == "group_weights":
                value = torch.ones(check.group_size(arguments["group_size"], self.axes))
            elif name == "rho":
                value = typical_rho(self.axes, arguments)
            else:
                raise ValueError(
                    f"{name} is None, but is to be learned; pass a value to start from."
                )
        if value is None:
            return None
        # Numbers keep all their digits, so that a module agrees with its function in float64.
        value = (
            value.detach().clone()
            if isinstance(value, Tensor)
            else torch.tensor(value, dtype=torch.float64)
        )
        if name == "group_weights":
            check.group_weights(value, check.group_size(arguments["group_size"], self.axes))
        elif name in ("lam", "rho", "nonconvexity"):
            check.in_range(
                value, name, 1 if name == "nonconvexity" else torch.inf, positive=name == "rho"
            )
        if name == "lam" and self.channels is not None:
            if value.numel() not in (1, check.count(self.channels, "channels")):
                raise ValueError(
                    f"lam has shape {tuple(value.shape)}, but channels is {self.channels}; pass "
                    "one number, or one for each channel."
                )
            value = value.flatten().expand(self.channels).clone()
        if name in self.learn and not (
            isinstance(arguments[name], Tensor) and value.is_floating_point()
        ):
            value = value.to(torch.get_default_dtype())
        return value

    def _hold(self, name: str, value: Tensor | None) -> None:
        if name not in self.learn or value is None:
            self.register_buffer(name, value)
            return
        valid = range_of(name, self.axes)
        if check.readable(value) and not valid.admits(value).all():
            raise ValueError(
                f"{name} is to be learned from {value}; pass a start that is {valid.description}."
            )
        self.register_parameter("raw_" + name, nn.Parameter(valid.release(value)))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Layer":
        def convert(x: Tensor) -> Tensor:
            try:
                return fn(x)
            except TypeError:  # Apple's GPUs have no float64.
                return fn(x.float())

        return super()._apply(convert, recurse)  # type: ignore[no-untyped-call]
