"""What all modules share: holding a function's arguments as parameters, buffers and constants."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, cast

import torch
from torch import Tensor, nn

from .._ops import has_values
from .._problems import checks as check
from .._terms.colour import CHANNELS
from .ranges import range_of
from .starts import for_each_channel, stacked, starting_value
from .storage import assign, buffer_type, default_device, load_number, shardable, with_all_digits

Learn = str | Iterable[str]
Strength = float | Sequence[float] | Tensor

LEARNABLE = (
    *("lam", "nonconvexity", "group_weights", "axis_weights"),
    *("ratio", "smoothing", "rho", "psf"),
)
_TENSORS = (*LEARNABLE, "mask", "background", "positions")
_HALF_TYPES = (torch.float16, torch.bfloat16)
_WIDE_TYPES = (torch.float64, torch.complex128)


class Layer(nn.Module):
    """Holds the arguments of ``function`` after the first.

    An argument ``name`` that is learned is the parameter ``raw_<name>``, on an unconstrained scale;
    ``module.name`` reads and sets its value. An `nn.Parameter` is held as it is, under its own
    name. Other tensor arguments are buffers. One that is off, at its default of zero, is a buffer
    of ``None``, and so has no entry in a ``state_dict``. Plain numbers are held in float32, but
    float64 data meets all their digits, so that a module agrees with its function.
    """

    function: ClassVar[Callable[..., Tensor]]
    axes: ClassVar[int]
    _numbers: tuple[str, ...] = ()  # the learned arguments without axes, unlike their parameters

    def __init__(self, arguments: dict[str, Any]) -> None:
        """``arguments`` are the ``locals()`` of a subclass's constructor."""
        super().__init__()
        learn = arguments["learn"]
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self.channels = arguments["channels"]
        self._read_signature()
        for name in self.learn:
            check.option(name, "learn", tuple(x for x in LEARNABLE if x in self._names))
        self._check({name: arguments[name] for name in self._names})

        self._starts: dict[str, Tensor] = {}  # by the name that each is held under
        self._digits: dict[str, Any] = {}  # the plain numbers that buffers were made from
        for name in self._names:
            if name not in _TENSORS:
                setattr(self, name, arguments[name])
            elif name in self._off and name not in self.learn and check.is_zero(arguments[name]):
                self.register_buffer(name, None)
            else:
                self._hold(name, arguments)

    def reset_parameters(self) -> None:
        """Go back to the constructor's values, as is needed after ``to_empty``."""
        for name, start in self._starts.items():
            assign(getattr(self, name), start)
            self._note_digits(name, start)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        """Those of ``None`` are kept last, because `torch.export` miscounts any that follow one."""
        super().register_buffer(name, tensor, persistent)
        for absent in [key for key, value in self._buffers.items() if value is None]:
            self._buffers[absent] = self._buffers.pop(absent)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A module that was pickled before its function had an argument takes the default."""
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        known = self._names
        self.__dict__.setdefault("_digits", {})
        if "_starts" not in state:
            held = (*self.named_parameters(), *self.named_buffers())
            self._starts = {name: x.detach().clone() for name, x in held}
        for name, default in self._read_signature().items():
            if name not in known and name in _TENSORS:
                self.register_buffer(name, None)
            elif name not in known:
                setattr(self, name, default)

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("learn", ()):
            value = super().__getattr__(name)
            return 0.0 if value is None and name in self.__dict__.get("_off", ()) else value
        raw = super().__getattr__("raw_" + name)
        assert isinstance(raw, Tensor)
        if name in self._numbers:
            raw = raw.view(())
        raw = raw.to(torch.promote_types(raw.dtype, torch.float32))
        return range_of(name, self.axes).constrain(raw)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _TENSORS or name not in self.__dict__.get("_names", ()):
            super().__setattr__(name, value)
        elif name not in self.learn:
            super().__setattr__(name, self._as_tensor(name, value))
            self._follow_assignment(name)
        elif isinstance(value, nn.Parameter):  # It takes the raw parameter's place.
            delattr(self, "raw_" + name)
            self._starts.pop("raw_" + name, None)
            self.learn = tuple(other for other in self.learn if other != name)
            self.register_parameter(name, value)
        else:
            self._set_learned(name, value)

    def extra_repr(self) -> str:
        shown = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = _show(getattr(self, name))
            if value != repr(parameter.default):
                shown.append(f"{name}={value}")
        return ", ".join(shown)

    def _hold(self, name: str, arguments: dict[str, Any]) -> None:
        """The start is worked out on the CPU, where it can be checked and outlives ``meta``."""
        given = arguments[name]
        device = given.device if isinstance(given, Tensor) else default_device()
        with torch.device("cpu"):
            value = starting_value(name, arguments, self.axes, learned=name in self.learn)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            value = value.contiguous()  # Or safetensors would refuse it.
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif value is None:
            self.register_buffer(name, None)
        elif name in self.learn:
            raw = range_of(name, self.axes).raw_start(name, value)
            self._numbers += (name,) * (raw.ndim == 0)
            self._starts["raw_" + name] = raw
            self.register_parameter("raw_" + name, shardable(raw.to(device, copy=True)))
        else:
            self._starts[name] = value
            if not _holds_tensors(given):
                self._digits[name] = value.tolist()
                value = value.to(buffer_type())
            self.register_buffer(name, value.to(device, copy=True))

    def _note_digits(self, name: str, value: Any) -> None:
        exact = isinstance(value, Tensor) and value.dtype == torch.float64 and has_values(value)
        if exact and name in self._digits:
            self._digits[name] = value.tolist()

    def _follow_assignment(self, name: str) -> None:
        """A start that no longer fits what is held is forgotten."""
        held = getattr(self, name)
        start = self._starts.get(name)
        if start is not None and not (isinstance(held, Tensor) and held.shape == start.shape):
            del self._starts[name]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["digits"] = dict(self._digits)

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *others: Any
    ) -> None:
        for name in self._numbers:
            load_number(state, f"{prefix}raw_{name}")
        stored = metadata.get("digits", {})
        self._digits |= {name: stored[name] for name in stored if prefix + name in state}
        for name in self._digits:
            self._note_digits(name, state.get(prefix + name))
        super()._load_from_state_dict(state, prefix, metadata, *others)

    def _read_signature(self) -> dict[str, Any]:
        """Note the function's arguments after the first, and return their defaults."""
        _, *parameters = inspect.signature(type(self).function).parameters.values()
        defaults = {parameter.name: parameter.default for parameter in parameters}
        self._names = tuple(defaults)
        self._off = tuple(name for name, default in defaults.items() if check.is_zero(default))
        return defaults

    def _as_tensor(self, name: str, value: Any) -> Any:
        """A number or a sequence, as a tensor to replace the one that is held."""
        if value is None or isinstance(value, nn.Parameter):
            return value
        if name in self._off and check.is_zero(value):
            return None
        if name == "axis_weights":
            value = stacked(value, self.axes)
        plain = not isinstance(value, Tensor)
        if plain:
            value = torch.tensor(value, dtype=torch.float64, device="cpu")
        if name == "lam" and self.channels is not None and value.shape != (self.channels,):
            value = for_each_channel(value, self.channels)
        if not plain:
            self._digits.pop(name, None)
            return value.contiguous()
        self._digits[name] = value.tolist()
        held = getattr(self, name)
        if isinstance(held, Tensor) and held.is_floating_point():
            return value.to(held.dtype).to(held.device)
        return value.to(buffer_type()).to(default_device())

    def _set_learned(self, name: str, value: Any) -> None:
        """In place, so that an optimiser that holds the raw parameter goes on from here."""
        raw = getattr(self, "raw_" + name)
        if value is None or (isinstance(value, Tensor) and value.grad_fn is not None):
            raise TypeError(
                f"{name} is learned, and can only be set to a number or a plain tensor; pass "
                f"{name}.detach() to go on from its value, or give a computed one to the call."
            )
        exact_type = torch.promote_types(raw.dtype, torch.float32)
        value = torch.as_tensor(value, dtype=exact_type, device=raw.device).detach()
        if value.numel() != 1 and value.shape != raw.shape:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, but is learned with shape "
                f"{tuple(raw.shape)}; pass that shape, or one number."
            )
        value = value.reshape(()).expand(raw.shape) if value.numel() == 1 else value
        assign(raw, range_of(name, self.axes).raw_start(name, value.contiguous()))

    def _call(self, y: Tensor, **given: Any) -> Tensor:
        if (node := self._fx_node("_call", y, given)) is not None:
            return cast(Tensor, node)
        return type(self).function(y, **self._arguments(y, given))

    def _fx_node(self, method: str, y: Any, given: dict[str, Any]) -> Any:
        """While `torch.fx` traces, the whole call as one node. It has no shapes to go by."""
        proxy = next((x for x in (y, *given.values()) if isinstance(x, torch.fx.Proxy)), None)
        if proxy is None:
            return None
        if getattr(proxy.tracer, "root", None) is self:
            raise TypeError(
                f"{type(self).__name__} is one node to torch.fx; pass it inside a module, such as "
                "nn.Sequential."
            )
        return proxy.tracer.create_proxy("call_method", method, (self, y), given)

    def _arguments(self, y: Tensor, given: dict[str, Any]) -> dict[str, Any]:
        """Those of the function after ``y``. Whatever is ``given`` wins over what is held."""
        arguments = {k: getattr(self, k) if given.get(k) is None else given[k] for k in self._names}
        if isinstance(y, Tensor) and y.dtype in _WIDE_TYPES:
            for name, numbers in self._digits.items():
                if given.get(name) is None and isinstance(arguments[name], Tensor):
                    arguments[name] = with_all_digits(arguments[name], numbers)
        if arguments["lam"] is None:
            raise TypeError(f"lam is None; pass it to {type(self).__name__}() or to the call.")
        if self.channels is not None and given.get("lam") is None:
            arguments["lam"] = self._along_channels(arguments["lam"], y, arguments.get("dim", -1))
        if "lam" in self.learn and given.get("lam") is None:
            check.vouch_positive(arguments["lam"])  # That spares the samples whose lam is zero.
        return arguments

    def _along_channels(self, lam: Tensor, y: Tensor, dim: int) -> Tensor:
        check.data(y, "y", self.axes, complex_ok=True)
        dim = check.axis(dim, y.ndim)
        sequences = dim < 2 and dim < y.ndim - 1  # as (B, T, C) or (T, B, C)
        axis = y.ndim - 1 if sequences else dim - self.axes
        if axis < 0 or y.shape[axis] != self.channels:
            where = "last axis" if sequences else "axis just before the spatial ones"
            raise ValueError(
                f"y has shape {tuple(y.shape)}, but channels is {self.channels}; pass data with "
                f"that many channels on the {where}."
            )
        return lam.view([self.channels if i == axis else 1 for i in range(y.ndim)])

    def _check(self, arguments: dict[str, Any]) -> None:
        """Fail now rather than at the first call, by calling the function on an empty batch."""
        probe = {k: v for k, v in arguments.items() if k != "dim" and not _holds_tensors(v)}
        if probe.get("lam") is None or isinstance(probe["lam"], (tuple, list)):
            probe["lam"] = 0.0
        with torch.device("cpu"):
            type(self).function(torch.empty(0, CHANNELS, *[1] * self.axes), **probe)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Layer":
        fixed = [x for x in self._buffers.values() if x is not None]

        def convert(x: Tensor) -> Tensor:
            try:
                converted = fn(x)
            except TypeError:  # Apple's GPUs have no float64.
                converted = fn(x.float())
            # The layers compute in float32 anyway, and a small lam is zero in half precision.
            if converted.dtype in _HALF_TYPES and any(x is buffer for buffer in fixed):
                return x.to(converted.device, torch.float32)
            return converted

        super()._apply(convert, recurse)  # type: ignore[no-untyped-call]
        for name, numbers in self._digits.items():
            buffer = self._buffers.get(name)
            if buffer is not None and buffer.dtype == torch.float64:
                assign(buffer, with_all_digits(buffer, numbers))
        return self


def _holds_tensors(value: object) -> bool:
    parts = value if isinstance(value, (tuple, list)) else [value]
    return any(isinstance(part, Tensor) for part in parts)


def _show(value: object) -> str:
    if not isinstance(value, Tensor):
        return repr(value)
    if value.ndim == 0 and not value.is_meta:
        return f"{value.item():.4g}"
    return f"<{list(value.shape)}>"
