"""What only a GPU can show."""

import pytest
import torch

from layers import LAYERS, each

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
]


def value_and_grad(layer, y):
    x = layer(y := y.detach().requires_grad_())
    return x, *torch.autograd.grad(x.square().sum(), y)


@each(LAYERS)
def test_agrees_with_the_cpu_on_the_last_gpu(layer):
    layer = layer.resized([70] * len(layer.space))
    y = layer.data(3)
    module, gpu = layer.build(iters=5), torch.device("cuda", torch.cuda.device_count() - 1)
    expected = value_and_grad(module, y)
    torch.testing.assert_close(
        value_and_grad(module.to(gpu), y.to(gpu)), expected, check_device=False
    )


@each(LAYERS)
def test_a_default_call_agrees_with_the_cpu(layer):
    y, lam = layer.data(3), 30 * layer.lam
    torch.testing.assert_close(layer(y.cuda(), lam).cpu(), layer(y, lam), rtol=0, atol=1e-4)


def test_a_default_call_captures_its_usual_steps():
    layer, y = LAYERS["ogstv2d"], torch.rand(3, 20, 21, device="cuda")
    expected = layer(y, 5.0, iters=50)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        x = layer(y, 5.0)
    graph.replay()
    torch.testing.assert_close(x, expected)


@each(LAYERS)
def test_captures_in_a_graph(layer):
    module, y = layer.build(iters=3).cuda(), layer.data(3, dtype=torch.float32, device="cuda")
    value_and_grad(module, y)  # Compiles the kernels and plans the FFTs.
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        found = value_and_grad(module, y)
    y.copy_(layer.data(3))
    graph.replay()
    torch.testing.assert_close(found, value_and_grad(module, y))
