"""Faults that users of fused GPU kernels report. The portable kernels in float64 are the judge."""

import contextlib
import copy
import gc
import tempfile

import pytest
import torch

import torch_ogstv as T
import torch_ogstv.functional as F
from torch_ogstv.models import OGSNet

from layers import PSF, rms
from processes import python

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"),
]

IMAGE, ROWS = (3, 40, 41), (300,)
LAYERS = {
    "tv1d": (lambda y: F.tv1d(y, 0.3), ROWS),
    "gstv1d": (lambda y: F.gstv1d(y, 0.1, iters=5), ROWS),
    "trend1d": (lambda y: F.trend1d(y, 0.3, iters=3), ROWS),
    "tv2d": (lambda y: F.tv2d(y, 0.1, iters=6), IMAGE),
    "ogstv2d": (lambda y: F.ogstv2d(y, 0.02, iters=3), IMAGE),
    "tgv2d": (lambda y: F.tgv2d(y, 0.1, rho=1.0, iters=3), IMAGE),
    "tv3d": (lambda y: F.tv3d(y, 0.1, rho=1.0, iters=3), (1, 5, 6, 7)),
    "tv2d_penalty": (lambda y: F.tv2d_penalty(y, 0.1), IMAGE),
}
OPTIONS = {
    "opponent": lambda y: F.tv2d(y, 0.1, opponent=True, iters=4),
    "axis_weights": lambda y: F.tv2d(y, 0.1, axis_weights=(1.0, 2.0), iters=2),
    "group_weights": lambda y: F.ogstv2d(y, 0.02, group_weights=[[1, 2, 1]] * 3, iters=2),
    "smoothing": lambda y: F.tv2d_penalty(y, smoothing=0.01),
    "impulses and bounds": lambda y: F.tv2d(y, 0.4, fidelity="l1", bounds=(0.3, 0.7), iters=2),
    "suggest_lam": lambda y: F.tv2d(y, F.suggest_lam(F.tv2d, y).view(2, 3, 1, 1), iters=4),
}
CALLS = LAYERS | {name: (call, IMAGE) for name, call in OPTIONS.items()}


def each(table):
    return pytest.mark.parametrize(("call", "shape"), table.values(), ids=list(table))


def needs(gigabytes):
    if torch.cuda.mem_get_info()[0] + torch.cuda.memory_reserved() < gigabytes * 1e9:
        pytest.skip(f"needs {gigabytes} GB")


@pytest.fixture(autouse=True)
def _emptied():
    yield
    torch.cuda.empty_cache()


def scene(*shape, sigma=0.1):
    across, down = torch.linspace(0, 1, shape[-1]), torch.linspace(0, 1, shape[-2])[:, None]
    clean = 0.2 + 0.3 * (across > 0.4) + 0.2 * (across + down > 1.1) + 0.1 * down
    return (clean + sigma * torch.randn(shape)).cuda()


def both_passes(call, y):
    x = call(y := y.detach().requires_grad_())
    return x.detach(), torch.autograd.grad(x.square().sum(), y)[0]


def assert_right(found, call, y, tolerance=3e-4):
    with T.portable_kernels():
        expected = both_passes(call, y.cpu().double())
    for ours, exact, slack in zip(found, expected, (1, 30), strict=True):
        assert (ours.cpu() - exact).norm() <= slack * tolerance * exact.norm()


@contextlib.contextmanager
def setting(set_to, during, after):
    set_to(during)
    try:
        yield
    finally:
        set_to(after)


# ---- Sizes past 32 bits, and past the limits of a grid


@pytest.mark.slow
def test_a_loss_over_more_than_2_to_the_31_values():
    needs(40)
    x = torch.rand(2050, 1, 1024, 1024, device="cuda")
    assert_right([z[-1:] for z in both_passes(F.tv2d_penalty, x)], F.tv2d_penalty, x[-1:], 1e-5)


@pytest.mark.slow
def test_a_loss_on_one_volume_of_more_than_2_to_the_31_voxels():
    needs(40)
    x = torch.zeros(1300, 1300, 1300, device="cuda")
    x[-8:, -8:, -8:].normal_()
    value, gradient = both_passes(F.tv3d_penalty, x)
    assert_right((value, gradient[-10:, -10:, -10:]), F.tv3d_penalty, x[-10:, -10:, -10:], 1e-5)


