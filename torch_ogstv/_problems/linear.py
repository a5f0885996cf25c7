"""A user's linear operator: its adjoint, a check of that, and its norm."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._ops import readable, transforming
from .._terms.fields import widened
from .._warning import warn
from . import checks as check

Linear = Callable[[Tensor], Tensor]

_LANCZOS_STEPS = 10
_INVARIANT = 1e-5  # Below this, what is left of a Lanczos vector is rounding.
_POWER = 256  # A tenth to this power is still a float64.
_NORMS_PER_OCTAVE = 8
_MARGIN = 1.04  # The relaxed steps diverge if the squared norm falls short by 1%.
_DOUBTFUL, _WRONG = 1e-3, 0.05  # mismatches of an adjoint
_PRIME, _MULTIPLIER = 2**31 - 1, 1_583_458_089


class Operator(NamedTuple):
    """On tensors as the user lays them out."""

    forward: Linear
    adjoint: Linear

    def normal(self, x: Tensor) -> Tensor:
        """The result may be a buffer that the next call overwrites."""
        return self.adjoint(self.forward(x.clone()))  # Either may work in place.

    def on_copies(self) -> "Operator":
        """The same maps, with arguments and results that a later call cannot change."""
        return Operator(
            lambda x: self.forward(x.clone()).clone(), lambda v: self.adjoint(v.clone()).clone()
        )


def checked_forward(operator: Linear, y: Tensor) -> Linear:
    _check_callable(operator, "operator")

    def forward(x: Tensor) -> Tensor:
        result = _checked_result(operator(x), "operator")
        if result.shape != y.shape:
            raise ValueError(
                f"operator gives the shape {tuple(result.shape)}; pass one that gives that of y, "
                f"{tuple(y.shape)}."
            )
        return result

    return forward


def checked_operator(
    operator: Linear, adjoint: Linear | None, y: Tensor, guess: Tensor | None
) -> tuple[Operator, Tensor]:
    """And ``Aᵀy``, which has the shape of any ``guess``, and is real if that is."""
    forward = checked_forward(operator, y)
    if adjoint is not None:
        _check_callable(adjoint, "adjoint")
    if guess is not None:
        check.data(guess, "start", axes=0, complex_ok=True)
        check.same_device(guess, "start", y)
    if adjoint is None:
        if guess is None:
            raise ValueError(
                "operator is given alone, which leaves the shape of x open; pass adjoint, or a "
                "first guess as start."
            )
        adjoint = _adjoint_by_autograd(lambda x: forward(x.clone()).clone(), guess)

    def backward(v: Tensor) -> Tensor:
        return _checked_result(adjoint(v), "adjoint")

    maps = Operator(forward, backward if guess is None else _into_the_space_of(guess, backward))
    return maps, maps.on_copies().adjoint(y)


def watch(operator: Operator, x: Tensor) -> None:
    """The backward pass of the result ``x`` calls the operator again, so it must not change."""

    @torch.no_grad()
    def response() -> Tensor:
        return operator.normal(_probe(like.expand(shape)) - 0.5).clone()

    def compare(grad: Tensor) -> None:
        if _length(response() - before) > _DOUBTFUL * _length(before):
            raise RuntimeError(
                "operator has changed since the forward pass, but this backward pass has to call "
                "it again; pass one that holds its own copy of what changes, or pass iters= alone."
            )

    like, shape = x.new_empty(()), x.shape  # A hook that held x would keep its graph alive.
    before = response()
    x.register_hook(compare)


def squared_norm(operator: Operator, y: Tensor, back: Tensor, known: Tensor | None) -> Tensor:
    """``‖A‖²``, from ``back = Aᵀy``. One that is ``known`` costs no call of the operator.

    It is rounded up, so it is piecewise constant and needs no gradient.
    """
    if back.numel() == 0 or y.numel() == 0:
        return back.real.new_ones(())
    with torch.no_grad():
        # This bound costs nothing, and follows an operator that has grown since it was known.
        least = (_length(back) / _length(y)).square().nan_to_num(0, 0, 0)
        if known is not None:
            return torch.where(least > known, _rounded_up(least), known).detach()
        return _rounded_up(least.maximum(_lanczos(operator, back))).detach()


@torch.no_grad()
def stated_bound(norm: check.Scalar, y: Tensor, back: Tensor) -> Tensor:
    """A user's ``‖A‖``, as `squared_norm` would give it. ``back = Aᵀy`` shows a gross mistake."""
    like = back.real if back.real.dtype == torch.float64 else back.real.float()
    norm = check.parameter(norm, "operator_norm", like, ()).reshape(())
    if readable(back) and back.numel() and y.numel():
        least = float((_length(back) / _length(y)).nan_to_num(0, 0, 0))
        if norm == 0 or _MARGIN * norm < least:
            raise ValueError(
                f"operator_norm is {float(norm):.3g}, but ‖Aᵀy‖ / ‖y‖ is {least:.3g}; pass a bound "
                "on the operator's largest singular value, or None."
            )
    return _rounded_up(norm.square())


@torch.no_grad()
def check_adjoint(operator: Operator, y: Tensor, back: Tensor) -> None:
    """``⟨Au, v⟩ = ⟨u, Aᵀv⟩``, for two pairs whose products are large. ``back`` is ``Aᵀy``."""
    if back.numel() == 0:
        return
    operator, probe = operator.on_copies(), _probe(back) - 0.5
    response = operator.forward(probe)
    size = back.abs().amax()
    pairs = [
        (_dot(response, response), _dot(probe, operator.adjoint(response))),
        (_dot(operator.forward(back / size), y / size), _dot(back / size, back / size)),
    ]
    mismatches = torch.stack([(a - b).abs() / torch.maximum(a.abs(), b.abs()) for a, b in pairs])
    mismatch = float(mismatches.nan_to_num(0).max()) - torch.finfo(back.dtype).eps
    message = (
        f"adjoint is not that of operator: ⟨Au, v⟩ and ⟨u, Aᵀv⟩ differ by {mismatch:.1%}; pass the "
        "exact one, or leave it to autograd and pass a first guess as start."
    )
    if mismatch > _WRONG:
        raise ValueError(message)
    if mismatch > _DOUBTFUL:
        warn(message)


