"""The runs and their preparation, against autograd on their definitions."""

import contextlib
import functools

import pytest
import torch
from torch.testing import assert_close

import torch_ogstv
import torch_ogstv.functional as F
from benchmarks.unphotographic import INPUTS
from torch_ogstv import _ops
from torch_ogstv._kernels import portable
from torch_ogstv._terms.gauge import Gauge
from torch_ogstv._terms.normalisation import Normalisation
from torch_ogstv._terms.tuning import Sample, Tuning

import operands
from layers import PSF
from operands import Draw, assert_agree, results_and_gradients


@pytest.fixture(params=["numba", pytest.param("triton", marks=pytest.mark.triton)])
def fast(request):
    """The device of a set of fast kernels."""
    return torch.device("cpu") if request.param == "numba" else request.getfixturevalue("cuda")


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("axes", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
@pytest.mark.parametrize("kind", [kind for kind in INPUTS if kind != "gaps"])
def test_statistics(kind, axes, scale, fast):
    y = scale * INPUTS[kind]((3, 2, 4, 18, 35)).y.to(fast)
    for field in (y, y[..., :1, :2], torch.ones_like(y)):
        found, expected = (f(field, None, axes, True) for f in (_ops.measure, portable.measure))
        assert_close(found[:-1], expected[:-1], rtol=0.02, atol=0)
        assert_close(found[-1], expected[-1], rtol=0, atol=1e-5 * field.abs().max().item())
        assert_close(_ops.span(field, True), portable.span(field, True), rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("shape", "axes", "masked"),
    [
        ((2, 2, 1, 5, 19), 2, True),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ((1, 1, 1, 1, 1), 2, False),
                ((3, 1, 1, 1, 33), 1, True),
                ((2, 1, 3, 4, 17), 3, False),
                ((2, 2, 1, 70, 130), 2, False),
            ]
        ),
    ],
    ids=str,
)
def test_statistics_and_their_gradient(shape, axes, masked, fast):
    draw = Draw(torch.float64, fast)
    y, mask = 5 + draw.normal(*shape), draw.normal(shape[0], 1, *shape[2:]).relu()
    y[-1, 0, 0, 0, 0] = 1e6

    def called(measure):
        given = mask if masked else None
        return results_and_gradients(lambda y: measure(y, given, axes, not masked), [y])

    for found, expected in zip(called(_ops.measure), called(portable.measure), strict=True):
        assert_close(found, expected, rtol=1e-9, atol=1e-11)


TUNINGS = [
    Tuning(),
    Tuning("denoising", 2.1),
    Tuning("denoising", held=True),
    Tuning("smooth", 3.0, 0.2),
    Tuning("smooth", 1.0, 0.4, fit_base=0.02, fit_factor=0.3, fit_power=0.5),
    Tuning("smooth", 1.0, 0.1, fit_factor=0.4),
]


@pytest.mark.parametrize("given_rho", [False, True])
@pytest.mark.parametrize("tuning", TUNINGS, ids=str)
def test_prepare_from_tiny_to_huge(tuning, given_rho, fast):
    draw = Draw(torch.float64, fast)
    lam, size, rho, factor, curvature, gain, reach, typical = (6 * draw.normal(8, 300)).exp()
    lam[0] = size[1] = reach[2] = 0
    constants = (None, None, reach) if tuning.denoises else (curvature, gain, reach)
    varied = [lam, size, rho if given_rho else None, None if given_rho else factor]
    if tuning.rule == "none":
        varied[1:] = [None] * 3
    else:
        constants += (typical, draw.positive(300).round().exp2())

    def called(prepare):
        def setup(*rows):
            found = prepare(Sample(*rows, *constants), tuning)
            return *found[:-1], found[-1].nan_to_num(posinf=0)

        found = results_and_gradients(setup, varied)
        # Where rho is in proportion to lam, the terms of a gradient cancel, and leave rounding.
        size = sum(x.abs() for x in found[:4] if x.ndim == 1) + 1
        rows = [x.clamp(min=1e-6) for x in varied if x is not None]
        return found[:6], [grad * x / size for grad, x in zip(found[6:], rows, strict=True)]

    setup, slopes = called(portable.prepare)
    for kernels in (contextlib.nullcontext, torch_ogstv.portable_kernels):
        with kernels():
            found = called(_ops.prepare)
        assert_close(found[0], setup, rtol=1e-7, atol=0)
        assert_close(found[1], slopes, rtol=1e-7, atol=1e-13)


@pytest.mark.parametrize(("split", "centred"), [(False, True), (True, False), (True, True)])
def test_a_change_of_units(split, centred, fast):
    v, target, old, new = operands.convert(
        Draw(torch.float64, fast), (2, 2, 1, 3, 3000), split, centred
    )

    def called(convert):
        def converted(v, target, old_rho, new_rho):
            return convert(v, target, old._replace(rho=old_rho), new._replace(rho=new_rho))

        return results_and_gradients(converted, (v, target, old.rho, new.rho))

    assert_agree(called(_ops.convert), called(portable.convert))


STAGES = {
    "projection": (F.tv2d, {}),
    "long projection": (F.tv2d, {"iters": 12}),
    "shrinkage": (F.ogs_shrink2d, {}),
    "group-sparse": (F.gstv1d, {}),
    "splitting": (F.mtvd1d, {}),
    "denoising": (F.ogstv2d, {}),
    "bounds": (F.tv2d, {"bounds": (0.2, 0.8)}),
    "blur and bounds": (F.ogstv2d, {"psf": PSF, "bounds": (0.2, 0.8)}),
    "circular blur": (F.ogstv2d, {"psf": PSF, "boundary": "circular"}),
    "both orders": (F.tgv2d, {"psf": PSF}),
    "counts": (F.tv2d, {"fidelity": "poisson"}),
}


