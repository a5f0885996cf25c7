"""Whole runs of the plain denoisers, each as one operator. Small planes have kernels for them.

They take the data as it was given, its normalisation, and a penalty over that scale.
"""

from torch import Tensor

from .. import _ops
from .._terms.bundles import tensors
from .._terms.fields import per_sample
from .._terms.normalisation import Normalisation
from .._terms.operands import DataWeight, Iterations, Steps
from .._terms.penalty import Penalty
from .admm.groups import Groups
from .admm.maps import Differences, Identity
from .admm.solver import admm_for
from .admm.terms import Quadratic
from .fista import DualProjection
from .loop import unroll
from .mm import Shrinkage
from .units import Scaling


@_ops.fusion
def run_projection(y: Tensor, normalisation: Normalisation, penalty: Penalty, count: int) -> Tensor:
    solver = DualProjection.of(y, normalisation, penalty, 2, Steps(0, count), cold=True)
    return unroll(solver, Iterations(count, window=0))[0].contiguous()


@_ops.fusion
def run_shrinkage(
    y: Tensor, normalisation: Normalisation, penalty: Penalty, iterations: Iterations
) -> tuple[Tensor, Tensor]:
    if iterations == Iterations(length=1, window=0) and _ops.plain_inference(y, *tensors(penalty)):
        # A step multiplies y by a gain, and only the gain needs normalising. That spares a pass.
        # A gradient would need the result kept as it is, though the caller may change it in place.
        return _ops.shrink(y, normalisation.enter(y), penalty).contiguous(), y.new_zeros(y.shape[0])
    x, move = unroll(Shrinkage(normalisation.enter(y), normalisation, penalty), iterations)
    return x.contiguous(), move


@_ops.fusion
def run_denoising(
    y: Tensor,
    normalisation: Normalisation,
    penalty: Penalty,
    data_weight: DataWeight,
    iterations: Iterations,
) -> tuple[Tensor, Tensor]:
    """ADMM on images, with overlapping groups. ``penalty`` is already divided by ``rho``."""
    y = normalisation.enter(y)
    fit = Quadratic.of(Identity(), per_sample(data_weight.shift, y), y)
    groups = Groups(Differences(axes=2), penalty, data_weight.outlier_limit, exact=False)
    scaling = Scaling(normalisation, normalisation, force=normalisation.scale)
    solver = admm_for(y, scaling, data_weight.shift.reciprocal(), [fit, groups], axes=2)
    x, move = unroll(solver, iterations)
    return x.contiguous(), move
