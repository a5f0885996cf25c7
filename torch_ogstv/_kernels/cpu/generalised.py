"""`portable.generalised`. It reuses its buffers, and takes each ``Dᵀ`` in a solve's first pass."""

from torch import Tensor

from ..._terms.fields import empty, per_sample
from ..._terms.operands import Inside, SecondOrder, Smoother, Split
from ..._terms.penalty import Penalty
from ..._terms.stencils import STENCILS
from ..._terms.strain import AXES, strain_penalty
from ..portable.generalised import Elimination
from .launch import flat
from .planes.calls import fits_solve
from .second_order import threshold
from .spectral.calls import Transform, smooth, transformable
from .stencil import apply, job_of, stencil
from .steps import GroupStep, NumbaSteps, TiledGroups

_steps = NumbaSteps()
_by_parts = Elimination(_steps.admm, smooth, stencil, threshold).generalised


def generalised(
    x: Tensor,
    bias: Tensor,
    deficit: Tensor,
    split: Split,
    second: Split | None,
    penalty: Penalty,
    order: SecondOrder,
    inside: Inside,
    relaxation: float,
) -> tuple[Tensor, ...]:
    assert second is not None
    if fits_solve(x, AXES) or not transformable(x):
        return _by_parts(x, bias, deficit, split, second, penalty, order, inside, relaxation)
    shift = order.rho_ratio.reciprocal()
    scale = -2 * shift  # of w
    on_image = Transform(x, Smoother(shift, order.laplacian), AXES)
    on_field = Transform(deficit, Smoother(-scale, order.laplacian), AXES)
    rhs, w, absent = empty(x), empty(deficit), on_image.absent
    image, field = flat(rhs, x), flat(w, x)

    apply(job_of(STENCILS["D"], x, -1.0, None, deficit, out=w))
    on_image.take_direct(absent, field)
    on_image.solve(image, absent)
    apply(job_of(STENCILS["D"], rhs, -0.5, None, w, out=w))
    on_field.take_direct(field, absent)
    on_field.solve(field, absent)

    target = split.target.addcmul(per_sample(relaxation * scale, w), w).contiguous()
    v = empty(target)
    groups = TiledGroups.of(v, penalty, AXES, epsilon=None)
    _steps.step(groups, GroupStep(x, target, split.v, target, v, relaxation))
    strain = strain_penalty(penalty, order.ratio * shift)
    second = Split(*threshold(w, scale, second, strain, inside, relaxation))

    deficit = w
    apply(job_of(STENCILS["ET"], second.target, -1.0, order.rho_ratio, target, out=deficit))
    on_image.take_direct(absent, field)
    on_image.solve(image, absent)
    rhs.mul_(per_sample(-shift, x)).add_(bias)
    _steps.transposed(groups.geometry, target, 1.0, rhs, out=rhs)
    return rhs, deficit, target, v, *second
