"""Unrolled layers under the rest of PyTorch."""

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

import torch_ogstv as T
import torch_ogstv.functional as F

from layers import DENOISERS, LAYERS, each
from processes import python

ONE_OF_EACH = [name for name in DENOISERS if "-" not in name]


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    torch.compiler.reset()


def value_and_grads(call, module, y):
    x = call(y := y.detach().requires_grad_())
    return x, *torch.autograd.grad(x.square().sum(), [y, *module.parameters()])


@pytest.mark.slow
@pytest.mark.traces
@each(LAYERS, *ONE_OF_EACH)
def test_compile_with_dynamic_shapes(layer, device):
    module = layer.build(iters=1, learn=("lam",)).to(device)
    compiled = torch.compile(module, fullgraph=True, dynamic=True, backend="aot_eager")
    for batch, grow, stance in ((7, 11, "default"), (9, 14, "fail_on_recompile")):
        y = layer._replace(space=tuple(n + grow for n in layer.space)).data(batch, device=device)
        with torch.compiler.set_stance(stance):
            assert_close(value_and_grads(compiled, module, y), value_and_grads(module, module, y))


@pytest.mark.slow
@pytest.mark.traces
@each(LAYERS, *(name for name in LAYERS if name not in ONE_OF_EACH))
def test_compile_the_other_options(layer, device):
    module, y = layer.build(iters=1, learn=("lam",)).to(device), layer.data(2, device=device)
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    assert_close(value_and_grads(compiled, module, y), value_and_grads(module, module, y))


@pytest.mark.slow
@pytest.mark.traces
def test_compile_with_padding_and_with_tol(device):
    compiled = torch.compile(F.tv2d, backend="aot_eager", dynamic=True)
    for shape, stop in (
        ((67, 72), {"iters": 2}),
        ((80, 75), {"iters": 2}),
        ((5, 6), {"tol": 1e-3}),
    ):
        y = torch.rand(shape, device=device)
        assert_close(compiled(y, 0.1, **stop), F.tv2d(y, 0.1, **stop))


@pytest.mark.slow
@pytest.mark.traces
def test_inductor_between_two_convolutions(device):
    """All the layers share one graph, since each compilation takes a while."""

    class Branches(nn.ModuleList):
        def forward(self, x):
            return sum(layer(x) for layer in self)

    layers = Branches(
        layer.build(iters=1, learn=("lam",))
        for name, layer in LAYERS.items()
        if name in ONE_OF_EACH
    )
    network = nn.Sequential(nn.Conv2d(1, 2, 3), layers, nn.Conv2d(2, 1, 3)).to(device)
    y = torch.rand(2, 1, 9, 10, device=device)
    found = value_and_grads(torch.compile(network, fullgraph=True), network, y)
    assert_close(found, value_and_grads(network, network, y), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.traces
@each(LAYERS)
def test_export(layer, device):
    module, y = layer.build(iters=2, learn=("lam",)).to(device), layer.data(3, device=device)
    exported = torch.export.export(
        module, (y,), dynamic_shapes=({0: torch.export.Dim("batch")},)
    ).module()
    y = layer.data(5, device=device)
    assert_close(value_and_grads(exported, exported, y), value_and_grads(module, module, y))
    assert_close(torch.func.jvp(exported, (y,), (y,)), torch.func.jvp(module, (y,), (y,)))


@pytest.mark.slow
@each(LAYERS)
def test_function_transforms(layer, device):
    y, tangent = layer.data(3, device=device), layer.data(3, device=device)
    lam = layer.lam * y.new_tensor([0.5, 1, 2])

    def call(y, lam):
        return layer(y, lam.view(*lam.shape, *[1] * len(layer.space)), iters=3)

    def loss(y, lam):
        return call(y, lam).pow(3).sum()

    assert_close(torch.vmap(call)(y, lam), call(y, lam))
    assert_close(torch.vmap(call, (None, 0))(y[0], lam), call(y[:1].expand_as(y), lam))
    expected = torch.autograd.functional.jacobian(loss, (y, lam))
    assert_close(torch.func.grad(loss, (0, 1))(y, lam), expected)
    assert_close(torch.vmap(torch.func.grad(loss, (0, 1)))(y, lam), expected)
    along = (expected[0] * tangent).sum() + expected[1] @ lam
    assert_close(torch.func.jvp(loss, (y, lam), (tangent, lam))[1], along)
    with torch.autograd.forward_ad.dual_level():
        dual = loss(torch.autograd.forward_ad.make_dual(y, tangent), lam)
        assert_close(
            torch.autograd.forward_ad.unpack_dual(dual).tangent, (expected[0] * tangent).sum()
        )

    hessian = torch.autograd.functional.hessian(lambda lam: loss(y, lam), lam)
    assert_close(torch.func.jacfwd(torch.func.jacfwd(loss, 1), 1)(y, lam), hessian)


@pytest.mark.slow
@each(LAYERS)
def test_double_backward(layer, device, repeatable):
    y = layer.data(2, device=device).requires_grad_()
    lam = y.new_tensor(layer.lam).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda y, lam: layer(y, lam, iters=3), (y, lam), fast_mode=True
    )


