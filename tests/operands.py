"""Random operands for each operator, at sizes on both sides of the kernels' blocks."""

import torch

from torch_ogstv import _kernels, _ops
from torch_ogstv._kernels import portable
from torch_ogstv._terms.blur import transfer_function
from torch_ogstv._terms.bundles import map_tensors, tensors
from torch_ogstv._terms.operands import (
    Bands,
    Course,
    Dual,
    Proximal,
    SecondOrder,
    Split,
    Steps,
    Units,
    Weighting,
)
from torch_ogstv._terms.penalty import Penalty, RowPenalty
from torch_ogstv._terms.windows import Windows


class Draw:
    def __init__(self, dtype, device):
        self.generator = torch.Generator().manual_seed(0)
        self.options = {"dtype": dtype, "device": device}

    def normal(self, *shape):
        return torch.randn(shape, generator=self.generator).to(**self.options)

    def positive(self, *shape):
        return (0.2 + torch.rand(shape, generator=self.generator)).to(**self.options)


def tridiagonal(draw, batch, n):
    lower, upper = draw.positive(batch, n - 1), -draw.positive(batch, n - 1)
    return Bands(lower, 2.5 + draw.positive(batch, n), upper), draw.normal(batch, n)


def tv(draw, batch, n, mapped=False):
    return draw.normal(batch, n), draw.positive(batch, n - 1 if mapped else 1)


def diffuse(draw, batch, n):
    weights = draw.positive(batch, n) * (torch.arange(n) % 3 == (n - 1) % 3).to(**draw.options)
    return weights, 10 * draw.positive(batch, n - 1), draw.normal(batch, n)


def gstv(draw, batch, n, size=3, weighted=False):
    weight_map = draw.positive(batch, n) if weighted else None
    weights = draw.positive(batch, size) if weighted else None
    dy, v, epsilons = draw.normal(batch, n), draw.normal(batch, n), 0.1 * draw.positive(batch, 3)
    return dy, v, RowPenalty(draw.positive(batch), weight_map, weights, size), epsilons


def shrink(draw, shape, size, circular=False, weighted=False):
    weight_map = draw.positive(*shape) if weighted else None
    weights = draw.positive(shape[0], *size) if weighted else None
    u, v = draw.normal(*shape), draw.normal(*shape)
    windows = Windows(size, weights, circular)
    return u, v, Penalty(draw.positive(shape[0]), weight_map, windows, coupled=shape[1])


def admm(draw, shape, size, isotropic=False, extent=None, weighted=False):
    batch, channels, *space = shape
    axes, exact = 2 if space[0] == 1 else 3, size == (1, 1, 1)
    field = (batch, axes * channels, *space)
    x, bias = draw.normal(*shape), draw.normal(*shape)
    split = Split(draw.normal(*field), draw.normal(*field))
    strength = 3 * draw.positive(batch)
    weight_maps = 1 if exact else channels * (axes if weighted == "axes" else 1)
    weight_map = draw.positive(batch, weight_maps, *space) if weighted else None
    weights = draw.positive(batch, *size) if weighted and not exact else None
    epsilon = None if exact else 0.1 * draw.positive(batch)
    windows = Windows(size, weights, circular=extent is None)
    coupled = channels * (axes if isotropic else 1)
    return x, bias, split, Penalty(strength, weight_map, windows, coupled, extent), epsilon, 1.7


def fista(draw, shape, isotropic=False, circular=False, mapped=False, count=3):
    batch, channels, *space = shape
    axes, space = len(space), [1, *space][-3:]
    y, field = draw.normal(batch, channels, *space), (batch, axes * channels, *space)
    p, q = draw.normal(*field), draw.normal(*field)
    for dual in () if circular else (p, q):
        for axis, part in zip(range(-axes, 0), dual.chunk(axes, 1), strict=True):
            part.select(axis, -1).zero_()
    weight_map = draw.positive(batch, 1, *space) if mapped else None
    windows = Windows((1, 1, 1), None, circular)
    penalty = Penalty(
        draw.positive(batch), weight_map, windows, channels * (axes if isotropic else 1)
    )
    return y, Dual(p, q), penalty, Steps(2, count)


