"""``solve(..., operator=)``."""

import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F
from benchmarks import inverse
from benchmarks.unphotographic import cartoon
from torch_ogstv._problems import linear

import oracles
from layers import DENOISERS, OPTIONS, PSF, each, psnr, rms
from samples import blocky, on_device, reseed, rng, uneven

pytestmark = pytest.mark.filterwarnings(
    "ignore:Solution may be inaccurate", "error::torch_ogstv.ConvergenceWarning"
)
slow = pytest.mark.slow

CONVEX = {name: layer for name, layer in DENOISERS.items() if name != "mtvd1d"}
CONVEX |= {name: OPTIONS[name] for name in ("opponent", "opponent-bounds", "axes")}
QUICK = ("tv1d", "gstv1d", "trend1d", "shrink2d", "tv2d")


def maps_of(matrix, shape):
    """The operator mixes all of ``x``, batch and channels too."""
    return {
        "operator": lambda x: matrix @ x.flatten().to(matrix.dtype),
        "adjoint": lambda y: (matrix.mH @ y).view(shape),
    }


def sensed(layer, *batch, rows=0.8):
    x = layer.data(*batch)
    matrix = torch.randn(int(rows * x.numel()), x.numel(), dtype=x.dtype) / x.numel() ** 0.5
    return matrix @ x.flatten(), matrix, x.shape


def image(weights=(1, 1), isotropic=True, **options):
    def oracle(x, lam, misfit):
        return oracles.restore(x, lam, np.ones(weights), isotropic, misfit=misfit, **options)

    return oracle


def signal(oracle, *args):
    return lambda x, lam, misfit: oracle(x, lam, *args, misfit=misfit)


BOX = {"bounds": (0.1, 0.8)}
APART = {"couple_channels": False}
# The layer, the shape of x, lam or its shape, the layer's options, and the oracle.
MINIMISERS = {
    "tv1d": (F.tv1d, (30,), (29,), {}, signal(oracles.gstv1d, np.ones(1))),
    "gstv1d": (F.gstv1d, (30,), (29,), {}, signal(oracles.gstv1d, np.ones(3))),
    "trend1d": (F.trend1d, (30,), (28,), {}, signal(oracles.trend1d)),
    "tv1d, complex": (F.tv1d, (20,), (19,), {}, signal(oracles.complex_signal, np.ones(1), 1)),
    "gstv1d, complex": (F.gstv1d, (20,), (), {}, signal(oracles.complex_signal, np.ones(3), 1)),
    "trend1d, complex": (F.trend1d, (20,), (), {}, signal(oracles.complex_signal, np.ones(1), 2)),
    "lasso": (F.ogs_shrink1d, (1, 30), (), {"group_size": 1}, signal(oracles.shrink, np.ones(1))),
    "shrink2d": (F.ogs_shrink2d, (1, 5, 6), (), {}, signal(oracles.shrink, np.ones((3, 3)))),
    "tv2d": (F.tv2d, (1, 6, 7), (), {}, image()),
    "tv2d, map and bounds": (F.tv2d, (1, 6, 7), (1, 6, 7), BOX, image(**BOX)),
    "tv2d, channels": (F.tv2d, (2, 5, 6), (2, 1, 1), {}, image(**APART)),
    "tv2d, opponent": (F.tv2d, (3, 4, 5), (), {"opponent": True}, image(opponent=True, **APART)),
    "tv2d, complex": (F.tv2d, (1, 5, 6), (1, 5, 6), {}, image()),
    "ogstv2d": (F.ogstv2d, (1, 6, 7), (1, 6, 7), BOX, image((3, 3), False, **BOX)),
    "ogstv2d, complex": (F.ogstv2d, (1, 5, 6), (), {}, image((3, 3), False)),
    "tgv2d": (F.tgv2d, (1, 6, 7), (), {}, image(ratio=2.0)),
    "tv3d": (F.tv3d, (1, 3, 4, 4), (), {}, image((1, 1, 1))),
    "ogstv3d": (F.ogstv3d, (1, 3, 4, 4), (), {"group_size": 2}, image((2, 2, 2), False)),
}


