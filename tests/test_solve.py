"""`solve`: the state that goes in and out, and the verdict on convergence."""

import copy
import io
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_ogstv as T
import torch_ogstv.functional as F

from layers import LAYERS, PSF, Case, each, rms

HOLES = torch.arange(20).view(4, 5) % 3 > 0
MORE = {
    "tv2d-admm": Case(F.tv2d, T.TV2d, (4, 5), 0.1, {"rho": 0.8}),
    "inpainting": Case(F.tv2d, T.TV2d, (4, 5), 0.1, {"mask": HOLES}),
    "circular-blur": Case(F.tv2d, T.TV2d, (4, 5), 0.02, {"psf": 3 * PSF, "boundary": "circular"}),
    "tgv2d-blur": Case(F.tgv2d, T.TGV2d, (4, 5), 0.02, {"psf": PSF}),
    "padded": Case(F.ogstv2d, T.OGSTV2d, (3, 67), 0.03),
}
ALL = LAYERS | MORE
DIRECT = ("tv1d", "tv1d-gaps", "shrink2d-explicit")
ITERATIVE = {name: layer for name, layer in ALL.items() if name not in DIRECT}
# The published shrinkages stop short of the minimiser, at a point that depends on rho.
CONVERGENT = {name: layer for name, layer in ITERATIVE.items() if "shrink" not in layer.options}
WITH_RHO = ("trend1d", "trend1d-gaps", "tv2d", "ogstv2d", "tgv2d", "tv3d", "ogstv3d", "deblur")
STOPS = pytest.mark.parametrize("stop", [{}, {"iters": 4}, {"tol": 1e-4}], ids=str)


def chained(layer, y, lam, *counts, **options):
    solution = None
    for iters in counts:
        solution = layer.solve(y, lam, iters=iters, start=solution, **options)
    return solution


def gradients(x, *inputs):
    return torch.autograd.grad(x, inputs, torch.arange(x.numel()).view_as(x).to(x).cos())


@pytest.mark.slow
@STOPS
@each(ALL)
def test_x_is_the_layers_result(layer, stop, device):
    y = layer.data(2, 3, device=device)
    solution = layer.solve(y, **stop)
    assert_close(solution.x, layer(y, **stop), rtol=0, atol=1e-11)
    assert solution.steps.shape == solution.converged.shape == (2, 3)
    assert (solution.steps.dtype, solution.converged.dtype) == (torch.int64, torch.bool)
    if "iters" not in stop:
        assert solution.converged.all()
    elif solution.algorithm not in ("exact", "explicit"):
        assert (solution.steps == 4).all()


@pytest.mark.slow_if_portable
@pytest.mark.parametrize(
    "counts", [(1, 3, 2), pytest.param((7, 2, 14), marks=pytest.mark.slow)], ids=str
)
@each(ALL)
def test_stages_add_up_in_value_and_in_gradient(layer, counts, kernels, device):
    y = (layer.data(2, device=device) + 0.3).requires_grad_()
    lam = y.new_tensor(layer.lam).requires_grad_()
    found, expected = chained(layer, y, lam, *counts).x, layer(y, lam, iters=sum(counts))
    assert_close(found, expected)
    # A long run of projection holds its Jacobian still, which short stages do not.
    if sum(counts) <= 10 or layer.solve(y, iters=1).algorithm != "projection":
        assert_close(gradients(found, y, lam), gradients(expected, y, lam))


@each(ALL, *WITH_RHO, "impulse", "poisson", "tgv2d-blur")
def test_stages_add_up_for_the_gradient_of_rho(layer):
    y, rho = layer.data(2), torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    found, expected = chained(layer, y, None, 2, 3, rho=rho), layer(y, iters=5, rho=rho)
    assert found.algorithm == "admm"
    assert_close(found.x, expected)
    (slope,) = gradients(expected, rho)
    assert_close(gradients(found.x, rho), (slope,))
    assert slope != 0


def test_stages_add_up_across_the_ramp_for_outliers():
    layer = ALL["inpainting"]
    y = layer.data(2)
    y[0, 1, 2] = 1e4
    assert_close(chained(layer, y, None, 115, 12, 30).x, layer(y, iters=157))


