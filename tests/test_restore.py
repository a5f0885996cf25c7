"""`OGSNet.restore`, on pictures that no network has seen, blurred by SciPy."""

import copy

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F
from benchmarks.degrade import gaussian, shake
from benchmarks.unphotographic import cartoon
from torch_ogstv._terms.blur import transfer_function
from torch_ogstv.models import OGSNet
from torch_ogstv.models._data_step import Sensing
from torch_ogstv.models._restoration import Degraded

from layers import psnr, rms

pytestmark = pytest.mark.slow

SHAKE = shake(11, 4.0)


@pytest.fixture(params=["grey", "rgb"])
def net(request):
    return OGSNet.pretrained(request.param).requires_grad_(False)


@pytest.fixture
def scene(net):
    grey = skimage.data.camera()[60:220, 160:320, None]
    pixels = skimage.data.astronaut()[40:200, 150:310] if net.channels == 3 else grey
    return torch.tensor(pixels / 255).float().movedim(-1, 0)[None]


def blurred(scene, psf, sigma, boundary="free"):
    """The truth and the data. With a free boundary, the scene goes on beyond both."""
    y = torch.from_numpy(scipy.ndimage.convolve(scene, psf[None, None], mode="wrap"))
    inside = (..., *[slice(None) if boundary == "circular" else slice(12, -12)] * 2)
    return scene[inside], (y + sigma * torch.randn_like(y))[inside]


def by_ogstv(y, sigma, **options):
    options["opponent"] = y.shape[1] == 3
    return F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=sigma, **options), **options)


def filled_by_ogstv(y, seen):
    return torch.where(seen, y, F.ogstv2d(y, 3e-4, mask=seen, opponent=y.shape[1] == 3))


@pytest.mark.parametrize("boundary", ["free", "circular"])
@pytest.mark.parametrize("psf", [SHAKE, shake(10, 2.0)[:, 2:]], ids=["odd", "even"])
@pytest.mark.parametrize("sigma", [0.01, 0.03])
def test_deblurs_better_than_ogstv(net, scene, sigma, psf, boundary):
    psf = psf / psf.sum()
    clean, y = blurred(scene, psf, sigma, boundary)
    options = {"psf": psf, "boundary": boundary}
    baseline = psnr(by_ogstv(y, sigma, **options), clean)
    assert psnr(net.restore(y, sigma=sigma, **options), clean) > baseline + 0.7
    assert psnr(net.restore(y, **options), clean) > baseline + 0.5


@pytest.mark.parametrize("factor", [0.9, 1.1])
@pytest.mark.parametrize("sigma", [0.01, 0.03])
def test_beats_ogstv_with_the_same_wrong_kernel(net, scene, sigma, factor):
    clean, y = blurred(scene, gaussian(15, 1.6), sigma)
    psf = gaussian(15, 1.6 * factor)
    assert psnr(net.restore(y, psf=psf, sigma=sigma), clean) > psnr(
        by_ogstv(y, sigma, psf=psf), clean
    )


@pytest.mark.parametrize("factor", [0.9, 1.1])
@pytest.mark.parametrize("name", ["coffee", "chelsea", "rocket"])
def test_the_colour_weights_allow_for_a_wrong_kernel_on_other_pictures(name, factor):
    """They were chosen with the astronaut in view. Here one case is 0.1 dB behind."""
    pixels = getattr(skimage.data, name)()[100:260, 200:360]
    scene = torch.tensor(pixels / 255).float().movedim(-1, 0)[None]
    (clean, y), psf = blurred(scene, gaussian(15, 1.6), 0.01), gaussian(15, 1.6 * factor)
    x = OGSNet.pretrained("rgb").restore(y, psf=psf, sigma=0.01)
    assert psnr(x, clean) > psnr(by_ogstv(y, 0.01, psf=psf), clean) - 0.2