@pytest.mark.slow
def test_a_history_of_more_than_2_to_the_31_values():
    needs(16)
    y, call = torch.rand(110_000, 1, 32, 32, device="cuda"), T.TV2d(0.1, iters=10)
    assert_right([x[-2:] for x in both_passes(call, y)], call, y[-2:], 1e-4)


@pytest.mark.slow
def test_bands_of_more_than_2_to_the_31_entries_together():
    needs(24)
    rhs = torch.rand(65_600, 8200, device="cuda")
    band = rhs.new_full((8199,), -1.0)
    x = F.solve_tridiagonal(band, rhs.new_full((8200,), 3.0), band, rhs)[-2:]
    beside = torch.nn.functional.pad(x, (1, 1))
    torch.testing.assert_close(3 * x - beside[:, 2:] - beside[:, :-2], rhs[-2:])


@each(LAYERS)
def test_more_than_65535_samples(call, shape):
    y = scene(66_000, *(min(n, 8) for n in shape))
    assert_right([x[-2:] for x in both_passes(call, y)], call, y[-2:])


def test_a_long_row_that_comes_out_flat():
    y = torch.randn(4_000_000, device="cuda")
    assert (F.tv1d(y, 1e6) - y.double().mean()).abs().max() < 1e-5


# ---- Views and types


@each(LAYERS)
def test_misaligned_strided_and_transposed_views(call, shape):
    y = scene(2, *shape)
    shifted = y.new_empty(y.numel() + 1)[1:].view(y.shape).copy_(y)
    strided = y.new_zeros(*y.shape, 2)[..., 1].copy_(y)
    for view in (
        shifted,
        strided,
        y.mT.contiguous().mT,
        y.movedim(1, -1).contiguous().movedim(-1, 1),
    ):
        assert_right(both_passes(call, view), call, y)


@each(LAYERS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_autocast_in_both_passes(call, shape, dtype):
    y = scene(2, *shape).to(dtype)
    with torch.autocast("cuda", dtype):
        found = both_passes(lambda y: call(y).float(), y)
    assert_right(found, call, y, torch.finfo(dtype).eps / 2)


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100], ids=["tiny", "huge"])
@pytest.mark.parametrize("layer", [F.tv1d, F.gstv1d, F.tv2d, F.ogstv2d, F.ogs_shrink2d])
def test_extreme_scales_with_approximate_division(layer, scale):
    y = scene(2, *IMAGE)
    y[..., :20, :] = 0.5
    expected = layer(y.cpu().double(), 0.05, iters=4)
    assert rms(layer(scale * y, scale * 0.05, iters=4).cpu().double() / scale - expected) < 1e-5


@pytest.mark.parametrize("sigma", [0.05, 1e-4])
@pytest.mark.parametrize("network", [False, True], ids=["denoise", "OGSNet"])
@torch.no_grad()
def test_denoisers_under_tf32(network, sigma):
    y = scene(1, 3, 128, 128, sigma=sigma)

    def denoise(y):
        return (OGSNet.pretrained("rgb").to(y) if network else F.denoise)(y, sigma)

    with setting(torch.set_float32_matmul_precision, "high", "highest"):
        found = denoise(y)
    assert rms(found.cpu() - denoise(y.cpu().double())) < 0.02 * sigma


# ---- Streams and graphs


@each(LAYERS)
def test_data_written_late_on_a_side_stream(call, shape):
    y, busy = scene(2, *shape), torch.rand(8192, 8192, device="cuda")
    both_passes(call, y)
    late = torch.full_like(y, torch.nan)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        busy @ busy @ busy
        found = both_passes(call, late.copy_(y))
    torch.cuda.synchronize()
    assert_right(found, call, y)


@each(CALLS)
def test_a_graph_replays_on_new_data(call, shape):
    static = 0.9 * scene(2, *shape).flip(-1)
    both_passes(call, static)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        found = both_passes(call, static)
    static.copy_(scene(2, *shape))
    graph.replay()
    assert_right(found, call, static)