@pytest.mark.slow
@each(ALL, "tv2d", "ogstv2d", "gstv1d", "shrink2d")
def test_stages_add_up_on_the_kernels_for_large_inputs(layer):
    layer = layer.resized((150, 140) if len(layer.space) == 2 else (5000,))
    y = layer.data(2, dtype=torch.float32).requires_grad_()
    found, expected = chained(layer, y, None, 2, 3).x, layer(y, iters=5)
    assert_close(found, expected)
    assert_close(gradients(found, y), gradients(expected, y))


@pytest.mark.slow
@each(ITERATIVE)
def test_gradients_flow_through_a_start_that_changed(layer):
    """Each stage has its own data, at another scale and offset, and its own lam and rho."""
    takes_rho = hasattr(layer.module(0.1), "rho") and layer is not ALL["tv2d"]

    def network(first, second, guess, numbers):
        rhos = [{"rho": rho} if takes_rho else {} for rho in numbers[2:]]
        start = None if layer is ALL["tv2d"] else guess
        start = layer.solve(first, layer.lam * numbers[0], iters=2, start=start, **rhos[0])
        return layer.solve(second, layer.lam * numbers[1], iters=2, start=start, **rhos[1]).x

    inputs = (layer.data(1) + 0.01, 3 * layer.data(1) + 1, layer.data(1))
    numbers = torch.tensor([1.0, 2.5, 0.6, 1.7], dtype=torch.float64)
    inputs = [x.requires_grad_() for x in (*inputs, numbers)]
    assert torch.autograd.gradcheck(network, inputs, fast_mode=True)
    assert gradients(network(*inputs), inputs[0])[0].any()


@pytest.mark.slow
@each(CONVERGENT)
def test_a_converged_state_stays_so_in_other_units(layer):
    """A constant that is hidden from the minimiser changes the normalisation of the state."""
    y = layer.data(1) + 2
    options = {"bounds": (0, 3.1)} if "bounds" in layer.options else {}
    done = layer.solve(y, iters=3000, **options)
    changes = [{"rho": 0.13}, {"rho": 9.0}] if done.algorithm == "admm" else []
    for change in [{}, *changes]:
        again = layer.solve(y.float(), iters=3, start=done, **options | change)
        assert again.x.dtype == torch.float32
        assert_close(again.x, done.x.float(), rtol=0, atol=1e-3)


@pytest.mark.slow
@each(CONVERGENT)
def test_a_state_follows_a_small_change_that_alters_its_normalisation(layer):
    """The range of the data crosses √2, which doubles the solver's scale."""
    y = layer.data(1)
    y = y - y.min()
    y = y / y.max() * 2**0.5
    done = layer.solve(0.9995 * y, iters=3000)
    assert_close(layer.solve(1.0005 * y + 1e-4, iters=2, start=done).x, done.x, rtol=0, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{}, {"tol": 1e-6}], ids=str)
@pytest.mark.parametrize("kind", ["zeros", "solution"])
@each(CONVERGENT)
def test_any_start_leads_to_the_minimiser(layer, kind, stop):
    y = layer.data(2)
    start = 0 * y if kind == "zeros" else layer.solve(5 * layer.data(2), 200 * layer.lam)
    seen = layer.options.get("mask", torch.tensor(1)) > 0
    error = (layer.solve(y, start=start, **stop).x - layer(y, tol=1e-8)) * seen
    assert rms(error) < (1e-3 if stop else 0.05 * 0.2)


@pytest.mark.slow
@each(ALL, "gstv1d", "mtvd1d", "trend1d", "ogstv2d", "tgv2d", "deblur", "inpainting")
def test_a_good_guess_helps(layer):
    """A guess has no multipliers, so plain TV denoising gains nothing from one."""
    layer = layer._replace(lam=3 * layer.lam)
    y = layer.data(8)
    best = layer(y, tol=1e-7)
    assert rms(layer.solve(y, iters=4, start=best).x - best) < rms(layer(y, iters=4) - best)


def test_from_the_data_a_few_steps_do_not_blur():
    y = torch.rand(16, 16)
    options = {"rho": 1.0, "iters": 2}
    assert rms(F.ogstv2d(y, 1e-4, **options) - y) > 0.01
    assert rms(F.solve(F.ogstv2d, y, 1e-4, start=y, **options).x - y) < 0.001


