"""What people expect of any layer in a pipeline."""

import copy
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close
from torchvision.models.feature_extraction import create_feature_extractor

import torch_ogstv as T
import torch_ogstv.functional as F
from torch_ogstv.models import OGSNet

from layers import LAYERS, each

MODULES = [cls for name in T.__all__ if hasattr(cls := getattr(T, name), "function")]


@pytest.mark.parametrize("cls", [cls for cls in MODULES if cls.axes == 1])
@pytest.mark.parametrize(("dim", "order"), [(1, (0, 2, 1)), (-2, (0, 2, 1)), (0, (2, 0, 1))])
def test_the_channels_of_sequences_are_on_the_last_axis(cls, dim, order):
    y, lam = torch.randn(4, 4, 4), torch.tensor([0.01, 0.1, 0.5, 2])
    expected = cls(lam, channels=4)(y)
    found = cls(lam, channels=4, dim=dim)(y.permute(order))
    assert_close(found, expected.permute(order) if expected.ndim else expected)


def test_channels_before_a_later_dim_stay_there():
    y, lam = torch.randn(3, 3, 9, 3), torch.tensor([0.01, 0.1, 2])
    assert_close(T.TV1d(lam, channels=3, dim=2)(y), F.tv1d(y, lam.view(1, 3, 1, 1), dim=2))
    with pytest.raises(ValueError, match="channels on the last axis"):
        T.TV1d(lam, channels=3, dim=1)(torch.randn(3, 9, 2))


@pytest.mark.parametrize("cls", MODULES)
def test_fx_traces_a_module_as_one_node(cls):
    network = nn.Sequential(nn.Linear(5, 5), cls(0.05, learn="lam", channels=2), nn.Tanh())
    traced, y = torch.fx.symbolic_trace(network), torch.randn(3, 2, *[5] * cls.axes)
    for each_copy in (traced, copy.deepcopy(traced), pickle.loads(pickle.dumps(traced))):
        assert_close(each_copy(y), network(y))
    traced(y).square().sum().backward()
    assert network[1].raw_lam.grad is not None
    assert_close(create_feature_extractor(network, {"1": "out"})(y)["out"], network[:2](y))


class Offset(T.TV2d):
    def forward(self, y, lam=None):
        return super().forward(y, lam) + 1


class Stages(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = Offset(iters=2), T.OGSTV2d(0.02, iters=2)

    def forward(self, y):
        x = self.first(y, 0.1 * y.sigmoid())
        return self.second.solve(y, start=self.second.solve(y, start=x), rho=2.0).x


def test_fx_traces_subclasses_maps_and_stages():
    network, y = Stages(), torch.randn(2, 1, 5, 6)
    assert_close(torch.fx.symbolic_trace(network)(y), network(y))


@pytest.mark.parametrize(
    ("root", "advice"), [(T.TV2d(0.1), "inside a module"), (lambda y: F.tv2d(y, 0.1), "fx.wrap")]
)
def test_fx_is_told_what_to_do_otherwise(root, advice):
    with pytest.raises(TypeError, match=advice):
        torch.fx.symbolic_trace(root)


@each(LAYERS)
def test_channels_last_is_kept(layer):
    y = layer.data(*[2, 3, 2][: 4 - len(layer.space) + (len(layer.space) == 3)])
    form = torch.channels_last if y.ndim == 4 else torch.channels_last_3d
    last = y.contiguous(memory_format=form)
    for x in (layer(last, iters=2), layer.solve(last, iters=2).x):
        assert x.is_contiguous(memory_format=form)
        assert_close(x, layer(y, iters=2))
    assert layer(y, iters=2).is_contiguous()


@pytest.mark.parametrize("call", [F.denoise, lambda y: OGSNet.pretrained("rgb")(y, 0.1)])
def test_the_denoisers_keep_channels_last(call):
    y = torch.rand(2, 3, 16, 18)
    x = call(y.contiguous(memory_format=torch.channels_last))
    assert x.is_contiguous(memory_format=torch.channels_last)
    assert_close(x, call(y))


@pytest.mark.parametrize("learn", [(), ("lam", "psf", "group_weights")])
def test_safetensors_takes_a_layer_made_from_strided_tensors(learn):
    def make():
        psf = torch.rand(3, 5)
        tensors = {"psf": (psf / psf.sum()).T, "group_weights": torch.rand(3, 3).T}
        return T.OGSTV2d(torch.rand(7, 6).T / 10, iters=2, learn=learn, **tensors)

    layer, other, y = make(), make(), torch.rand(6, 7)
    layer.mask, other.mask = torch.rand(7, 6).T, torch.ones(1).expand(6, 7)
    other.load_state_dict(safetensors.torch.load(safetensors.torch.save(layer.state_dict())))
    assert_close(other(y), layer(y))


def graph_size(call, y):
    """The nodes of the forward and the backward graph."""
    from torch._dynamo.backends.common import aot_autograd

    sizes = []

    def count(graph, _):
        sizes.append(len(graph.graph.nodes))
        return graph

    torch.compiler.reset()
    x = torch.compile(call, backend=aot_autograd(fw_compiler=count), fullgraph=True)(y)
    expected = call(y)
    assert_close(x, expected)
    assert_close(*(torch.autograd.grad(z.square().sum(), y) for z in (x, expected)))
    return sum(sizes)


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.filterwarnings("ignore:Your compiler for AOTAutograd")
@each(LAYERS)
def test_a_compiled_graph_does_not_grow_with_the_steps(layer):
    y = layer.data(2).requires_grad_()
    few, many = (graph_size(layer.build(iters=iters), y) for iters in (6, 60))
    assert many <= 1.5 * few


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.filterwarnings("ignore:Your compiler for AOTAutograd")
def test_long_compiled_stages_count_their_steps_on():
    def staged(y):
        first = F.solve(F.ogstv2d, y, 0.03, iters=11)
        return F.solve(F.ogstv2d, y, 0.03, iters=2, start=first).x

    assert graph_size(staged, torch.rand(2, 5, 6).double().requires_grad_()) > 0
