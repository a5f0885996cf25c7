"""The modules in a training stack: sharded, initialised on ``meta``, traced, or left on the CPU."""

import copy
import subprocess
import sys
import textwrap

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_ogstv as T
import torch_ogstv.functional as F
from torch_ogstv.models import OGSNet

from layers import LAYERS, PSF, each

BUILDERS = {
    "fixed": lambda: T.GSTV1d(0.1, group_weights=[1, 2, 1], nonconvexity=0.3, iters=3),
    "learned": lambda: T.OGSTV2d(
        0.02, iters=3, learn=("lam", "rho", "group_weights", "axis_weights")
    ),
    "channels": lambda: T.TGV2d(0.1, iters=3, channels=1, learn=("lam", "ratio")),
    "loss": lambda: T.TV2dLoss(smoothing=0.1, learn="smoothing"),
    "network": OGSNet,
    "two scales": lambda: OGSNet(name="grey"),
}


def run(module, y):
    return module(y, 0.1) if isinstance(module, OGSNet) else module(y)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["reset", "load", "assign"])
@pytest.mark.parametrize("name", BUILDERS)
def test_built_on_meta(name, way):
    eager, y = BUILDERS[name](), torch.rand(2, 1, 8, 9)
    with torch.device("meta"):
        module = BUILDERS[name]()
    assert all(x.is_meta for x in module.state_dict().values())
    if way != "assign":
        module.to_empty(device="cpu")
        for x in (*module.parameters(), *module.buffers()):
            x.detach().fill_(torch.nan)
    if way == "reset":
        if name == "two scales":  # Its start is random.
            with torch.random.fork_rng():
                eager.reset_parameters()
        module.reset_parameters()
    else:
        module.load_state_dict(eager.state_dict(), assign=way == "assign")
    assert torch.equal(run(module, y), run(eager, y))


def test_reset_parameters_forgets_training():
    layer = T.TV2d(0.1, psf=PSF, learn=("lam", "psf"))
    before = copy.deepcopy(layer.state_dict())
    layer.lam, layer.psf = 0.5, PSF.flip(0)
    layer.reset_parameters()
    assert_close(layer.state_dict(), before)


def test_a_number_keeps_its_shape_and_loads_with_or_without_an_axis():
    layer = T.TV1d(0.1, learn="lam")
    for raw in (torch.tensor(0.0), torch.tensor([0.0])):
        layer.load_state_dict({"raw_lam": raw})
        assert (layer.lam.shape, layer.lam.item()) == ((), 1)


SHARDED = """
    import sys
    import torch
    import torch.distributed as dist
    from torch.distributed.fsdp import fully_shard
    import torch_ogstv as T
    from torch_ogstv.models import OGSNet

    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = T.OGSTV2d(0.015, iters=3, learn=("lam", "rho", "group_weights"))
            self.network = OGSNet()
            self.gain = torch.nn.Parameter(torch.ones(2))

        def forward(self, y):
            return self.gain.mean() * self.network(self.layer(y), 0.1)

    torch.set_num_threads(1)
    rank = int(sys.argv[1])
    dist.init_process_group("gloo", init_method=sys.argv[2], rank=rank, world_size=2)
    mesh = dist.device_mesh.init_device_mesh("cpu", (2,))
    with torch.device("meta"):
        sharded = Model()
    for module in (sharded.layer, *sharded.network.stages, sharded):
        fully_shard(module, mesh=mesh)
    sharded.to_empty(device="cpu")
    sharded.layer.reset_parameters()
    sharded.network.reset_parameters()
    torch.nn.init.ones_(sharded.gain)

    whole = Model()
    y = torch.rand(2, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    whole(y).square().mean().backward()
    sharded(y[rank, None]).square().mean().backward()
    # On CPU, PyTorch 2.7 sums the processes' gradients where later releases average them.
    factor = (sharded.gain.grad.full_tensor() / whole.gain.grad).mean().round()
    assert factor in (1, 2)
    for part, parameter in zip(sharded.parameters(), whole.parameters(), strict=True):
        torch.testing.assert_close(part.grad.full_tensor(), factor * parameter.grad)
    dist.destroy_process_group()
"""


@pytest.mark.slow
def test_fully_shard_over_two_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    command = [sys.executable, "-c", textwrap.dedent(SHARDED)]
    ranks = [subprocess.Popen([*command, str(i), (tmp_path / "store").as_uri()]) for i in (0, 1)]
    try:
        assert [rank.wait(timeout=200) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this PyTorch no longer has it")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
@each(
    LAYERS,
    "tv1d",
    "gstv1d-gaps",
    "mtvd1d",
    "trend1d-gaps",
    "shrink2d",
    "tv2d",
    "ogstv2d",
    "tgv2d",
    "deblur",
    "opponent-bounds",
)
def test_jit_trace(layer):
    module = layer.build(iters=3, learn=("lam",))
    traced = torch.jit.trace(module, layer.data(2))
    y = (3 * layer.data(2)).requires_grad_()
    found, expected = traced(y), module(y)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(x.square().sum(), y) for x in (found, expected)))


class Watch(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.blocking_copies = 0
        self.functions = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.functions.add(function)
        if function is torch.ops.aten._to_copy.default and result.device != args[0].device:
            self.blocking_copies += not kwargs.get("non_blocking")
        return result


def test_nothing_is_copied_from_the_host_and_waited_for():
    y = torch.empty(2, 3, 8, 9, device="meta")
    left_on_the_cpu = T.OGSTV2d(0.02, iters=2, nonconvexity=0.3, learn=("lam", "rho"))
    with Watch() as watch:
        assert left_on_the_cpu(y).is_meta
        assert T.MTVD1d(0.1, iters=2)(y).is_meta
        assert F.ogstv2d(y, 0.1, 2, group_weights=[[1, 2], [3, 4]], axis_weights=(1, 2)).is_meta
        assert F.suggest_lam(F.tv2d, y, opponent=True).is_meta
    assert watch.blocking_copies == 0


def test_a_value_is_checked_before_it_moves():
    y = torch.empty(2, 8, device="meta")
    with pytest.raises(ValueError, match="lam has the value -1"):
        F.tv1d(y, torch.tensor(-1.0))
    with pytest.raises(ValueError, match="group_weights has the value -1"):
        F.gstv1d(y, 1, group_weights=[1, -1, 1])


@pytest.mark.parametrize("shape", [(3, 40, 40), (2, 200, 200)])
def test_the_noise_estimate_needs_no_median_with_indices(shape):
    y = torch.randn(shape)
    with Watch() as watch:
        level = F.estimate_noise(y)
    assert torch.ops.aten.nanmedian.dim not in watch.functions
    assert_close(torch.vmap(F.estimate_noise)(y), level)