def test_the_plan():
    y = torch.rand(6, 7)
    projected = F.solve(F.tv2d, y, 0.1, iters=2)
    guessed = F.solve(F.tv2d, y, 0.1, iters=2, start=y)
    for name, layer, options in [
        ("exact", F.tv1d, {}),
        ("mm", F.tv1d, {"method": "mm"}),
        ("mm", F.gstv1d, {}),
        ("fbs", F.mtvd1d, {}),
        ("admm", F.trend1d, {}),
        ("mm", F.ogs_shrink2d, {}),
        ("exact", F.ogs_shrink1d, {"group_size": 1}),
        ("explicit", F.ogs_shrink1d, {"method": "explicit"}),
        ("projection", F.tv2d, {}),
        ("projection", F.tv2d, {"start": projected}),
        ("projection", F.ogstv2d, {"group_size": 1}),
        ("admm", F.tv2d, {"rho": 1.0}),
        ("admm", F.tv2d, {"tol": 1e-3}),
        ("admm", F.tv2d, {"bounds": (0, 1)}),
        ("admm", F.tv2d, {"start": y}),
        ("admm", F.tv2d, {"start": guessed}),
        ("admm", F.tv2d, {"start": projected, "rho": 1.0}),
    ]:
        assert F.solve(layer, y, 0.1, **options).algorithm == name


@pytest.mark.slow
@each(CONVERGENT)
def test_a_count_is_judged_as_a_default_call(layer):
    layer = layer._replace(lam=3 * layer.lam)
    y = layer.data(16)
    if layer.solve(y[:1]).algorithm != layer.solve(y[:1], iters=1).algorithm:
        layer = layer._replace(options=layer.options | {"rho": 1.0})  # Both then take ADMM's steps.
    default = layer.solve(y)
    usual = int(default.steps.min())
    assert torch.equal(layer.solve(y, iters=usual).converged, default.steps == usual)
    early = layer.solve(y, iters=1)
    errors = (early.x - layer(y, tol=1e-7)) * (layer.options.get("mask", torch.tensor(1)) > 0)
    assert not early.converged.all()
    assert (errors.flatten(1).square().mean(1).sqrt()[early.converged] < 0.05 * 0.2).all()


def test_each_sample_has_its_own_steps_and_verdict():
    y = torch.rand(3, 24, 24, dtype=torch.float64)
    y[2, 0, 0] = torch.nan
    lam = torch.tensor([1e-4, 0.1, 0.1]).view(3, 1, 1)
    with pytest.warns(T.ConvergenceWarning, match="1 of 3"):
        solution = F.solve(F.ogstv2d, y, lam, tol=1e-8, iters=300)
    assert solution.converged.tolist() == [True, False, False]
    assert solution.steps[0] < solution.steps[1] == 300
    assert F.solve(F.tv1d, y[:, 0], 0.1).converged.tolist() == [True, True, False]


@each(ALL, "tv1d", "gstv1d", "ogstv2d", "opponent", "shrink2d")
def test_no_samples_and_no_lam(layer):
    assert chained(layer, layer.data(0), None, 1, 1).steps.shape == (0,)
    y = layer.data(2)
    unpenalised = chained(layer, y, 0.0, 1, 1)
    assert torch.equal(unpenalised.x, y)
    assert unpenalised.converged.all()
    assert rms(layer.solve(y, start=unpenalised).x - layer(y, tol=1e-7)) < 0.05 * 0.2


@pytest.mark.parametrize(
    ("layer", "shape", "options", "named"),
    [
        (F.tv2d, (4, 5), {}, "layer was 'ogstv2d'"),
        (F.ogstv2d, (5, 4), {}, r"shape of y was \(4, 5\)"),
        (F.ogstv2d, (4, 5), {"group_size": 2}, "group_size was 3"),
        (F.ogstv2d, (4, 5), {"fidelity": "l1"}, "fidelity was 'l2'"),
        (F.ogstv2d, (4, 5), {"mask": HOLES}, "mask was None"),
        (F.ogstv2d, (4, 5), {"psf": PSF}, "psf was None"),
        (F.ogstv2d, (4, 5), {"bounds": (0, 1)}, "bounds was None"),
        (F.ogstv2d, (4, 5), {"boundary": "circular"}, "boundary was 'free'"),
        (F.ogstv2d, (4, 5), {"nonconvexity": 0.2}, "nonconvexity was 'zero'"),
    ],
)
def test_a_solution_of_another_kind_is_refused_by_name(layer, shape, options, named):
    start = F.solve(F.ogstv2d, torch.rand(4, 5), 0.1, iters=1)
    with pytest.raises(ValueError, match=f"start is .*{named}.*; pass"):
        F.solve(layer, torch.rand(shape), 0.1, start=start, **options)