@pytest.mark.slow
@each(LAYERS)
def test_modes(layer, device, repeatable):
    module = layer.build(iters=3, learn=("lam",)).to(device)
    y = layer.data(2, dtype=torch.float32, device=device)
    expected = value_and_grads(module, module, y)

    assert_close(
        value_and_grads(lambda y: checkpoint(module, y, use_reentrant=False), module, y), expected
    )
    with torch.autocast(device.type, torch.bfloat16):
        assert_close(value_and_grads(module, module, y), expected)
        assert value_and_grads(module, module, y.bfloat16())[1].dtype == torch.bfloat16
    with torch.inference_mode():
        assert_close(module(y), expected[0])
    total = module(y.requires_grad_()).sum()
    assert torch.equal(*(torch.autograd.grad(total, y, retain_graph=True)[0] for _ in range(2)))


class OnlyOn(TorchDispatchMode):
    """Fails on any tensor elsewhere. A read-back fails by itself, as these tensors hold no data."""

    def __init__(self, device_type):
        super().__init__()
        self.device_type = device_type

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        for x in tree_leaves((args, result)):
            if torch.is_tensor(x) and x.numel():  # PyTorch's checkpoint makes an empty one.
                assert x.device.type == self.device_type, function
        return result


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.triton
@each(LAYERS)
def test_forward_on_fake_cuda(layer):
    space = layer.resized([70] * len(layer.space)).space
    with FakeTensorMode():
        y = torch.empty(2, *space, device="cuda")
        shapes = {"psf": (2, 3), "mask": space}
        options = {k: torch.empty(shapes[k], device="cuda") for k in shapes if k in layer.options}
        with OnlyOn("cuda"):
            x = layer.function(y, layer.lam, iters=2, **layer.options | options)
    assert (x.shape, x.device.type) == (y.shape, "cuda")


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.triton
@each(LAYERS)
def test_backward_on_meta(layer):
    module = layer.build(iters=2, learn=("lam",)).to("meta")
    y = torch.empty(2, *layer.space, device="meta")
    with OnlyOn("meta"):
        assert value_and_grads(module, module, y)[1].shape == y.shape


@pytest.mark.slow
@pytest.mark.traces
def test_portable_kernels_compile(device):
    y = torch.rand(6, 7, device=device)
    with T.portable_kernels():
        compiled = torch.compile(F.ogstv2d, fullgraph=True, backend="aot_eager")(y, 0.02, iters=2)
    assert_close(compiled, F.ogstv2d(y, 0.02, iters=2))


@pytest.mark.slow
@pytest.mark.traces
def test_a_saved_compiled_function_runs_its_own_layer_in_another_process(tmp_path):
    define = "def f(y): return F.tv2d(y, 0.2)\ntorch.manual_seed(0); y = torch.rand(16, 16)\n"
    save = (
        "torch.compile(f, fullgraph=True).aot_compile(((y,), {})).save_compiled_function('f.bin')"
    )
    if not hasattr(torch.compiler, "load_compiled_function"):
        pytest.skip("needs a PyTorch that saves compiled functions")
    python(define + save, cwd=tmp_path)
    load = (
        "torch.compile(lambda y: F.tv2d(y, 0.2, isotropic=False), backend='eager')(y)\n"
        "loaded = torch.compiler.load_compiled_function(open('f.bin', 'rb'), f_globals=globals())\n"
        "print((loaded(y) - f(y)).abs().max().item())"
    )
    assert float(python(define + load, cwd=tmp_path)) < 1e-6