def _check_callable(function: object, name: str) -> None:
    if not callable(function):
        raise TypeError(
            f"{name} is a {type(function).__name__}; pass a function, such as lambda x: A @ x."
        )


def _checked_result(result: object, name: str) -> Tensor:
    if not isinstance(result, Tensor):
        raise TypeError(
            f"{name} returns a {type(result).__name__}; pass a function that returns one tensor."
        )
    return result


def _lanczos(operator: Operator, like: Tensor) -> Tensor:
    """The largest eigenvalue of ``AᵀA``, by Lanczos's iteration. It may fall short by 2%."""
    vector = _probe(like)
    vector = vector / _length(vector)
    rest = operator.normal(vector)
    # In this unit, no square overflows.
    size = _length(rest).clamp(min=torch.finfo(like.real.dtype).tiny)
    diagonal: list[Tensor] = []
    beside: list[Tensor] = []
    rest = rest / size
    while True:
        diagonal.append(_dot(vector, rest))
        if len(diagonal) == _LANCZOS_STEPS:
            break
        rest = torch.addcmul(rest, diagonal[-1], vector, value=-1)
        length = torch.linalg.vector_norm(rest).clamp(min=_INVARIANT**2)
        if readable(rest) and length <= _INVARIANT * diagonal[0]:
            break
        beside.append(length)
        last, vector = vector, rest / length
        rest = torch.addcmul(operator.normal(vector) / size, length, last, value=-1)
    return size * _largest_eigenvalue(torch.stack(diagonal), torch.stack([*beside, size])[:-1])


def _rounded_up(norm: Tensor) -> Tensor:
    """Zero and NaN become one."""
    octaves = (_NORMS_PER_OCTAVE * (_MARGIN * norm).log2()).ceil() / _NORMS_PER_OCTAVE
    return octaves.nan_to_num(0, 0, 0).exp2()


def _adjoint_by_autograd(forward: Linear, like: Tensor) -> Linear:
    """``torch.func`` is the second choice: it refuses the custom functions of many projectors."""
    zeros = torch.zeros_like(like.detach())
    if transforming() or torch.compiler.is_compiling():
        return _adjoint_by_vjp(forward, zeros)
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():  # Inside it, PyTorch 2.7 gives zeros.
            return _adjoint_by_vjp(forward, zeros)

    with torch.enable_grad():
        response = forward(zeros.requires_grad_())
    if not response.requires_grad:
        raise ValueError("operator is not differentiable by autograd; pass its adjoint too.")
    if readable(response) and (response.abs() > 0).any():
        raise ValueError("operator is not zero at zero; pass a linear one, with no bias or noise.")

    def adjoint(v: Tensor) -> Tensor:
        v, recorded = _as_type_of(response, v), torch.is_grad_enabled()
        return torch.autograd.grad(response, zeros, v, retain_graph=True, create_graph=recorded)[0]

    return adjoint


def _adjoint_by_vjp(forward: Linear, zeros: Tensor) -> Linear:
    response, pull_back = torch.func.vjp(forward, zeros)[:2]
    return lambda v: pull_back(_as_type_of(response, v))[0]


def _into_the_space_of(guess: Tensor, adjoint: Linear) -> Linear:
    def backward(v: Tensor) -> Tensor:
        x = adjoint(v)
        if x.shape != guess.shape:
            raise ValueError(
                f"start has shape {tuple(guess.shape)}; pass it as adjoint(y) is, {tuple(x.shape)}."
            )
        return _as_type_of(guess, x)

    return backward


def _as_type_of(like: Tensor, x: Tensor) -> Tensor:
    return (x if like.is_complex() else x.real).to(like.dtype)


def _probe(like: Tensor) -> Tensor:
    """Values in [0, 1) that look random, and leave PyTorch's generators alone."""
    parts = 2 if like.is_complex() else 1
    index = torch.arange(1, parts * like.numel() + 1, device=like.device)
    values = ((index * index % _PRIME) * _MULTIPLIER % _PRIME / _PRIME).to(like.real.dtype)
    values = values.view(parts, *like.shape)
    return torch.complex(values[0], values[1]) if like.is_complex() else values[0]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    wide = torch.promote_types(torch.promote_types(a.dtype, b.dtype), torch.float32)
    return torch.vdot(a.to(wide).flatten(), b.to(wide).flatten()).real


def _length(x: Tensor) -> Tensor:
    """Its square need not be in range."""
    size = x.abs().amax().clamp(min=torch.finfo(x.dtype).tiny)
    return size * torch.linalg.vector_norm(
        x / size, dtype=torch.promote_types(x.dtype, torch.float32)
    )


def _largest_eigenvalue(diagonal: Tensor, beside: Tensor) -> Tensor:
    """Of a small tridiagonal matrix, by its power: `eigvalsh` would wait for a GPU."""
    matrix = widened(diagonal.diag() + beside.diag(1) + beside.diag(-1))
    power = torch.linalg.matrix_power(matrix / matrix.trace(), _POWER)
    return ((matrix * power).sum() / power.trace()).to(diagonal.dtype).to(diagonal.device)