@pytest.mark.parametrize("layer", [F.tv1d, F.tv2d])
@pytest.mark.parametrize(
    "start",
    [0.0, [[0.0]], torch.rand(5), torch.rand(4, 5).long(), torch.empty(4, 5, device="meta")],
    ids=["number", "list", "shape", "integers", "device"],
)
def test_a_bad_guess_is_refused_by_name(layer, start):
    with pytest.raises((TypeError, ValueError), match=r"start (is|has) .*; pass"):
        F.solve(layer, torch.rand(4, 5), 0.1, start=start)


def test_detach_cuts_the_graph_and_keeps_the_state():
    y = torch.rand(4, 5, requires_grad=True)
    first = F.solve(F.ogstv2d, y, 0.05, iters=2)
    second = F.solve(F.ogstv2d, y.detach(), 0.05, iters=2, start=first.detach())
    assert first.x.requires_grad
    assert not first.detach().x.requires_grad
    assert not second.x.requires_grad
    assert_close(second.x, F.ogstv2d(y, 0.05, iters=4))


def test_data_that_changed_in_place_is_measured_again():
    y = torch.rand(8, 8)
    copies = [F.solve(F.ogstv2d, data, 0.05, iters=2) for data in (y, y.clone())]
    assert not any(x.data_ptr() == y.data_ptr() for x in copies[0].state.tensors)
    y.numpy()[:] *= 50  # PyTorch does not count this as a change.
    found, expected = (F.solve(F.ogstv2d, y, 0.05, iters=2, start=s).x for s in copies)
    assert torch.equal(found, expected)