def penalise(draw, shape, axes, size, coupled, circular=False, options=""):
    """With flat stretches, where the gradient is zero."""
    batch, channels, *space = shape
    components = max(axes, 1) * channels
    x = draw.normal(*shape).relu()
    maps = {"map": (batch, 1, *space), "axes": (batch, components, 1, 1, 1)}
    weight_map = next((draw.positive(*maps[word]) for word in maps if word in options), None)
    weight_map = None if weight_map is None else weight_map.expand(-1, -1, *space)
    weights = draw.positive(batch, *size) if "weights" in options else None
    penalty = Penalty(draw.positive(batch), weight_map, Windows(size, weights, circular), coupled)
    smoothing = draw.positive(batch) if "smooth" in options else None
    return x, penalty, penalty.group_smoothing(smoothing, x, axes), axes


def roughness(draw, shape, order, isotropic, options=""):
    """With flat stretches and holes. The weights are constants, or the kernels would not serve."""
    x, shared = draw.normal(*shape).relu(), (shape[0], 1, *shape[2:])
    mask = draw.normal(*shared).add(1).relu() if "mask" in options else None
    factors = [draw.positive(*each) if "factors" in options else None for each in (shared, shape)]
    lam = draw.normal(*shared).add(1).relu() if "map" in options else None
    smoothing = draw.normal(*shape[:2]).add(0.5).relu() if "smooth" in options else None
    return x, Weighting(mask, *factors, lam, smoothing), order, isotropic


def proximal(draw, shape, kind, uniform=False):
    """Some weights and some counts are zero."""
    share = draw.positive(shape[0], 1, 1, 1, 1)
    if kind == "box":
        ends = draw.positive(2, *shape[:2], 1, 1, 1)
        return Proximal(-ends[0], ends[1], share, kind)
    y = draw.normal(*shape).relu() if kind == "poisson" else draw.normal(*shape)
    weights = (draw.normal(shape[0], 1, *shape[2:]) + 1).relu()
    return Proximal(y, draw.positive(*share.shape) if uniform else weights, share, kind)


def pointwise(draw, shape, kind, uniform=False):
    ax, onto, target, v = draw.normal(4, *shape)
    function = proximal(draw, shape, kind, uniform)
    return ax, None if uniform else onto, Split(target, v), function, 1.7


def both_orders(draw, batch, channels, height, width, padding=0, mapped=False):
    shape, extent = (batch, channels, 1, height, width), (1, height - padding, width - padding)
    x, bias, first, penalty, _, relaxation = admm(draw, shape, (1, 1, 1), True, extent, mapped)
    w, second = draw.normal(*first.v.shape), Split(*draw.normal(2, batch, 3 * channels, *shape[2:]))
    order = SecondOrder(3 * draw.positive(batch), 9 * draw.positive(batch))
    return x, w, None if mapped else bias, first, second, penalty, order, relaxation


def solve_jointly(draw, batch, channels, height, width, kernels=0):
    """With so many blur kernels for each sample."""
    sides, blurred = (draw.normal(batch, n * channels, 1, height, width) for n in (3, 1))
    taps = draw.positive(batch, max(kernels, 1), 1, 2, 3) / 4
    blur = (blurred, transfer_function(taps, sides, 2)) if kernels else (None, None)
    return sides, blur[0], draw.positive(batch), blur[1], 9 * draw.positive(batch)


def convert(draw, shape, split, centred):
    """The scales are powers of two."""

    def units():
        offset = draw.normal(*shape[:2], 1, 1, 1) if centred else None
        rows = [draw.positive(shape[0]) if split else None for _ in range(2)]
        return Units(offset, (4 * draw.positive(shape[0])).round().exp2(), *rows)

    return draw.normal(*shape), draw.normal(*shape) if split else None, units(), units()


def fista_linear(draw, *sizes):
    y, dual, penalty, steps = fista(draw, *sizes)
    return y, dual, draw.normal(*dual.p.shape), penalty, steps


