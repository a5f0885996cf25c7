"""One answer on every device, under the compiler, and during a capture."""

import re
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F
from benchmarks.unphotographic import cartoon

from layers import LAYERS, each, rms
from processes import python

STRONG = 5.0  # a lam for which the usual steps are far too few


def on_the_stand_in(chosen):
    if not hasattr(torch.utils.backend_registration, "_DummyBackendModule"):
        pytest.skip("This PyTorch cannot have a device that is written in Python.")
    arguments = [str(Path(__file__).with_name("on_accelerator.py")), "-k", chosen]
    report = python(f"pytest.main({arguments})", "import pytest", timeout=1200, OMP_NUM_THREADS=1)
    assert re.search(r"= \d+ passed", report), report


def test_a_stand_in_gpu():
    on_the_stand_in("one_flag and (tv2d or shrink) or left_out or handed")


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen",
    [
        "test_steps or test_modules or test_losses",
        "one_flag or strong_lam or outliers",
        "implicit",
        "unlike",
        "entries or default_device or adapters or command",
    ],
)
def test_every_entry_on_a_stand_in_gpu(chosen):
    on_the_stand_in(chosen)


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    torch.compiler.reset()


def compiled(function, backend="aot_eager", **options):
    return torch.compile(function, fullgraph=True, backend=backend, **options)


def value_and_gradients(call, *inputs):
    inputs = [x.detach().requires_grad_() for x in inputs]
    x = call(*inputs)
    return x, *torch.autograd.grad(x.square().sum(), inputs)


def picture(*shape):
    return cartoon(shape) + 0.05 * torch.randn(shape)


@pytest.mark.slow
@pytest.mark.traces
@each(LAYERS)
def test_a_compiled_default_call_is_the_eager_one(layer):
    y, lam = layer.data(2), torch.tensor(layer.lam, dtype=torch.float64)
    module = layer.build()
    assert_close(value_and_gradients(compiled(module), y, lam), value_and_gradients(module, y, lam))


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.parametrize("backend", ["eager", "inductor"])
@pytest.mark.parametrize("stop", [{}, {"tol": 1e-3}], ids=str)
def test_a_compiled_network_goes_on_as_long_as_it_takes(stop, backend):
    def network(y, lam):
        return F.ogstv2d(2 * y, lam, bounds=[0, 1.5], **stop).sin()

    y, lam = picture(2, 24, 25), torch.tensor([0.01, STRONG]).view(2, 1, 1)
    found = value_and_gradients(compiled(network, backend), y, lam)
    assert_close(found, value_and_gradients(network, y, lam), rtol=1e-4, atol=1e-4)
    assert rms(found[0] - F.ogstv2d(2 * y, lam, bounds=[0, 1.5], iters=50).sin()) > 1e-3
    with torch.inference_mode():
        assert_close(compiled(network, backend)(y, lam), found[0])


@pytest.mark.slow
@pytest.mark.traces
def test_shapes_and_numbers_may_change_without_compiling_again():
    call = compiled(lambda y, lam: F.gstv1d(y, lam, dim=0), dynamic=True)
    for shape, lam, stance in (((7, 11), 0.1, "default"), ((9, 14), 0.3, "fail_on_recompile")):
        y = torch.randn(shape)
        with torch.compiler.set_stance(stance):
            assert_close(call(y, lam), F.gstv1d(y, lam, dim=0))


@pytest.mark.slow
@pytest.mark.traces
@each(LAYERS, "gstv1d", "mtvd1d", "trend1d", "shrink2d", "tv2d", "tgv2d", "opponent", "deblur")
def test_compiled_stages_with_and_without_a_count(layer):
    module, counted = layer.build(), layer.build(iters=2)

    def stages(y):
        first = module.solve(y, start=counted.solve(y))
        return counted.solve(y, 2 * layer.lam, start=first).x, first.steps, first.converged

    y = layer.data(2)
    call = compiled(stages)
    assert_close(call(y), stages(y))
    assert_close(*(value_and_gradients(lambda y: f(y)[0], y) for f in (call, stages)))  # noqa: B023


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.parametrize(
    "call",
    [
        lambda y: F.ogstv2d_penalty(y, 0.3, nonconvexity=0.5),
        lambda y: F.cost(F.tgv2d, y / 2, y, 0.1),
        lambda y: F.trend1d(y, F.suggest_lam(F.trend1d, y)),
    ],
    ids=["penalty", "cost", "rule"],
)
def test_whatever_else_iterates_compiles_to_the_eager_answer(call):
    y = picture(2, 60) + 10 * (torch.arange(60) > 30)
    assert_close(value_and_gradients(compiled(call), y), value_and_gradients(call, y))


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.parametrize("strict", [False, True])
def test_export_keeps_the_usual_steps(strict):
    y = picture(2, 20)
    program = torch.export.export(T.GSTV1d(STRONG), (y,), strict=strict)
    assert "opaque" not in program.graph_module.code
    assert_close(program.module()(y), F.gstv1d(y, STRONG, iters=40))


def test_vmap_keeps_the_usual_steps_and_tells():
    y, lam = picture(2, 48, 48), torch.tensor([0.01, STRONG])
    solution = torch.vmap(lambda y, lam: F.solve(F.ogstv2d, y, lam))(y, lam)
    assert solution.steps.tolist() == [50, 50]
    assert solution.converged.tolist() == [True, False]


def test_torch_func_grad_goes_on_as_autograd_does():
    y = picture(12, 13)
    found = torch.func.grad(lambda y: F.ogstv2d(y, 1.0).square().sum())(y)
    assert_close(found, value_and_gradients(lambda y: F.ogstv2d(y, 1.0), y)[1], rtol=0, atol=1e-4)


def test_nothing_is_read_during_a_capture(monkeypatch):
    """All that CUDA has to say here is that it is capturing."""
    y = picture(48, 48)
    expected = F.ogstv2d(y, STRONG, iters=50)
    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "is_cuda", True)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
        patch.setattr(torch.Tensor, "__bool__", lambda x: pytest.fail("A value was read."))
        solution = F.solve(F.ogstv2d, y, STRONG)
    assert_close(solution.x, expected)
    assert not solution.converged


@each(LAYERS, "tv2d", "gstv1d-gaps", "axes")
def test_a_module_stores_no_float64_yet_agrees_with_its_function(layer):
    module, y = layer.build(iters=3), layer.data(2)
    assert {x.dtype for x in module.state_dict().values()} == {torch.float32}
    assert torch.equal(module(y), layer(y, iters=3))
    module.lam = 0.3
    assert torch.equal(module(y), layer(y, 0.3, iters=3))
    module.load_state_dict({"lam": torch.tensor(0.7, dtype=torch.float64)}, strict=False)
    assert torch.equal(module(y), layer(y, 0.7, iters=3))
    assert module.double().state_dict()["lam"].item() == 0.7
    module.lam.fill_(0.25)
    assert torch.equal(module(y), layer(y, 0.25, iters=3))
