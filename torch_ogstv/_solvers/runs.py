"""Whole runs of the plain denoisers, each as one operator. Small planes have kernels for them.

They take the data as it was given, its frame, and a penalty in that frame's unit.
"""

from torch import Tensor

from .. import _ops
from .._terms.bundles import tensors
from .._terms.fields import per_sample
from .._terms.limits import LONGEST_SHORT_RUN
from .._terms.operands import Pull, Watch
from .._terms.penalty import Penalty
from .._terms.units import Frame
from .admm.groups import Groups
from .admm.maps import Differences, Identity
from .admm.solver import admm_for
from .admm.terms import Quadratic
from .fista import DualProjection
from .loop import unroll, watched_run
from .mm import Shrinkage


@_ops.fusion
def run_projection(y: Tensor, frame: Frame, penalty: Penalty, count: int) -> Tensor:
    solver = DualProjection(frame.enter(y), frame, penalty, short=count <= LONGEST_SHORT_RUN)
    return unroll(solver, count).contiguous()


@_ops.fusion
def run_shrinkage(y: Tensor, frame: Frame, penalty: Penalty, watch: Watch) -> tuple[Tensor, Tensor]:
    if watch == Watch(length=1, watched=0) and _ops.plain_inference(y, *tensors(penalty)):
        # A step multiplies y by a gain, and only the gain needs the frame. That spares a pass.
        # A gradient would need the result kept as it is, though the caller may change it in place.
        return _ops.shrink(y, frame.enter(y), penalty).contiguous(), y.new_zeros(y.shape[0])
    x, move, _ = watched_run(Shrinkage(frame.enter(y), frame, penalty), watch)
    return x.contiguous(), move


@_ops.fusion
def run_denoising(
    y: Tensor, frame: Frame, penalty: Penalty, pull: Pull, watch: Watch
) -> tuple[Tensor, Tensor]:
    """ADMM on images, with overlapping groups. ``penalty`` is already divided by ``rho``."""
    y = frame.enter(y)
    fit = Quadratic.of(Identity(), per_sample(pull.shift, y), y)
    groups = Groups(Differences(axes=2), penalty, pull.outlier_limit, exact=False)
    x, move, _ = watched_run(admm_for(y, frame, [fit, groups], axes=2), watch)
    return x.contiguous(), move