@pytest.mark.parametrize("rows", [0.6, pytest.param(1.5, marks=slow)])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in (1, 2))])
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in MINIMISERS]
)
def test_the_minimiser_is_cvxpys(name, seed, rows, device):
    layer, shape, lam_shape, options, oracle = MINIMISERS[name]
    reseed(seed)
    x = blocky(*shape)
    matrix = 3 * rng.standard_normal((int(rows * x.size), x.size)) / x.size**0.5
    if "complex" in name:
        x, matrix = x + 1j * blocky(*shape), matrix + 1j * rng.permuted(matrix)
    y, lam = matrix @ x.ravel(), np.asarray(0.1 * uneven(*lam_shape))
    expected, _ = oracle(x, lam, oracles.through(matrix, y))
    y, lam, matrix = on_device((y, lam, matrix), device)
    found = F.solve(layer, y, lam, tol=1e-9, **options, **maps_of(matrix, shape))
    assert_allclose(found.x.cpu(), expected, rtol=0, atol=1e-5)
    assert found.algorithm == "primal-dual"
    assert found.converged.all()


@each(CONVEX)
def test_the_identity_gives_the_layer(layer):
    if layer.options.get("shrink") is not None:  # These stop at a point that depends on rho.
        layer = layer._replace(options={**layer.options, "rho": 0.5})
    y = layer.data(2)
    found = layer.solve(y, operator=lambda x: x, adjoint=lambda y: y)
    assert rms(found.x - layer(y)) < 0.05 * 0.2
    assert found.steps.shape == found.converged.shape == layer.solve(y).steps.shape


def test_a_blur_and_a_mask_as_an_operator_give_what_they_give_as_arguments():
    mask = (torch.rand(70, 75) < 0.7).float()

    def operator(x):
        wrapped = torch.nn.functional.pad(x, (1, 1, 0, 1), mode="circular")
        return mask * torch.nn.functional.conv2d(wrapped, PSF.flip(0, 1)[None, None])

    y = operator(cartoon((1, 1, 70, 75))) + 0.03 * mask * torch.randn(70, 75)
    options = {"boundary": "circular", "bounds": (0, 1)}
    found = F.solve(F.ogstv2d, y, 0.004, operator=operator, start=y, **options)
    expected = F.ogstv2d(y, 0.004, psf=PSF, mask=mask, tol=1e-5, **options)
    assert rms(found.x - expected) < 0.05 * 0.03


@each(CONVEX)
def test_stages_are_one_call_in_value_and_gradient(layer):
    y, matrix, shape = sensed(layer, 2)
    inputs = [x.requires_grad_() for x in (y, matrix, torch.tensor(layer.lam).double())]
    options = maps_of(matrix, shape)
    first = layer.solve(y, inputs[2], iters=3, **options)
    staged = layer.solve(y, inputs[2], iters=4, start=first, **options).x
    whole = layer.solve(y, inputs[2], iters=7, **options).x
    assert_close(staged, whole)
    assert_close(*(torch.autograd.grad(x.square().sum(), inputs) for x in (staged, whole)))