@each(CALLS)
def test_counted_steps_never_wait_for_the_gpu(call, shape):
    y = scene(2, *shape)
    expected = both_passes(call, y)
    with setting(torch.cuda.set_sync_debug_mode, "error", "default"):
        found = both_passes(call, y)
    torch.testing.assert_close(found, expected)


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.parametrize(
    "module",
    [
        T.TV2d(0.1, iters=6, channels=3, learn="lam"),
        T.OGSTV2d(0.02, axis_weights=(1.0, 2.0), iters=2),
        T.OGSTV2d(0.02),
    ],
    ids=["counted", "with a tuple", "by default"],
)
def test_compiled_into_graphs(module):
    """Four calls warm up, record and replay."""
    torch.compiler.reset()
    compiled = torch.compile(copy.deepcopy(module).cuda(), fullgraph=True, mode="reduce-overhead")
    for _ in range(4):
        torch.compiler.cudagraph_mark_step_begin()
        y = scene(2, *IMAGE)
        assert_right(both_passes(compiled, y), copy.deepcopy(module).double(), y, 1e-3)


# ---- Determinism and memory


def blotchy(y):
    return F.denoise(y + 2 * torch.nn.functional.avg_pool2d(y - y.flip(0), 3, 1, 1))


@each(CALLS | {"denoise": (blotchy, (1, 128, 128))})
def test_deterministic_mode(call, shape):
    y = scene(2, *shape)
    with setting(torch.use_deterministic_algorithms, True, False):
        torch.testing.assert_close(both_passes(call, y), both_passes(call, y), rtol=0, atol=0)


def test_many_shapes_leave_no_tensors_to_the_cycle_collector():
    def step(k):
        y = scene(1 + k % 4, 1, 40 + 7 * k, 44 + 5 * k)
        both_passes(lambda y: F.ogstv2d(y, 0.02, psf=PSF.cuda(), iters=3), y)

    step(0)
    gc.collect()
    before = torch.cuda.memory_allocated()
    with setting(lambda on: gc.enable() if on else gc.disable(), False, True):
        for k in range(60):
            step(k)
        assert torch.cuda.memory_allocated() - before < 1e5


@pytest.mark.parametrize(
    ("layer", "shape", "iters", "inputs"),
    [
        (F.tv2d, (1024,) * 2, 40, 9),
        (F.ogstv2d, (1024,) * 2, 20, 17),
        (F.tv3d, (128,) * 3, None, 14),
        (F.tv3d, (128,) * 3, 20, 22),
    ],
)
def test_peak_memory_is_as_the_manual_says(layer, shape, iters, inputs):
    y = scene(*shape)
    layer(y, 0.05, iters=iters)
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    layer(y, 0.05, iters=iters)
    assert (torch.cuda.max_memory_allocated() - before) / y.nbytes < inputs + 0.5


# ---- The first call of a process

FIRST = """
import concurrent.futures, os, warnings
y = torch.rand(2, 3, 40, 41)
with __import__("torch_ogstv").portable_kernels():
    expected = F.ogstv2d(y, 0.02, iters=3)
def call(_=None):
    torch.testing.assert_close(F.ogstv2d(y.cuda(), 0.02, iters=3).cpu(), expected)
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    {}
print(sum("slower ones" in str(warning.message) for warning in said))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "first",
    [
        "list(concurrent.futures.ThreadPoolExecutor(6).map(call, range(6)))",
        "torch.inference_mode()(torch.autocast('cuda')(torch.autocast('cpu')(call)))()",
    ],
    ids=["from six threads", "under autocast"],
)
def test_the_trial_passes(first):
    assert python(FIRST.format(first)) == "0"


@pytest.mark.slow
@pytest.mark.parametrize("before", ["pass", "F.tv1d(y.cuda(), 0.1)"], ids=["at once", "later"])
def test_a_cache_that_cannot_be_written_costs_one_warning(before):
    with tempfile.NamedTemporaryFile() as file:
        lines = f"{before}; os.environ['TRITON_CACHE_DIR'] = '{file.name}/cache'; call()"
        assert python(FIRST.format(lines)) == "1"


@pytest.mark.slow
def test_forked_workers_after_the_gpu_is_in_use():
    images = list(scene(2, 3, 32, 32).cpu())
    F.tv2d(images[0].cuda(), 0.1, iters=4)
    workers = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 120}
    with T.portable_kernels():
        found = torch.utils.data.DataLoader(
            images, collate_fn=lambda batch: F.denoise(batch[0], 0.1), **workers
        )
        torch.testing.assert_close(list(found), [F.denoise(image, 0.1) for image in images])