def test_a_solution_can_be_saved_and_used_twice():
    y = torch.rand(4, 5)
    first = F.solve(F.tgv2d, y, 0.05, iters=2)
    torch.save(first, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    first.x.zero_()
    for start in (first, first, loaded):
        assert_close(F.solve(F.tgv2d, y, 0.05, iters=2, start=start).x, F.tgv2d(y, 0.05, iters=4))


@each(ALL, "gstv1d", "trend1d", "tv2d", "ogstv2d", "shrink2d", "opponent")
def test_a_solution_is_plain_tensors_that_do_not_follow_the_data(layer):
    y = layer.data(2)
    expected, solution = layer(y, iters=2), layer.solve(y, iters=2)
    y.copy_(layer.data(2))
    assert all(type(vars(solution)[name]) is torch.Tensor for name in ("x", "steps", "converged"))
    assert_close(solution.x, expected)
    assert_close(copy.deepcopy(solution).x, expected)


def test_threads_read_one_solution_at_once():
    solution = F.solve(F.ogstv2d, torch.rand(2, 16, 16), 0.02, iters=2)
    with ThreadPoolExecutor(4) as pool:
        assert all(x is solution.x for x in pool.map(lambda _: solution.x, range(64)))


def test_a_stage_within_a_checkpoint():
    y = torch.rand(6, 7, requires_grad=True)

    def slope(wrap):
        first = F.solve(F.ogstv2d, y, 0.05, iters=2)
        x = wrap(lambda y: F.solve(F.ogstv2d, y, 0.1 * first.x.square(), iters=2, start=first).x)
        return gradients(x, y)

    assert_close(slope(lambda f: checkpoint(f, y, use_reentrant=False)), slope(lambda f: f(y)))


@pytest.mark.parametrize("counts", [(2,) * 6, (12, 2), (2, 12), (None, 2), (12, 12)], ids=str)
def test_every_stage_of_projection_gets_its_gradient(counts):
    """A run of more than ten steps holds its Jacobian still, so it is only near the slope."""
    y = torch.rand(24, 24, dtype=torch.float64)
    lams = torch.full([len(counts)], 0.1, dtype=torch.float64, requires_grad=True)

    def loss(lams):
        solution = None
        for lam, iters in zip(lams, counts, strict=True):
            solution = F.solve(F.tv2d, y, lam, iters=iters, start=solution)
        return solution.x.square().sum()

    (found,) = torch.autograd.grad(loss(lams), lams)
    changes = 1e-7 * torch.eye(len(counts), dtype=torch.float64)
    slopes = torch.stack([(loss(lams + h) - loss(lams - h)).detach() / 2e-7 for h in changes])
    assert found.all()
    assert (found - slopes).norm() < (1e-5 if set(counts) == {2} else 0.1) * slopes.norm()


def test_a_stage_whose_x_is_not_used_still_has_its_gradient_checked():
    y = torch.rand(6, 7, requires_grad=True)
    options = {"psf": torch.full((1, 1), 1e-3), "iters": 3}
    x = F.solve(F.tv2d, y.detach(), 1e-4, start=F.solve(F.tv2d, y, 1e-4, **options), **options).x
    with pytest.warns(T.ConvergenceWarning, match="gradient is not finite"):
        x.backward(torch.full_like(x, 1e37))


def test_a_real_solution_is_no_start_for_complex_data():
    start = F.solve(F.ogstv2d, torch.rand(4, 5), 0.1, iters=1)
    with pytest.raises(ValueError, match="the data was 'real'"):
        F.solve(F.ogstv2d, torch.rand(4, 5, dtype=torch.complex64), 0.1, iters=1, start=start)


@each(ALL)
def test_a_module_solves_with_what_it_holds(layer):
    y, module = layer.data(2), layer.build(iters=2)
    assert_close(module.solve(y, start=module.solve(y)).x, layer(y, iters=4))
    assert_close(module.solve(y, 2 * layer.lam).x, module(y, 2 * layer.lam))


@each(ALL, *WITH_RHO)
def test_a_module_learns_rho(layer):
    module = layer.build(iters=3, learn="rho")
    module.solve(layer.data(2)).x.square().sum().backward()
    assert 0.01 < module.rho < 100
    assert module.raw_rho.grad != 0


def test_a_module_refuses_what_its_layer_does_not_take():
    for options in ({"rho": 1.0}, {"psf": PSF}, {"iters": 3}):
        with pytest.raises(TypeError, match=f"GSTV1d.solve takes no {next(iter(options))}; pass"):
            T.GSTV1d(0.1).solve(torch.rand(5), **options)


@each(ALL)
def test_under_vmap(layer):
    y = layer.data(3, 2)
    first = torch.vmap(lambda y: layer.solve(y, iters=2))(y)
    second = torch.vmap(lambda y, start: layer.solve(y, iters=3, start=start))(y, first)
    expected = chained(layer, y, None, 2, 3)
    assert_close(second.x, expected.x)
    assert torch.equal(second.converged, expected.converged)
    assert torch.equal(second.steps, expected.steps)


def test_vmap_over_the_start_alone_takes_the_usual_steps():
    y, guesses = torch.rand(5, 6), torch.rand(3, 5, 6)
    found = torch.vmap(lambda start: F.solve(F.ogstv2d, y, 0.02, start=start))(guesses)
    assert found.steps.tolist() == [50] * 3
    assert_close(found.x[1], F.solve(F.ogstv2d, y, 0.02, start=guesses[1], iters=50).x)


@pytest.mark.slow
@pytest.mark.traces
@each(ALL, "tv1d", "gstv1d", "mtvd1d", "trend1d", "shrink2d", "tv2d", "tgv2d", "deblur", "opponent")
def test_compiled_whole_and_by_stage(layer):
    torch.compiler.reset()
    y = layer.data(2).requires_grad_()
    module = layer.build(iters=2, learn="lam").double()
    expected = layer(y, module.lam, iters=4)

    compiled = {"fullgraph": True, "backend": "aot_eager"}
    whole = torch.compile(lambda y: module.solve(y, start=module.solve(y)), **compiled)(y)
    stage = torch.compile(module.solve, **compiled)
    for found in (whole, stage(y, start=stage(y)), stage(y, start=module.solve(y))):
        assert_close(found.x, expected)
        inputs = (y, module.raw_lam)
        assert_close(gradients(found.x, *inputs), gradients(layer(y, module.lam, iters=4), *inputs))