@pytest.mark.parametrize("stop", [{"iters": 4}, pytest.param({"tol": 1e-11}, marks=slow)], ids=str)
@pytest.mark.parametrize(
    ("name", "adjoint"),
    [(name, "given") for name in (*QUICK, "ogstv2d", "tgv2d", "opponent-bounds")]
    + [(name, "by autograd") for name in ("tv1d", "tv2d")],
)
def test_gradients_reach_y_lam_and_the_operator(name, adjoint, stop):
    layer = CONVEX[name]
    y, matrix, shape = sensed(layer, rows=1.2)

    def reconstruct(y, lam, matrix):
        options = maps_of(matrix, shape) | {"start": torch.zeros(shape).double()}
        if adjoint == "by autograd":
            del options["adjoint"]
        return layer.solve(y, lam, **options, **stop).x

    inputs = [x.requires_grad_() for x in (y, torch.tensor(layer.lam / 4).double(), matrix)]
    assert torch.autograd.gradcheck(reconstruct, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


def undersampled(side, noise, dtype=torch.float32):
    clean = cartoon((1, side, side)).to(dtype)
    kept = (torch.rand(side) < 0.3) | (torch.fft.fftfreq(side).abs() < 0.06)
    maps = {
        "operator": lambda x: kept * torch.fft.fft2(x, norm="ortho"),
        "adjoint": lambda y: torch.fft.ifft2(kept * y, norm="ortho"),
    }
    y = maps["operator"](clean)
    return clean, y + noise * kept * torch.randn_like(y), maps


@pytest.mark.parametrize("noise", [0.02, pytest.param(0.1, marks=slow)])
@pytest.mark.parametrize(
    ("layer", "lam"), [(F.tv2d, 0.5), pytest.param(F.ogstv2d, 0.1, marks=slow)]
)
def test_a_default_call_and_its_gradient_are_near_the_minimisers(layer, lam, noise):
    clean, y, maps = undersampled(40, noise)
    lam = torch.tensor(lam * noise, requires_grad=True)
    found, exact = (F.solve(layer, y, lam, tol=tol, **maps) for tol in (None, 1e-6))
    assert found.converged.all()
    assert found.x.dtype == torch.complex64
    assert rms((found.x - exact.x).abs()) < 0.05 * noise
    slopes = [torch.autograd.grad((s.x - clean).abs().square().sum(), lam) for s in (found, exact)]
    assert_close(*slopes, rtol=0.05, atol=0)


@slow
@pytest.mark.parametrize("make", [inverse.mri, inverse.ct, inverse.super_resolution])
@pytest.mark.parametrize("strength", [1, 6])
def test_the_implicit_gradient_at_a_loose_tol(make, strength):
    clean, physics, y, lam = make(24)

    def loss(lam, **stop):
        x = F.solve(F.tv2d, y, lam, operator=physics.A, adjoint=physics.A_adjoint, **stop).x
        return (x - clean).square().sum()

    lam = torch.tensor(strength * lam)
    expected = (loss(1.02 * lam, iters=600) - loss(0.98 * lam, iters=600)) / (0.04 * lam)
    (found,) = torch.autograd.grad(loss(lam.requires_grad_(), tol=1e-4), lam)
    assert found.item() == pytest.approx(expected.item(), rel=0.05)


@slow
@pytest.mark.parametrize("rho", [None, 0.02, 0.3, 30.0])
@pytest.mark.parametrize("noise", [0.002, 0.1])
def test_no_rho_makes_it_run_away(noise, rho):
    clean, y, maps = undersampled(48, noise)
    x = F.solve(F.tv2d, y, noise / 2, rho=rho, iters=600, **maps).x
    assert psnr(x.abs(), clean) > psnr(maps["adjoint"](y).abs(), clean)


def test_a_real_first_guess_keeps_x_real():
    clean, y, maps = undersampled(24, 0.02)
    options = {"start": 0 * clean, "iters": 8, "bounds": (0, 1)}
    given = F.solve(F.tv2d, y, 0.01, **maps, **options).x
    assert given.dtype == torch.float32
    assert_close(F.solve(F.tv2d, y, 0.01, operator=maps["operator"], **options).x, given)


@pytest.mark.parametrize(
    ("gain", "size"), [(2.0**-12, 1), (2.0**12, 1), (1, 2.0**-40), (1, 2.0**40)]
)
def test_the_step_size_is_found(gain, size):
    y, matrix, shape = sensed(DENOISERS["tv2d"], 2)
    y, matrix = y.float(), matrix.float()
    usual = F.solve(F.tv2d, y, 0.05, iters=20, **maps_of(matrix, shape)).x
    scaled = maps_of(gain * matrix, shape)
    x = F.solve(F.tv2d, gain * size * y, gain**2 * size * 0.05, iters=20, **scaled).x
    assert_close(x / size, usual)


SPECTRA = {
    "one strong pixel": lambda n: torch.ones(n).index_fill(0, torch.tensor(n // 3), 1.4),
    "one strong pixel among uneven ones": lambda n: torch.rand(n).index_fill(
        0, torch.tensor(7), 1.3
    ),
    "uneven": torch.rand,
    "heavy-tailed": lambda n: torch.randn(n).exp(),
    "a projection": lambda n: (torch.rand(n) < 0.01).float(),
}


@pytest.mark.parametrize("n", [50, 200_000])
@pytest.mark.parametrize("gains", SPECTRA.values(), ids=SPECTRA)
def test_the_norm_of_an_operator(gains, n):
    gains = gains(n).index_fill(0, torch.tensor(0), 1)
    operator = linear.Operator(gains.mul, gains.mul)
    found = linear.squared_norm(operator, torch.zeros(n), torch.zeros(n), known=None)
    assert 1 <= found / gains.max() ** 2 <= 1.14


def test_a_stage_calls_the_operator_once_a_step_and_follows_its_growth():
    y, matrix, shape = sensed(DENOISERS["tv2d"])
    maps, calls = maps_of(matrix, shape), []
    first = F.solve(F.tv2d, y, 0.05, iters=2, **maps)
    counting = maps | {"operator": lambda x: calls.append(x) or maps["operator"](x)}
    F.solve(F.tv2d, y, 0.05, iters=3, start=first, **counting)
    assert len(calls) == 3
    expected = F.solve(F.tv2d, y, 0.05, tol=1e-8, **maps).x
    grown = F.solve(F.tv2d, 5 * y, 25 * 0.05, start=first, **maps_of(5 * matrix, shape))
    assert rms(grown.x - expected) < 0.01


def test_with_iters_a_sample_does_not_depend_on_its_batch_mates():
    _, y, maps = undersampled(24, 0.05)
    batch = torch.stack([y, 100 * y.flip(-2), y * torch.nan])
    found = F.solve(F.ogstv2d, batch, 0.005, iters=40, **maps)
    assert_close(found.x[0], F.solve(F.ogstv2d, y, 0.005, iters=40, **maps).x)
    assert not found.converged.any()


def test_zeros_and_nothing():
    y, matrix, shape = sensed(DENOISERS["tv2d"], rows=3)
    least_squares = torch.linalg.lstsq(matrix, y[:, None]).solution.view(shape)
    found = F.solve(F.tv2d, y, 0.0, tol=1e-10, **maps_of(matrix, shape))
    assert_close(found.x, least_squares)
    assert not F.solve(F.tv2d, y, 0.1, **maps_of(0 * matrix, shape)).x.any()
    assert not F.solve(F.tv2d, 0 * y, 0.1, **maps_of(matrix, shape)).x.any()
    nothing = F.solve(F.tv2d, torch.ones(0, 4, 5), 0.1, operator=torch.neg, adjoint=torch.neg)
    assert nothing.x.shape == (0, 4, 5)


def test_a_module_lays_lam_along_the_channels_of_x():
    x, lam = torch.rand(2, 3, 4, 5), torch.tensor([0.01, 0.05, 0.2])
    matrix = torch.randn(90, 120) / 11
    y, maps = matrix @ x.flatten(), maps_of(matrix, x.shape)
    expected = F.solve(F.tv2d, y, lam.view(1, 3, 1, 1), iters=4, **maps).x
    layer = T.TV2d(lam, channels=3, iters=2)
    assert_close(layer.solve(y, start=layer.solve(y, **maps), **maps).x, expected)


class Doubling(torch.autograd.Function):
    """In the older style, as many projectors are written."""

    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(2 * x.numpy())

    @staticmethod
    def backward(ctx, grad):
        return Doubling.apply(grad)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_autograd_supplies_the_adjoint_in_any_mode(mode):
    y, gains = torch.rand(6, 7), torch.full((6, 7), 2.0)
    expected = F.solve(F.tv2d, y, 0.1, operator=gains.mul, adjoint=gains.mul, start=y, iters=5).x
    for operator in [gains.mul] + [Doubling.apply] * (mode is not torch.inference_mode):
        with mode():
            x = F.solve(F.tv2d, y.clone(), 0.1, operator=operator, start=y.clone(), iters=5).x
        assert_close(x, expected)
        assert not x.requires_grad


@pytest.mark.parametrize("adjoint", [True, False])
def test_vmap_and_forward_mode(adjoint):
    y, matrix, shape = sensed(DENOISERS["ogstv2d"])

    def reconstruct(y, matrix):
        options = maps_of(matrix, shape) | ({} if adjoint else {"adjoint": None})
        return F.solve(F.ogstv2d, y, 0.02, start=y.new_zeros(shape), iters=3, **options).x

    ys, matrices = torch.stack([y, -y]), torch.stack([matrix, 3 * matrix])
    expected = torch.stack([reconstruct(*pair) for pair in zip(ys, matrices, strict=True)])
    assert_close(torch.func.vmap(reconstruct)(ys, matrices), expected)
    jacobians = [jac(reconstruct)(y, matrix) for jac in (torch.func.jacfwd, torch.func.jacrev)]
    assert_close(*jacobians)


@slow
@pytest.mark.traces
@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.parametrize("stop", [{"iters": 2}, {}, {"tol": 1e-6}], ids=str)
def test_compile(stop, adjoint):
    y, matrix, shape = sensed(DENOISERS["ogstv2d"])

    def reconstruct(y, matrix):
        options = maps_of(matrix, shape) | ({} if adjoint else {"adjoint": None})
        return F.solve(F.ogstv2d, y, 0.02, start=y.new_zeros(shape), **stop, **options).x

    torch.compiler.reset()
    compiled = torch.compile(reconstruct, backend="aot_eager", fullgraph="iters" in stop)
    inputs = [y.requires_grad_(), matrix.requires_grad_()]
    found, expected = compiled(*inputs), reconstruct(*inputs)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.square().sum(), inputs) for x in (found, expected)))


