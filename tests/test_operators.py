"""The fast kernels and the derivative rules, against autograd on the portable kernels."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.special
import torch

import torch_ogstv.functional as F
from torch_ogstv import _ops
from torch_ogstv._kernels import portable
from torch_ogstv._kernels.loops.steps import State, Terms
from torch_ogstv._ops.schemas import Schema
from torch_ogstv._terms import bundles
from torch_ogstv._terms.blur import convolve, half_spectrum
from torch_ogstv._terms.differences import differences, laplacian_spectrum
from torch_ogstv._terms.fidelities import FIDELITIES
from torch_ogstv._terms.fields import total
from torch_ogstv._terms.operands import Filter, Smoother, Split, Steps
from torch_ogstv._terms.strain import strain

import operands
from operands import SMALL, Draw, admm, diffuse, fista, gstv, shrink, tridiagonal, tv

LARGE = [
    *[(tridiagonal, size) for size in [(4, 63), (9, 5000)]],
    (diffuse, (9, 5000)),
    (admm, ((1, 2, 3, 40, 130), (2, 2, 3), False, (3, 40, 129), "axes")),
    *[(tv, args) for args in [(30, 500), (3, 1000, True)]],
    *[(gstv, args) for args in [(33, 63), (65, 1280, 2, True), (2, 1281), (3, 9001, 6, True)]],
    *[(shrink, ((3, 1, 1, 1, n), (1, 1, 4), n % 2 == 0, True)) for n in (31, 32, 33, 40_000)],
    (shrink, ((2, 2, 1, 45, 1100), (1, 3, 5), True)),
    (shrink, ((1, 1, 1, 300, 200), (1, 4, 2), False, True)),
    (admm, ((2, 1, 1, 130, 500), (1, 3, 3), False, (1, 127, 480))),
    (admm, ((1, 2, 1, 40, 1025), (1, 2, 3), True, None, True)),
    (admm, ((1, 1, 19, 70, 65), (3, 2, 3), False, (18, 70, 64), True)),
    (admm, ((1, 3, 1, 70, 1030), (1, 1, 1), True, (1, 69, 1025), True)),
    (admm, ((2, 1, 5, 33, 64), (1, 1, 1), False, None)),
    (fista, ((2, 1, 150, 300), True, False, False, 8)),
    (fista, ((1, 2, 70, 257), False, True, True, 11)),
    (fista, ((3, 1, 5, 33), False, False, True, 17)),
    (fista, ((1, 1, 37, 20, 40), True, False, False, 19)),
    (fista, ((1, 1, 9, 70, 33), False, True, False, 7)),
    (fista, ((2, 2, 1, 5, 16), True, False, True, 3)),
    (operands.pointwise, ((2, 3, 1, 90, 101), "poisson")),
    *[(operands.both_orders, sizes) for sizes in [(1, 2, 90, 101), (1, 2, 90, 128, 0, True)]],
    *[(operands.solve_jointly, sizes) for sizes in [(2, 1, 130, 65), (1, 2, 90, 128, 1)]],
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", SMALL, ids=operands.name)
def test_rule_matches_autograd(case, dtype, kernels, device):
    operands.assert_matches_portable(case, dtype, device)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", LARGE, ids=operands.name)
def test_fast_kernels_across_their_blocks(case, dtype, device, split_work):
    """Of so many values, some lie on a kink, and a float32 reference may take its other side."""
    operands.assert_matches_portable(case, dtype, device, reference_dtype=torch.float64)


TILED_PENALTIES = [
    ((2, 1, 1, 1, 20_000), 1, (1, 1, 3), 1, False, "map"),
    ((3, 1, 1, 70, 1030), 2, (1, 1, 1), 2, False),
    ((2, 1, 1, 257, 64), 2, (1, 1, 1), 1, False),
    ((2, 2, 1, 70, 1032), 2, (1, 3, 4), 2, True, "map smooth weights"),
    ((2, 1, 1, 100, 1027), 0, (1, 3, 3), 1, False, "map smooth"),
    ((1, 1, 29, 50, 65), 3, (3, 3, 3), 1, False, "axes"),
    ((2, 1, 9, 50, 65), 3, (1, 1, 1), 1, True),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sizes", operands.PENALTIES + TILED_PENALTIES, ids=str)
def test_fused_penalties(sizes, dtype, device, split_work):
    operands.assert_penalty_matches_portable(sizes, dtype, device)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sizes", operands.ROUGHNESS, ids=str)
def test_fused_roughness(sizes, dtype, device, split_work):
    operands.assert_roughness_matches_portable(sizes, dtype, device)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [case for case in SMALL if case[0] not in (shrink, fista)][2::3], ids=operands.name
)
def test_registration(case, device):
    make, sizes = case
    schema = Schema.of(getattr(portable, make.__name__))
    args = schema.flatten(make(Draw(torch.float64, device), *sizes))
    for name, x in zip(schema.names, args, strict=True):
        if torch.is_tensor(x) and name not in ("mu", "rho_ratio"):  # Or no kernel would serve.
            x.requires_grad_()
    op = getattr(torch.ops.torch_ogstv, make.__name__).default
    assert set(torch.library.opcheck(op, args).values()) == {"SUCCESS"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shift", [1e-3, 0.1, 2.0, 1e12])
@pytest.mark.parametrize(
    "shape",
    [(2, 2, 1, 1, 1), (2, 1, 1, 3, 4), (1, 2, 3, 4, 5), (2, 1, 1, 150, 700), (1, 1, 1, 2000, 12)],
    ids=str,
)
def test_smooth_solves_its_system(shape, shift, dtype, kernels, device, split_work):
    x, axes = Draw(dtype, device).normal(*shape), 2 + (shape[2] > 1)
    rhs = shift * x + sum(2 * x - x.roll(1, axis) - x.roll(-1, axis) for axis in range(-axes, 0))
    smoother = Smoother(x.new_full(shape[:1], shift), laplacian_spectrum(x, axes))
    found = _ops.smooth(rhs, smoother, axes)
    condition = 1 + 12 / shift
    torch.testing.assert_close(found, x, rtol=0, atol=30 * condition * torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", [c for c in SMALL + LARGE if c[0] is fista], ids=operands.name)
def test_linearised_projection_steps(case, dtype, device, split_work):
    args = operands.fista_linear(Draw(dtype, device), *case[1])
    operands.assert_agree(
        operands.kernels_for(device).fista_linear(*args), portable.fista_linear(*args)
    )


def random_filter(draw, x, axes, channels, with_transfer):
    """The spectra of real kernels, and so with the symmetry that a real result needs."""
    shape = (len(x), channels, *x.shape[2:])
    volume = x[0, 0].numel()
    transfer = half_spectrum(draw.normal(*shape), axes) / volume**0.5
    return Filter(1 / (volume * (1 + transfer.abs().square())), transfer if with_transfer else None)


FFT_SHAPES = [
    *[(2, 1, 1, 1, 1), (1, 3, 1, 2, 3), (2, 2, 1, 33, 17), (1, 1, 1, 61, 122), (1, 1, 1, 64, 128)],
    *[(2, 1, 1, 105, 30), (1, 1, 1, 7, 1000), (1, 1, 1, 67, 8), (2, 2, 6, 5, 34), (1, 1, 16, 9, 4)],
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("with_transfer", [False, True])
@pytest.mark.parametrize("shape", FFT_SHAPES, ids=str)
def test_own_fft_against_pytorchs(shape, with_transfer, dtype, device, split_work):
    draw = Draw(dtype, device)
    direct = draw.normal(*shape)
    blurred = draw.normal(*shape) if with_transfer else None
    axes = 2 + (shape[2] > 1)
    channels = shape[1] if with_transfer else 1
    args = (direct, blurred, random_filter(draw, direct, axes, channels, with_transfer), axes)
    operands.assert_agree(_ops.circulant(*args), portable.circulant(*args))


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("weights", [(2, 1, 1, 1, 1), (2, 1, 1, 90, 101), (2, 3, 1, 90, 101)])
def test_fit_in_one_pass(weights, linear, device, split_work):
    draw = Draw(torch.float64, device)
    ax, target, v, y = (draw.normal(2, 3, 1, 90, 101) for _ in range(4))
    trust = draw.normal(*weights).abs() * (draw.normal(*weights) > -1)
    u = 1.8 * ax + 0.2 * v - target
    z = FIDELITIES["l1" if linear else "l2"].prox(u, y, trust)
    found = torch.ops.torch_ogstv.fit(ax, target, v, y, trust, linear, 1.8)
    operands.assert_agree(found, [2 * z - u, z])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("replicate", [False, True])
@pytest.mark.parametrize("space", [(1, 1), (2, 15), (16, 64), (17, 65), (35, 127)], ids=str)
@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (3, 4), (5, 7)])
def test_a_bank_of_filters_against_scipy(
    inputs, outputs, space, replicate, dtype, kernels, device, split_work
):
    draw = Draw(dtype, device)
    images = draw.normal(2, inputs, *space)
    filters = draw.normal(outputs, inputs, 3, 3)
    mode = "nearest" if replicate else "constant"

    def response(image, taps):
        pairs = zip(image.cpu().numpy(), taps.cpu().numpy(), strict=True)
        return torch.tensor(sum(scipy.ndimage.correlate(*pair, mode=mode) for pair in pairs))

    expected = [torch.stack([response(image, taps) for taps in filters]) for image in images]
    with torch.backends.cudnn.flags(allow_tf32=False):
        operands.assert_agree(F.filter_bank(images, filters, replicate=replicate).cpu(), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", ["", "bias floor", "onto", "bias top", "bias onto floor top"])
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (3, 4, 5, 13), (5, 7, 33, 47)], ids=str)
def test_mixing_channels_against_numpy(shape, options, dtype, kernels, device, split_work):
    inputs, outputs, *space = shape
    draw = Draw(dtype, device)
    x = draw.normal(2, inputs, *space)
    weights = draw.normal(outputs, inputs)
    bias = draw.normal(outputs)
    onto = draw.normal(2, outputs, *space)
    every = {"bias": bias, "onto": onto, "floor": 0.2, "top": 8.0}
    given = {name: every[name] for name in options.split()}
    found = F.mix_channels(x, weights, **given)

    x, weights, bias, onto = (tensor.double().cpu().numpy() for tensor in (x, weights, bias, onto))
    expected = np.einsum("oi,bihw->bohw", weights, np.log(0.2 + x**2) if "floor" in given else x)
    expected += ("bias" in given) * bias[:, None, None] + ("onto" in given) * onto
    if "top" in given:
        expected = 8 * scipy.special.expit(expected)
    torch.testing.assert_close(found.cpu(), torch.tensor(expected, dtype=dtype))


def test_the_logarithm_and_the_sigmoid_of_mixing_over_their_whole_range():
    def alone(x, **option):
        return F.mix_channels(x.view(1, 1, 1, -1), torch.ones(1, 1), **option).flatten().double()

    x = torch.cat([torch.logspace(-18, 18, 20_000), torch.tensor([0, torch.nan])])
    expected = (1e-30 + x.double().square()).log()
    torch.testing.assert_close(
        alone(x, floor=1e-30), expected, rtol=2e-7, atol=3e-7, equal_nan=True
    )

    x = torch.cat([torch.linspace(-99, 99, 20_000), torch.tensor([-1e30, torch.inf, torch.nan])])
    expected = x.double().sigmoid()
    torch.testing.assert_close(alone(x, top=1.0), expected, rtol=1e-5, atol=1e-30, equal_nan=True)


def assert_run_in_place_equals_single_steps(case, terms, count, device):
    draw = Draw(torch.float64, device)
    x, bias, split, penalty, epsilon, relaxation = admm(draw, *case[1])
    axes = split.v.shape[1] // x.shape[1]
    kind = next((kind for kind in ("l2", "l1", "poisson") if kind in terms), None)
    fit = kind and operands.proximal(draw, x.shape, kind)
    box = operands.proximal(draw, x.shape, "box") if "box" in terms else None
    fitted, boxed = (term and Split(*draw.normal(2, *x.shape)) for term in (fit, box))
    blurred = draw.normal(*x.shape) if fit and "blur" in terms else None
    transfer = random_filter(draw, x, axes, 1, True).transfer if "blur" in terms else None
    weight = fit.share if fit else draw.positive(len(x), 1, 1, 1, 1)
    constants = (axes, epsilon is None, relaxation, Steps(1, count))
    divisor = fit and draw.positive(len(x))
    given = Terms(bias, None, penalty, fit, divisor, box, weight, transfer, *constants)
    state = State(x, blurred, split, fitted, boxed)
    tensors = bundles.tensors((state, given))
    copies = [tensor.clone() for tensor in tensors]
    both = (operands.kernels_for(device), portable)
    found, expected = (k.Stepper(k, given).advance(state, range(count)) for k in both)
    operands.assert_agree(bundles.tensors(found), bundles.tensors(expected))
    torch.testing.assert_close(tensors, copies, rtol=0, atol=0)


RUNS = [case for case in SMALL + LARGE if case[0] is admm]


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("case", RUNS[1::2], ids=operands.name)
def test_denoising_in_place_equals_single_steps(case, count, device, split_work):
    assert_run_in_place_equals_single_steps(case, "", count, device)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("case", RUNS, ids=operands.name)
def test_any_terms_in_place_equal_single_steps(case, count, device, split_work):
    for terms in ("blur", "blur l2", "blur l1 box", "blur box", "box", "l1", "poisson box"):
        assert_run_in_place_equals_single_steps(case, terms, count, device)


@pytest.mark.parametrize("sizes", [(2, 1, 130, 65, 3), (2, 2, 130, 135, 1, True)], ids=str)
def test_the_step_of_tgv_on_a_padded_image(sizes, device, split_work):
    """In float64: a result within 2e-4 of its kink leaves float32 three digits of its gradient."""
    operands.assert_matches_portable((operands.both_orders, sizes), torch.float64, device)


@pytest.mark.parametrize("make", [operands.both_orders, operands.solve_jointly])
@pytest.mark.parametrize("sizes", [(2, 1, 5, 6), (2, 2, 130, 135, 1), (1, 1, 134, 150)], ids=str)
def test_the_step_of_tgv_leaves_its_operands_as_they_are(make, sizes, device, split_work):
    args = make(Draw(torch.float64, device), *sizes)
    copies = [tensor.clone() for tensor in bundles.tensors(args)]
    operands.assert_agree(*(getattr(each, make.__name__)(*args) for each in (_ops, portable)))
    torch.testing.assert_close(bundles.tensors(args), copies, rtol=0, atol=0)


@pytest.mark.parametrize("sizes", [(2, 1, 5, 6), (2, 2, 33, 20, 1), (1, 2, 67, 4, 2)], ids=str)
def test_the_joint_solve_meets_the_normal_equations(sizes, kernels, device, split_work):
    """Autograd gives the gradient of the quadratic that it minimises."""
    sides, blurred, weight, transfer, mu = args = operands.solve_jointly(
        Draw(torch.float64, device), *sizes
    )
    x, w, seen = _ops.solve_jointly(*args)
    fitted = x.requires_grad_() if blurred is None else convolve(x.requires_grad_(), transfer, 2)
    squares = weight * total(fitted.square()) + mu * total(strain(w.requires_grad_()).square())
    cost = 0.5 * (squares + total((differences(x, 2) - w).square())).sum()
    cost = cost - (sides * torch.cat([x, w], 1)).sum()
    if blurred is not None:
        cost = cost - (blurred * fitted).sum()
        torch.testing.assert_close(seen, fitted)
    assert max(grad.abs().max() for grad in torch.autograd.grad(cost, (x, w))) < 1e-11


@pytest.mark.parametrize("lam", [0.01, 1.0, 30.0])
def test_exact_tv_of_a_long_gentle_wave(lam, device, split_work):
    """Only the long probes find where to split it. The optimality conditions are the oracle."""
    y = torch.linspace(0, 7, 5 << 15, dtype=torch.float64, device=device).sin()
    x = F.tv1d(y, lam)
    dual = (x - y).cumsum(0)
    jumps = x.diff().abs() > 1e-11
    assert dual.abs().max() <= lam * (1 + 1e-7)
    assert abs(dual[-1]) < 1e-8
    torch.testing.assert_close(dual[:-1][jumps], lam * x.diff()[jumps].sign(), rtol=1e-7, atol=0)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("shape", [(1, 1, 1, 1, 1), (3, 2, 1, 5, 7), (2, 1, 2, 70, 90)])
def test_progress_at_any_scale(shape, scale, kernels):
    x, earlier = scale * (torch.randn(2, *shape) + 5)
    change, values = (x.double() - earlier).flatten(1), x.double().flatten(1)
    expected = change.square().mean(1).sqrt(), values.std(1, correction=0)
    found = [part.double() for part in _ops.progress(x, earlier)]
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)
    x[0, 0, 0, 0, 0] = torch.nan
    assert _ops.progress(x, earlier)[0].isnan().tolist() == [True] + [False] * (len(x) - 1)