SMALL = [
    *[(tridiagonal, (batch, n)) for batch, n in [(1, 1), (3, 2), (5, 7)]],
    *[(tv, (2, n, mapped)) for n in (2, 9) for mapped in (False, True)],
    *[(gstv, args) for args in [(1, 1), (2, 2, 4, True), (3, 7, 1), (2, 7, 3, True)]],
    (shrink, ((2, 1, 1, 1, 1), (1, 1, 3))),
    (shrink, ((2, 2, 1, 3, 4), (1, 2, 3), False, True)),
    (shrink, ((1, 1, 1, 2, 3), (1, 4, 5), True, True)),
    (admm, ((1, 1, 1, 1, 1), (1, 3, 3), False, (1, 1, 1))),
    (admm, ((2, 1, 1, 3, 4), (1, 3, 2), True, (1, 3, 3), True)),
    (admm, ((1, 2, 2, 2, 3), (2, 2, 2), False, None, True)),
    (admm, ((2, 2, 1, 3, 4), (1, 1, 1), True, (1, 2, 4), True)),
    (admm, ((1, 1, 2, 2, 2), (1, 1, 1), False, None)),
    (fista, ((2, 2, 3, 4), True, False, True)),
    (fista, ((1, 1, 1, 2), False, True)),
    *[(diffuse, size) for size in [(1, 1), (3, 2), (2, 9)]],
    (admm, ((1, 2, 1, 3, 4), (1, 2, 2), True, (1, 3, 3), "axes")),
    (penalise, ((2, 1, 1, 3, 4), 2, (1, 1, 1), 2)),
    *[(pointwise, ((2, 2, 1, 3, 7), kind)) for kind in ("l2", "l1", "poisson", "box")],
    (pointwise, ((2, 1, 1, 1, 9), "l1", True)),
    *[(both_orders, sizes) for sizes in [(1, 1, 1, 1), (2, 2, 3, 9), (2, 1, 5, 18, 1, True)]],
    *[(solve_jointly, sizes) for sizes in [(1, 1, 1, 1), (2, 2, 3, 8, 1), (2, 2, 4, 35, 2)]],
    (fista, ((2, 1, 3, 4, 19), True)),
    (fista, ((1, 2, 2, 3, 4), False, True, True)),
]

PENALTIES = [
    ((1, 1, 1, 1, 1), 2, (1, 3, 3), 1, True),
    *[((2, 1, 1, *space), 2, (1, 1, 1), k) for space in [(1, 1), (3, 16), (4, 17)] for k in (1, 2)],
    ((3, 1, 1, 1, 9), 1, (1, 1, 1), 1, False, "map"),
    ((2, 2, 1, 1, 40), 1, (1, 1, 4), 2, False, "map weights smooth"),
    ((2, 2, 1, 4, 5), 0, (1, 3, 2), 2, True, "map"),
    ((2, 1, 1, 4, 5), 0, (1, 2, 3), 1, False, "smooth"),
    ((3, 1, 1, 5, 33), 2, (1, 1, 1), 1, True, "axes"),
    ((2, 3, 1, 5, 7), 2, (1, 3, 3), 3, False, "axes weights"),
    ((2, 2, 1, 2, 3), 2, (1, 4, 5), 4, True, "map smooth"),
    ((2, 1, 3, 4, 5), 3, (1, 1, 1), 3, False, "smooth"),
    ((1, 2, 3, 4, 5), 3, (2, 3, 2), 2, False, "map smooth"),
]


ROUGHNESS = [
    *[
        ((2, 3, *space), order, True, "mask")
        for space in [(1, 1), (2, 2), (1, 40)]
        for order in (1, 2)
    ],
    *[((2, 2, 5, 15), order, isotropic) for order in (1, 2) for isotropic in (False, True)],
    *[((1, 3, 29, 350), 1, isotropic, "mask factors") for isotropic in (False, True)],
    *[((2, 2, 29, 350), 2, isotropic, "mask") for isotropic in (False, True)],
    *[((2, 3, 14, 19), k, iso, "mask map smooth") for k in (1, 2) for iso in (False, True)],
    ((2, 3, 1, 19), 2, False, "smooth"),
]


def one_step_of_shrinkage(u, v, penalty):
    return _ops.run_mm(u, None, None, v, penalty, 1, Course(0, keeps=True))[-1]