def shifted(x):
    return x + 0.5 * x.roll(1, -1)


def unshifted(y):
    return y + 0.5 * y.roll(-1, -1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjoint": shifted}, "adjoint is not that of operator"),
        ({"adjoint": lambda y: 2 * unshifted(y)}, "adjoint is not that of operator"),
        ({"operator": lambda x: x.tril(), "adjoint": lambda y: y}, "adjoint is not that"),
        ({"operator": lambda x: x[1:]}, "operator gives the shape"),
        ({"operator": torch.eye(7)}, "operator is a Tensor; pass a function"),
        ({"adjoint": torch.eye(7)}, "adjoint is a Tensor; pass a function"),
        ({"operator": None}, "adjoint is given without an operator"),
        ({"adjoint": None}, "leaves the shape of x open"),
        ({"adjoint": None, "operator": torch.detach, "start": torch.ones(6, 7)}, "its adjoint"),
        ({"adjoint": None, "operator": lambda x: x + 1, "start": torch.ones(6, 7)}, "no bias"),
        ({"start": torch.ones(7, 6)}, "start has shape"),
        ({"start": F.solve(F.tv2d, torch.ones(6, 7), 0.1)}, "operator was None"),
        ({"psf": PSF}, "psf is given with an operator"),
        ({"mask": torch.ones(7, 6)}, "mask has shape"),
        ({"background": 1.0}, "background is given"),
        ({"nonconvexity": 0.3}, "nonconvexity is given with an operator"),
    ],
)
def test_refusals(options, message):
    options = {"operator": shifted, "adjoint": unshifted} | options
    with pytest.raises((TypeError, ValueError), match=message):
        F.solve(F.tv2d, torch.rand(6, 7), 0.1, iters=2, **options)