@pytest.mark.parametrize("missing", [0.3, 0.8])
def test_fills_gaps_and_keeps_exact_data(net, scene, missing):
    seen = torch.rand_like(scene) > missing
    y = scene.masked_fill(~seen, torch.nan)
    x = net.restore(y, mask=seen, sigma=0)
    assert torch.equal(x[seen], scene[seen])
    assert psnr(x, scene) > psnr(filled_by_ogstv(y, seen), scene) + 1
    assert rms(net.restore(y, mask=seen) - x) < 1.5 * F.estimate_noise(scene).max()  # Its grain.


def test_gaps_with_noise_and_with_blur(net, scene):
    for psf, sigma in ((None, 0.08), (SHAKE, 0.01)):
        clean, y = blurred(scene, torch.ones(1, 1) if psf is None else psf, sigma)
        options = {"psf": psf, "mask": torch.rand(y.shape[2:]) > 0.4}
        x = net.restore(y, sigma=sigma, **options)
        assert psnr(x, clean) > psnr(by_ogstv(y, sigma, **options), clean) + 0.7


@pytest.mark.parametrize("side", [12, 30, 60])
def test_wide_holes_are_no_worse_than_with_ogstv(net, scene, side):
    places = [(top, left) for top in (15, 50, 85) for left in (15, 50, 85)]
    seen = torch.ones(len(places), 1, *scene.shape[2:], dtype=torch.bool)
    for mask, (top, left) in zip(seen, places, strict=True):
        mask[:, top : top + side, left : left + side] = False
    clean = scene.expand(len(places), -1, -1, -1)
    ours = net.restore(clean * seen, mask=seen, sigma=0)
    assert rms(ours - clean) < rms(filled_by_ogstv(clean * seen, seen) - clean)


@pytest.mark.parametrize("psf", [None, SHAKE], ids=["sharp", "blurred"])
def test_a_wide_hole_takes_no_colour_from_beyond_its_rim(net, psf):
    scene = torch.ones(1, net.channels, 144, 144)
    scene[..., 30:114, 30:114] = 0.2
    clean, y = blurred(scene, torch.ones(1, 1) if psf is None else psf, 0.005)
    seen = torch.ones(120, 120, dtype=torch.bool)
    seen[32:88, 32:88] = False
    x = net.restore(y * seen, psf=psf, mask=seen, sigma=0.005)
    assert rms((x - clean)[..., ~seen]) < 0.02


@pytest.mark.parametrize("psf", [None, SHAKE], ids=["sharp", "blurred"])
def test_a_wide_hole_in_one_image_leaves_the_others_alone(net, scene, psf):
    y, seen = scene[..., :48, :48].expand(3, -1, -1, -1), torch.rand(3, 1, 48, 48) > 0.3
    seen[1, :, 10:35, 10:35] = False
    seen[2] = False
    x = net.restore(y, psf=psf, mask=seen, sigma=0.01)
    assert x.isfinite().all()
    assert rms(x[:1] - net.restore(y[:1], psf=psf, mask=seen[:1], sigma=0.01)) < 1e-4


@pytest.mark.parametrize("psf", [None, SHAKE], ids=["gaps", "blur"])
@pytest.mark.parametrize("hole", [0, 20])
def test_units_gains_weights_and_batch_mates_do_not_matter(net, scene, psf, hole):
    y, mask = scene[..., :48, :56].double(), (torch.rand(48, 56) > 0.2).double()
    mask[10 : 10 + hole, 20 : 20 + hole] = 0
    psf = None if psf is None else psf.double()
    x = net.restore(y, psf=psf, mask=mask, sigma=0.01)
    sigmas = torch.tensor([0.01, 40.95, 1e-14], dtype=y.dtype)
    many = net.restore(torch.cat([y, 4095 * y + 1e5, 1e-12 * y]), psf=psf, mask=mask, sigma=sigmas)
    gain = 1 if psf is None else psf.sum()
    for same in (many[:1], (many[1:2] - 1e5 / gain) / 4095, 1e12 * many[2:]):
        assert rms(same - x) < 1e-4
    assert rms(net.restore(y, psf=psf, mask=9 * mask, sigma=0.03) - x) < 1e-4
    if psf is not None:
        assert rms(7 * net.restore(y, psf=7 * psf, mask=mask, sigma=0.01) - x) < 1e-4