def steps_of_projection(y, dual, penalty, steps):
    axes, course = dual.p.shape[1] // y.shape[1], (Course(0, keeps=True), _ops.Derivative())
    return _ops.run_fista(y, None, None, dual, penalty, axes, steps, *course)[3:]


def from_a_valid_dual(steps):
    """A dual is zero across a free boundary, so its gradient there has no meaning."""

    def run(y, dual, penalty, *others):
        masked = penalty.on_differences(dual.p, dual.p.shape[1] // y.shape[1])
        return steps(y, Dual(*map(masked.mask, dual)), penalty, *others)

    return run


def with_constant_mu(step):
    """Or the kernels would not serve."""

    def run(*args):
        *others, order, relaxation = args
        return step(*others, order._replace(rho_ratio=order.rho_ratio.detach()), relaxation)

    return run


def with_constant_system(solve):
    def run(sides, blurred, weight, transfer, mu):
        return solve(sides, blurred, weight, *map_tensors(torch.Tensor.detach, (transfer, mu)))

    return run


WRAPPERS = {
    fista: from_a_valid_dual,
    both_orders: with_constant_mu,
    solve_jointly: with_constant_system,
}


def operator_for(make):
    """Some passes are reached through their runs."""
    runs = {shrink: one_step_of_shrinkage, fista: steps_of_projection}
    return runs.get(make) or getattr(_ops, make.__name__)


def kernels_for(device):
    return _kernels.trusted(torch.device(device))


def name(case):
    return f"{case[0].__name__}{case[1]}".replace(" ", "")


def as_leaf(x):
    return x.clone().requires_grad_()


def converted(bundle, dtype):
    return map_tensors(lambda x: x.to(dtype) if x.is_floating_point() else x, bundle)


def results_and_gradients(operator, args):
    """The results, then the gradient of a fixed random sum of them for each tensor argument."""
    args = [map_tensors(as_leaf, x) for x in args]
    leaves = [x for x in tensors(tuple(args)) if x.requires_grad]
    results = operator(*args)
    results = [results] if torch.is_tensor(results) else list(results)
    draw = Draw(leaves[0].dtype, leaves[0].device)
    loss = sum((x * draw.normal(*x.shape)).sum() for x in results if x.is_floating_point())
    return results + list(torch.autograd.grad(loss, leaves, materialize_grads=True))


def assert_agree(found, expected):
    """Equal up to the rounding of the largest entry."""
    for a, b in zip(found, expected, strict=True):
        if b.is_floating_point() and b.numel():
            tolerance = (3e-5 if b.dtype == torch.float32 else 1e-11) * (1 + b.abs().max().item())
            torch.testing.assert_close(a, b, rtol=0, atol=tolerance)
        else:
            assert torch.equal(a, b)


def assert_penalty_matches_portable(sizes, dtype, device):
    """The group weights and the smoothing are constants, or the kernels would not serve."""
    x, penalty, smoothing, axes = penalise(Draw(dtype, device), *sizes)

    def called(operator):
        def value(x, strength, weight_map):
            varied = penalty._replace(strength=strength, weight_map=weight_map)
            return operator(x, varied, smoothing, axes)

        return results_and_gradients(value, (x, penalty.strength, penalty.weight_map))

    assert_agree(called(_ops.penalise), called(portable.penalise))
    assert_agree(*[[f(x, penalty, smoothing, axes)] for f in (_ops.penalise, portable.penalise)])


def assert_roughness_matches_portable(sizes, dtype, device):
    x, *others = roughness(Draw(dtype, device), *sizes)
    operators = (_ops.roughness, portable.roughness)
    assert_agree(*[results_and_gradients(lambda x, f=f: f(x, *others), (x,)) for f in operators])
    assert_agree(*[[f(x, *others)] for f in operators])


def assert_matches_portable(case, dtype, device, reference_dtype=None):
    make, sizes = case
    args = make(Draw(dtype, device), *sizes)
    wrapped = WRAPPERS.get(make, lambda operator: operator)
    found = results_and_gradients(wrapped(operator_for(make)), args)
    args = converted(args, reference_dtype or dtype)
    expected = results_and_gradients(wrapped(getattr(portable, make.__name__)), args)
    assert_agree(found, converted(tuple(expected), dtype))