@pytest.mark.parametrize("name", STAGES)
def test_two_stages_match_autograd_on_the_definition(name, fast):
    """Under a transform, autograd sees inside every operator. One sample has an outlier."""
    layer, options = STAGES[name]
    draw = Draw(torch.float64, fast)
    options = {k: v.to(fast) if torch.is_tensor(v) else v for k, v in options.items()}
    y, lam = draw.positive(2, 20, 23) - 0.2, 0.1 * draw.positive(2, 1, 1)
    y[1, 2, 3] = 1e5
    solve = functools.partial(F.solve, layer, **{"iters": 2} | options)

    def stages(y, lam):
        return solve(2 * y + 1, 3 * lam, start=solve(y, lam)).x

    x, pull_back = torch.func.vjp(stages, y, lam)
    expected = [x, *pull_back(Draw(torch.float64, fast).normal(*x.shape))]
    assert_close(results_and_gradients(stages, (y, lam)), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.parametrize("name", STAGES)
def test_the_operators_of_a_training_step_pass_opcheck(name):
    layer, options = STAGES[name]
    calls = []

    class Recorder(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.namespace == "torch_ogstv":
                calls.append((function, args))
            return function(*args, **kwargs or {})

    y, lam = torch.rand(2, 5, 6).requires_grad_(), torch.tensor(0.1, requires_grad=True)
    solve = functools.partial(F.solve, layer, **{"iters": 2} | options)
    with Recorder():
        x = solve(2 * y, lam, start=solve(y, lam)).x + layer(y, lam, **{"iters": 2} | options)
        x.sum().backward()
        solve(y.detach(), 0.1)
    assert any("_backward" in function.name() for function, _ in calls)
    for function, args in calls:
        args = torch.utils._pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, args)
        torch.library.opcheck(function, args, test_utils=("test_schema", "test_faketensor"))


@pytest.mark.parametrize("layer", [F.tv2d, F.ogstv2d, F.ogs_shrink2d, F.gstv1d, F.mtvd1d])
def test_a_run_is_one_node_of_the_graph(layer):
    def nodes(iters):
        found, waiting = (
            set(),
            [layer(torch.rand(150, 140).requires_grad_(), 0.1, iters=iters).grad_fn],
        )
        while waiting:
            found.add(node := waiting.pop())
            waiting += [other for other, _ in node.next_functions if other is not None]
        return len(found)

    assert nodes(2) == nodes(30)


def test_a_profiler_sees_the_operators_that_run():
    with torch.profiler.profile() as profile:
        F.ogstv2d(torch.rand(8, 8), 0.1, iters=2)
    names = {event.name for event in profile.events() if event.name.startswith("torch_ogstv")}
    assert names == {f"torch_ogstv::{name}" for name in ("measure", "prepare", "run_admm")}


@pytest.mark.parametrize("shape", [(2, 1, 1, 1, 1), (3, 2, 1, 5, 7), (2, 2, 1, 95, 101)], ids=str)
def test_the_first_pass_and_the_last(shape, fast):
    draw, kernels = Draw(torch.float32, fast), operands.kernels_for(fast)
    x, earlier = draw.normal(2, *shape)
    units = Normalisation(
        draw.normal(*shape[:2], 1, 1, 1), (4 * draw.normal(shape[0])).round().exp2()
    )
    for given in (units, units._replace(offset=None)):
        assert_agree(
            [kernels.enter(x, given, units.scale)], [portable.enter(x, given, units.scale)]
        )
        assert_agree(kernels.finish(x, earlier, given), portable.finish(x, earlier, given))
    units.offset[0] = torch.inf
    assert kernels.finish(x, earlier, units)[1].isnan().tolist() == [True] + [False] * (len(x) - 1)


@pytest.mark.parametrize(("order", "pulls"), [(0, False), (0, True), (1, True), (2, True)])
def test_the_verdict_from_tiny_to_huge(order, pulls, fast):
    draw = Draw(torch.float32, fast)
    noise, deviation, reach, pull, gain, spread = (4 * draw.normal(6, 300)).exp()
    noise[:2] = deviation[:2] = pull[1:3] = 0
    sizes = (noise, deviation, draw.positive(300).round().exp2(), draw.normal(300, 2, 1, 1, 1))
    move = torch.zeros_like(noise).index_fill(0, torch.tensor(5, device=fast), torch.nan)
    for given, blur, fine in [(pull, gain, spread), (pull[5].expand(300), None, None)]:
        gauge = Gauge(*sizes, reach, given if pulls else None, blur, 1 / 64, order, 0.25)
        found, expected = (f(move, fine, gauge, 0.01, 7) for f in (_ops.verdict, portable.verdict))
        assert_close(found, expected, rtol=1e-5, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "taps", [(1, 1, 1, 1), (1, 1, 4, 3), (2, 3, 20, 35), (2, 1, 3, 50)], ids=str
)
def test_preparing_a_blur(taps, fast):
    """The last is wider than its grid, and wraps."""
    draw = Draw(torch.float32, fast)
    like, origin = draw.normal(3, 2, taps[1], 20, 37), draw.normal(3, 2, 1, 1, 1)
    for psf in (draw.normal(3, *taps) + 0.5, draw.positive(1, *taps).expand(3, *taps)):
        given = (psf, like, origin, draw.positive(3), 3)
        assert_close(_ops.prepare_blur(*given), portable.prepare_blur(*given), rtol=1e-5, atol=0)