def test_a_nearly_matched_adjoint_warns_once():
    y, maps = torch.rand(6, 7), {"operator": shifted, "adjoint": lambda y: 1.01 * unshifted(y)}
    with pytest.warns(UserWarning, match="differ by 1.0%"):
        first = F.solve(F.tv2d, y, 0.1, iters=2, **maps)
    with warnings.catch_warnings(action="error"):
        F.solve(F.tv2d, y, 0.1, iters=2, start=first, **maps)


def masked_in_place(x):
    x[..., ::3] = 0
    return x


def masked_into(buffer):
    return lambda x: buffer.copy_(masked_in_place(x.clone()))


@pytest.mark.parametrize("adjoint", [True, False])
@pytest.mark.parametrize("written", [masked_in_place, masked_into(torch.empty(60))])
def test_an_operator_may_work_in_place_or_into_a_buffer(written, adjoint):
    y, seen = (torch.arange(60) > 20) + 0.1 * torch.randn(60), masked_in_place(torch.ones(60))
    copy, options = y.clone(), {"start": 0 * y, "iters": 20}
    found = F.solve(
        F.tv1d, y, 0.05, operator=written, adjoint=written if adjoint else None, **options
    )
    assert_close(
        found.x, F.solve(F.tv1d, y, 0.05, operator=seen.mul, adjoint=seen.mul, **options).x
    )
    assert torch.equal(y, copy)