def test_the_border_of_a_scanned_page_is_as_calm_as_the_rest():
    y = torch.tensor(skimage.data.page() / 255).float()[None, None]
    change = OGSNet.pretrained("grey").restore(y, psf=gaussian(9, 0.7), sigma=0.004) - y
    assert rms(change[..., :2, :]) < 3 * rms(change[..., 3:6, :])


def test_each_image_and_channel_may_have_its_own_kernel(net, scene):
    kernels = torch.stack([SHAKE, SHAKE.T])
    pairs = [blurred(scene, psf, 0.01) for psf in kernels]
    y = torch.cat([y for _, y in pairs])
    x = net.restore(y, psf=kernels[:, None].expand(-1, net.channels, -1, -1), sigma=0.01)
    assert rms(x[1:] - net.restore(y[1:], psf=kernels[1], sigma=0.01)) < 1e-3


@pytest.mark.parametrize("hole", [0, 12])
@pytest.mark.parametrize("blur", [False, True])
def test_gradients_match_finite_differences(net, scene, blur, hole):
    net, y = copy.deepcopy(net).double().requires_grad_(), scene[..., :20, :24].double()
    given = {
        "y": y + 0.02 * torch.randn_like(y),
        "mask": (torch.rand(20, 24) > 0.2) * (0.5 + torch.rand(20, 24).double()),
        "sigma": torch.tensor([0.02]).double(),
    } | ({"psf": gaussian(3, 0.8).double()} if blur else {})
    given["mask"][4 : 4 + hole, 6 : 6 + hole] = 0
    probe = torch.randn_like(y)

    def loss(arguments):
        return (net.restore(**arguments) * probe).sum()

    tracked = {name: x.clone().requires_grad_() for name, x in given.items()}
    loss(tracked).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.stages[0].fine.parameters())
    for name, x in given.items():
        move = 1e-7 * x * torch.randn_like(x)
        with torch.no_grad():
            change = loss(given | {name: x + move}) - loss(given | {name: x - move})
        assert_close((tracked[name].grad * move).sum(), change / 2, rtol=0.02, atol=0)


@pytest.mark.parametrize("masked", [False, True])
def test_float32_gives_the_result_and_the_gradient_of_float64(net, scene, masked):
    y = scene[..., :48, :48] + 0.02 * torch.randn(48, 48)
    mask, probe = torch.rand(48, 48) > 0.2 if masked else None, torch.randn_like(y)
    found = []
    for data in (y.clone().requires_grad_(), y.double().requires_grad_()):
        x = net.restore(data, psf=SHAKE, mask=mask, sigma=0.02)
        found.append((x.detach(), *torch.autograd.grad(x, data, probe.to(x))))
    (x, grad), (exact_x, exact_grad) = found
    assert rms(x - exact_x) < 1e-4
    assert rms(grad - exact_grad) < 0.02 * rms(exact_grad)


def test_float32_gives_the_gradient_of_float64_in_a_wide_hole():
    y = cartoon((3, 70, 75)) + 0.05 * torch.randn(3, 70, 75)
    gradients = []
    for data in (y[:1, None].requires_grad_(), y[:1, None].double().requires_grad_()):
        x = OGSNet.pretrained("grey").restore(data, mask=y[1] > 0.4, sigma=0)
        gradients += torch.autograd.grad(x.square().sum(), data)
    grad, exact_grad = gradients
    assert rms(grad - exact_grad) < 0.02 * rms(exact_grad)


