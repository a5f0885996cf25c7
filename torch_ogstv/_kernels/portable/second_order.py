"""The two halves of ADMM's step for TGV, whose system `_solvers.admm.generalised` states."""

import torch
from torch import Tensor

from ..._terms.blur import half_spectrum, power_of
from ..._terms.differences import difference_spectra, differences, differences_transposed
from ..._terms.fields import absent, per_sample
from ..._terms.operands import SecondOrder, Split
from ..._terms.penalty import Penalty
from ..._terms.splitting import reflect, relax
from ..._terms.strain import AXES, strain, strain_penalty, strain_transposed
from .gradients import threshold_backward


def both_orders(
    x: Tensor,
    w: Tensor,
    bias: Tensor | None,
    first: Split | None,
    second: Split | None,
    penalty: Penalty,
    order: SecondOrder,
    relaxation: float,
) -> tuple[Tensor, ...]:
    """Both splits take their step. Returns the solve's right sides ``(B, 3C, ...)``, and them."""
    assert first is not None
    assert second is not None
    new = []
    for ax, split, each in zip(
        _mapped(x, w), (first, second), _penalties(first.v, second.v, penalty, order), strict=True
    ):
        u = relax(ax, split, relaxation)
        v = each.threshold(u)
        new += [reflect(u, v).contiguous(), v.contiguous()]
    direct, load = _transposed(new[0], per_sample(order.rho_ratio, x) * new[2])
    return torch.cat([direct if bias is None else bias + direct, load], 1).contiguous(), *new


def both_orders_backward(
    d_sides: Tensor,
    d_first: Split | None,
    d_second: Split | None,
    v: Tensor,
    strain_v: Tensor,
    penalty: Penalty,
    order: SecondOrder,
    relaxation: float,
) -> tuple[Tensor, ...]:
    """From each new ``v``: those for ``x``, ``w``, the splits, the strengths and the map."""
    assert d_first is not None
    assert d_second is not None
    through_first, through_second = _mapped(*_parts(d_sides))
    through = (through_first, per_sample(order.rho_ratio, d_sides) * through_second)
    penalties, d_us, grads = _penalties(v, strain_v, penalty, order), [], []
    for d_new, d_side, out, each in zip(
        (d_first, d_second), through, (v, strain_v), penalties, strict=True
    ):
        d_target = d_new.target + d_side
        d_u, found = threshold_backward(each, torch.add(d_new.v, d_target, alpha=2), out)
        d_us.append((d_u - d_target).contiguous())
        grads.append(found)
    d_inputs = [relaxation * grad.contiguous() for grad in _transposed(*d_us)]
    d_splits = [grad for d_u in d_us for grad in (-d_u, (2 - relaxation) * d_u)]
    d_weight_map = grads[0].weight_map + grads[1].weight_map
    return *d_inputs, *d_splits, grads[0].strength, grads[1].strength, d_weight_map


def solve_jointly(
    sides: Tensor, blurred: Tensor | None, weight: Tensor, transfer: Tensor | None, mu: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """``x``, ``w`` and any blur of ``x``. The fidelity's ``weight`` and ``mu`` are ``(B,)``.

    A fidelity with a blur has the right side ``blurred``, which the solve takes ``psfᵀ`` of.
    """
    height, weight, mu = sides.shape[-2], per_sample(weight, sides), per_sample(mu, sides)
    symbols = torch.complex(*difference_spectra(sides))
    down, across = symbols[:height, None], symbols[height:]
    laplacian = -2 * (down.real + across.real)
    bent = mu * laplacian
    kept = 1 / (1 + bent)

    def divergence(vertical: Tensor, horizontal: Tensor) -> Tensor:
        """``(1 + μ·L)⁻¹ Dᵀ``."""
        return kept * (down.conj() * vertical + across.conj() * horizontal)

    x, vertical, horizontal = half_spectrum(sides, AXES).chunk(3, 1)
    if blurred is not None and transfer is not None:
        x, weight = x + transfer.conj() * half_spectrum(blurred, AXES), weight * power_of(transfer)
    x = (x + divergence(vertical, horizontal)) * (1 / (weight + laplacian * bent / (1 + bent)))
    vertical, horizontal = vertical + down * x, horizontal + across * x
    potential = 0.5 * mu * divergence(vertical, horizontal)
    w = torch.cat([vertical - down * potential, horizontal - across * potential], 1)

    def image(spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, sides.shape[-AXES:]).contiguous()

    seen = absent(sides) if transfer is None else image(transfer * x)
    return image(x), image(w * (1 / (1 + 0.5 * bent))), seen


def empty_parts(sides: Tensor) -> list[Tensor]:
    """An ``x`` and a ``w`` to fill."""
    return [sides.new_empty(part.shape) for part in _parts(sides)]


def _parts(sides: Tensor) -> tuple[Tensor, Tensor]:
    channels = sides.shape[1] // (1 + AXES)
    return sides[:, :channels], sides[:, channels:]


def _mapped(x: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
    return differences(x, AXES) - w, strain(w)


def _transposed(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    return differences_transposed(first, AXES), strain_transposed(second) - first


def _penalties(
    first: Tensor, second: Tensor, penalty: Penalty, order: SecondOrder
) -> tuple[Penalty, Penalty]:
    of_strain = strain_penalty(penalty, order.second_strength, second)
    return penalty.on_differences(first, AXES), of_strain
