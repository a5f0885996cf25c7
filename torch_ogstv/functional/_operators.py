"""From a layer, its arguments and a user's operator to the problem that they pose."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._ops import has_values, readable
from .._problems import linear
from .._problems.base import Stopping
from .._problems.checks import Scalar
from .._problems.inverse import InverseProblem, Sensing, first_guess
from .._problems.layout import Layout
from .._problems.linear import Linear
from .._problems.measurements import Measurements, Rows
from ._registry import Call, Layer, axes_of, pose


class Known(NamedTuple):
    """What a first stage has found out about its operator, and later ones take its word for."""

    squared_norm: Tensor
    response: Tensor  # AᵀA1, with any weights between the two
    complex_data: bool


def measurements_of(y: Tensor, arguments: dict[str, Any]) -> Measurements:
    """It takes those of the ``arguments`` that are about the data out of them."""
    if arguments.pop("psf", None) is not None:
        raise ValueError(
            "psf is given with an operator; pass psf=None, and make the blur part of the operator."
        )
    fidelity = arguments.pop("fidelity", "l2")
    return Measurements.of(
        y, fidelity, arguments.pop("mask", None), arguments.pop("background", None)
    )


def pose_inverse(
    layer: Layer,
    y: Tensor,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    maps: tuple[Linear, Linear | None],
    guess: Tensor | None = None,
    known: Known | None = None,
    stated_norm: Scalar | None = None,
) -> tuple[Call, Known]:
    """``maps`` are the operator and any adjoint. ``guess`` has the shape of ``x``."""
    kwargs = dict(kwargs)
    data = measurements_of(y, kwargs)
    counted = Stopping(kwargs.get("iters"), kwargs.get("tol")).counted
    signal = data.weighted(data.signal())
    operator, back = linear.checked_operator(*maps, signal, guess)
    may_read = readable(back) or (has_values(back) and not counted)
    if maps[1] is not None and known is None and may_read:
        linear.check_adjoint(operator, signal, back)
    known = known if counted else None
    bound = None if known is None else known.squared_norm
    bound = bound if stated_norm is None else linear.stated_bound(stated_norm, signal, back)
    norm = linear.squared_norm(operator, signal, back, bound)
    if known is None:
        seen = operator.on_copies().forward(
            back.new_full(back.shape, 1 + 1j if back.is_complex() else 1)
        )
        known = Known(norm, operator.on_copies().adjoint(data.weighted(seen)), seen.is_complex())

    layout = Layout(back, axes_of(layer), dim=kwargs.get("dim", -1), complex_ok=True, quiet=True)
    start = first_guess(layout, layout.field / norm, layout.pack(known.response) / norm)
    call = pose(layer, start, *args, **kwargs)
    dtype = torch.promote_types(y.dtype, torch.complex64) if known.complex_data else y.dtype
    rows = Rows(tuple(y.shape), dtype)
    problem = InverseProblem.of(call.problem, data.term(rows), Sensing(operator, rows, norm))
    arguments = call.arguments | {
        "fidelity": data.fidelity,
        "mask": data.mask,
        "background": data.background,
    }
    return Call(problem, call.stopping, arguments), known._replace(squared_norm=norm)