def test_the_data_step_solves_its_normal_equations():
    psf, (y, z) = torch.rand(3, 4).double(), torch.randn(2, 1, 1, 7, 9).double()
    weights = (torch.rand_like(y) > 0.3) * torch.rand_like(y)
    sensing = Sensing(y, transfer_function(psf[None, None], y, 2), weights, steps=80)
    x, _ = sensing.nearest(z, torch.tensor(2.0), None)
    columns = [scipy.ndimage.convolve(e.reshape(7, 9), psf, mode="wrap") for e in np.eye(63)]
    blur = torch.tensor(np.stack(columns).reshape(63, 63)).T
    back = blur.T * weights.flatten()
    expected = torch.linalg.solve(
        back @ blur + torch.eye(63) / 2, back @ y.flatten() + z.flatten() / 2
    )
    assert_close(x.flatten(), expected)


@pytest.mark.parametrize("shape", [(0, 9, 9), (1, 1, 1), (2, 1, 7), (1, 33, 5)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.float64])
def test_small_flat_and_unseen_images(net, shape, dtype):
    y = torch.full((shape[0], net.channels, *shape[1:]), 0.25, dtype=dtype)
    ones = torch.ones(shape[1:])
    for options in ({"psf": SHAKE}, {"mask": ones}, {"psf": SHAKE, "mask": ones}):
        for sigma in (None, 0, 0.002):
            assert_close(net.restore(y, sigma=sigma, **options), y, rtol=0, atol=1e-3)
    assert net.restore(y, mask=0 * ones).isfinite().all()


@pytest.mark.parametrize("detail", [0, 1e-6, 1e-3, 0.1, 1])
@pytest.mark.parametrize("side", [9, 40])
def test_detail_that_the_stated_noise_drowns_is_not_magnified(net, side, detail):
    sigma, box = 0.01, torch.ones(3, 3) / 9
    y = 0.3 + detail * sigma * torch.randn(1, net.channels, side, side)
    seen = torch.rand(side, side) > 0.3
    for psf, mask in ((box, None), (SHAKE, None), (None, seen), (box, seen), (SHAKE, seen)):
        x = net.restore(y, psf=psf, mask=mask, sigma=sigma)
        assert rms(x - 0.3) < (0.1 + detail) * sigma


def test_iters_counts_the_calls_and_nothing_else_is_changed(net, scene):
    y, calls, keys, state = scene[..., :32, :32], [], list(net.state_dict()), torch.get_rng_state()
    net.register_forward_hook(lambda *_: calls.append(None))
    for iters in (1, 3, 20):
        calls.clear()
        assert rms(net.restore(y, psf=gaussian(3, 0.5), sigma=0.01, iters=iters) - y) < 0.05
        assert len(calls) == iters
    with torch.inference_mode():
        net.restore(y, mask=y > 0.3)
    net.restore(y.clone().requires_grad_(), mask=y > 0.3).sum().backward()
    assert (list(net.state_dict()), torch.equal(torch.get_rng_state(), state)) == (keys, True)
    assert torch.equal(net.restore(y, sigma=0.1), net(y, 0.1))


def test_refusals():
    y, net = torch.rand(1, 1, 9, 9), OGSNet.pretrained("grey")
    with pytest.raises(ValueError, match="only denoises"):
        OGSNet.pretrained().restore(y, psf=SHAKE)
    for name, value in {
        "psf": torch.zeros(3, 3),
        "mask": -y,
        "sigma": -1,
        "boundary": "zero",
        "iters": 0,
    }.items():
        with pytest.raises(ValueError, match=name):
            net.restore(y, **{"psf": SHAKE} | {name: value})


def test_the_noise_is_estimated_where_the_weight_is_one():
    y, seen = 0.02 * torch.randn(1, 1, 96, 96), torch.rand(96, 96) > 0.2
    uneven = torch.ones(96, 96).index_fill(1, torch.arange(40), 1 / 25)
    for weights in (255.0 * seen, uneven, 9 * uneven.flip(1) * seen):
        noisy = y / weights.clamp(min=1e-3).sqrt()
        found = Degraded.of(noisy, None, weights, circular=False).estimated_noise()
        assert found.item() == pytest.approx(0.02, rel=0.1)