@pytest.mark.parametrize("name", ["operator", "adjoint"])
@pytest.mark.parametrize("wrong", [lambda x: (x,), lambda x: x.numpy()])
def test_a_result_that_is_no_tensor_is_refused_by_name(name, wrong):
    maps = {"operator": torch.neg, "adjoint": torch.neg, name: wrong}
    with pytest.raises(TypeError, match=f"{name} returns a (tuple|ndarray); pass"):
        F.solve(F.tv1d, torch.rand(9), 0.1, **maps)


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_any_gain_whose_square_float32_holds_cancels(gain):
    matrix, clean = torch.randn(40, 60) / 6, (torch.arange(60) > 20).float()
    found = F.solve(F.tv1d, gain * matrix @ clean, 0.02 * gain**2, **maps_of(gain * matrix, (60,)))
    assert rms(found.x - clean) < 0.01


def test_with_nothing_to_penalise_it_is_least_squares():
    y, doubled = torch.tensor([1.0, 3.0]), lambda x: 2 * x
    assert_close(F.solve(F.trend1d, y, 0.1, operator=doubled, adjoint=doubled).x, y / 2)


def test_opponent_channels_scale_with_the_data():
    y, matrix, shape = sensed(CONVEX["opponent"])
    options = {"opponent": True, "iters": 20, **maps_of(matrix.float(), shape)}
    small, large = (F.solve(F.tv2d, s * y.float(), s * 0.02, **options).x / s for s in (1, 2**16))
    assert_close(large, small)


def test_gaps_on_a_pedestal_fill_and_only_then_count_as_converged():
    y, seen = 1000 + cartoon((1, 16, 16)), torch.rand(16, 16) > 0.5
    maps = {"operator": seen.mul, "adjoint": seen.mul}
    early = F.solve(F.tv2d, seen * y, 0.01, iters=50, start=seen * y, **maps)
    assert rms(early.x - y) > 100
    assert not early.converged.any()
    for start in (None, seen * y, 0 * y):
        found = F.solve(F.tv2d, seen * y, 0.01, start=start, **maps)
        assert found.converged.all()
        assert rms(found.x - F.tv2d(y, 0.01, mask=seen)) < 0.005


def test_counted_steps_are_smooth_in_lam():
    _, y, maps = undersampled(24, 0.02, torch.float64)
    lams = 0.005 * 2 ** torch.linspace(0, 2, 41).double()
    x = torch.stack([F.solve(F.tv2d, y, lam, iters=10, **maps).x for lam in lams])
    moves = x.diff(dim=0).flatten(1).norm(dim=1)
    assert (moves[1:] / moves[:-1]).log().abs().max() < 0.2


def test_an_operator_that_changed_before_the_backward_pass_is_noticed():
    gains, lam = 0.5 + torch.rand(30), torch.tensor(0.1, requires_grad=True)
    x = F.solve(F.tv1d, torch.rand(30), lam, tol=1e-3, operator=gains.mul, adjoint=gains.mul).x
    assert torch.autograd.grad(x.square().sum(), lam, retain_graph=True)[0] != 0
    gains[:10] = 1
    with pytest.raises(RuntimeError, match="operator has changed"):
        x.square().sum().backward()


@pytest.mark.parametrize("stopping", [{"iters": 20}, {}], ids=str)
def test_a_stated_norm_saves_calls_and_changes_nothing(stopping):
    kept, calls = 3.0 * (torch.rand(16, 16) < 0.6), []
    y = kept * torch.ones(16, 16).tril()

    def operator(x):
        calls.append(None)
        return kept * x

    maps = {"operator": operator, "adjoint": lambda v: kept * v}
    measured, before = F.solve(F.tv2d, y, 0.05, **maps, **stopping), len(calls)
    stated = T.TV2d(0.05, **stopping).solve(y, operator_norm=3, **maps)
    assert_close(stated.x, measured.x)
    assert len(calls) - before < before


@pytest.mark.parametrize("norm", [0, -1, 1, float("nan")])
def test_a_stated_norm_that_cannot_be_right_is_refused(norm):
    maps = {"operator": lambda x: 3 * x, "adjoint": lambda v: 3 * v}
    with pytest.raises(ValueError, match="operator_norm"):
        F.solve(F.tv2d, torch.rand(8, 8), 0.1, operator_norm=norm, **maps)
    with pytest.raises(ValueError, match="operator_norm is given without an operator"):
        F.solve(F.tv2d, torch.rand(8, 8), 0.1, operator_norm=norm)
