import pickle

import pytest
import scipy.ndimage
import skimage.data
import skimage.transform
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F
from torch_ogstv.models import OGSNet

from layers import psnr, rms
from samples import rng

pytestmark = pytest.mark.slow

BUDGETS = {"small": 30_000, "grey": 70_000, "rgb": 120_000}
two_scales = pytest.mark.parametrize("net", ["grey", "rgb"], indirect=True)


@pytest.fixture(params=BUDGETS)
def net(request, device):
    return OGSNet.pretrained(request.param).to(device).requires_grad_(False)


@pytest.fixture
def clean(net, device):
    """A photograph that no network has seen."""
    grey = skimage.data.camera()[60:252, 140:332, None]
    pixels = skimage.data.astronaut()[20:212, 130:322] if net.channels == 3 else grey
    return torch.tensor(pixels / 255, device=device).float().movedim(-1, 0)[None]


def test_size(net):
    assert sum(p.numel() for p in net.parameters()) <= BUDGETS[net.name]


def gain_over_ogstv(net, clean, sigma):
    y = clean + sigma * torch.randn_like(clean)
    colour = {"opponent": net.channels == 3}
    baseline = F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=sigma, **colour), **colour)
    return psnr(net(y, sigma), clean) - psnr(baseline, clean)


@pytest.mark.parametrize("level", [5, 25, 50])
def test_beats_ogstv(net, clean, level):
    # In colour, the photograph's own grain is close to the weakest noise.
    margin = 0.4 if (net.name, level) == ("rgb", 5) else 0.7
    assert gain_over_ogstv(net, clean, level / 255) > margin


@pytest.mark.parametrize("level", [5, 25, 50])
def test_beats_ogstv_in_colour_once_halving_has_taken_out_the_grain(level, device):
    pixels = skimage.transform.downscale_local_mean(skimage.data.astronaut(), (2, 2, 1))
    clean = torch.tensor(pixels[:192, 17:209] / 255, device=device).float().movedim(-1, 0)[None]
    assert gain_over_ogstv(OGSNet.pretrained("rgb").to(device), clean, level / 255) > 0.7


def test_without_sigma_it_estimates_the_noise(net, clean):
    y = clean + 0.08 * torch.randn_like(clean)
    assert psnr(net(y), clean) > psnr(net(y, 0.08), clean) - 0.1


@pytest.mark.parametrize("space", [(1, 1), (2, 7), (17, 19)])
def test_any_size_and_a_sigma_for_each_sample(net, space, device):
    y = torch.rand(3, net.channels, *space, device=device)
    sigma = torch.tensor([0.0, 0.1, 0.2], device=device)
    x = net(y, sigma)
    assert_close(x[0], y[0], rtol=0, atol=1e-4)
    assert_close(x[1:2], net(y[1:2], 0.1))
    assert_close(net(y.double(), sigma.view(3, 1, 1, 1)).float(), x, rtol=0, atol=1e-4)
    assert_close(net(y, sigma.view(3, 1, 1, 1).expand_as(y)), x, rtol=0, atol=1e-4)
    assert net(y[:0], 0.1).shape == net(y[:0]).shape == (0, *y.shape[1:])


def test_a_map_acts_as_a_number_does_in_each_part(net, clean):
    sigma = torch.full_like(clean[:, :1], 0.15)
    sigma[..., :96] = 0.02
    sigma[..., :32] = 0
    noise = torch.randn_like(clean)
    y = clean + sigma * noise
    x = net(y, sigma)
    assert rms((x - y)[..., :16]) < 1e-4
    for level, part in ((0.02, slice(48, 80)), (0.15, slice(112, None))):
        alone = net(clean + level * noise, level)
        assert psnr(x[..., part], clean[..., part]) > psnr(alone[..., part], clean[..., part]) - 0.1


@two_scales
def test_correlated_noise(net, clean):
    clean = torch.nn.functional.interpolate(clean, scale_factor=2, mode="bicubic")
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal(clean.shape), (0, 0.7, 1, 1))
    y = clean + torch.tensor(0.04 * noise / noise.std()).to(clean)
    x = net(y)
    assert_close(x, net(y, F.noise_spectrum(y, opponent=net.channels == 3)))
    assert psnr(x, clean) > psnr(F.denoise(y), clean) + 0.3


@two_scales
def test_units_and_offsets_do_not_matter(net, clean):
    y = (clean + 0.1 * torch.randn_like(clean))[..., :40, :40].double()
    x = net(y, 0.1)
    assert_close((net(4096 * y + 1e6, 409.6) - 1e6) / 4096, x)
    assert_close(1e9 * net(1e-9 * y, 1e-10), x)


@two_scales
def test_a_hot_pixel_harms_only_its_neighbours(net, clean):
    y = clean + 0.05 * torch.randn_like(clean)
    expected = net(y, 0.05)
    y[..., 20, 20] = 1e3
    assert rms((net(y, 0.05) - expected)[..., 64:, :]) < 1e-3


@two_scales
@pytest.mark.parametrize("white", [1e7, 2.0**32, 1e15])
def test_a_drawing_without_noise_is_kept_at_any_size_of_its_values(net, white, device):
    y = torch.zeros(1, net.channels, 40, 40, device=device)
    y[..., 10:20, 5:30] = white
    assert_close(net(y), y, rtol=0, atol=1e-6 * white)
    assert_close(net.requires_grad_()(y, 0.0), y, rtol=0, atol=1e-6 * white)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_inference_gives_what_training_and_vmap_do(net, dtype, device):
    y = torch.rand(2, net.channels, 37, 141, dtype=dtype, device=device)
    x = net(y, 0.1)
    assert_close(torch.vmap(lambda image: net(image[None], 0.1)[0])(y), x)
    assert_close(net.requires_grad_()(y, 0.1), x)


def test_autocast(net, device):
    y = torch.rand(2, net.channels, 24, 24, device=device)
    with torch.autocast(device.type, torch.bfloat16):
        x = net(y, 0.08)
    assert_close(x, net(y, 0.08), rtol=0, atol=0.02)


def test_every_parameter_has_a_gradient_under_autocast(net, clean, device):
    y = clean + 0.08 * torch.randn_like(clean)  # Bare noise leaves some rectifiers off.
    sigma = torch.tensor(0.08, device=device, requires_grad=True)
    with torch.autocast(device.type, torch.bfloat16):
        x = net.requires_grad_()(y, sigma)
    assert_close(x, net(y, sigma), rtol=0, atol=0.02)
    x.square().sum().backward()
    assert sigma.grad != 0
    idle = {name for name, p in net.named_parameters() if not p.grad.any()}
    # The first stage has nothing to step back from or to recall, and white noise has no shape.
    idle = {name for name in idle if "from_noise" not in name}
    assert idle - {"stages.0.recall.weight"} == {"stages.0.step_back"}


@two_scales
def test_the_gradient_is_that_of_finite_differences(net, device, repeatable):
    y = torch.rand(1, net.channels, 6, 7, dtype=torch.float64, device=device)
    sigma = 0.1 + 0.1 * torch.rand_like(y)
    assert torch.autograd.gradcheck(
        net, (y.requires_grad_(), sigma.requires_grad_()), fast_mode=True
    )


def test_it_survives_a_pickle_and_half_precision(net, device):
    y = torch.rand(1, net.channels, 12, 12, device=device)
    x = net(y, 0.1)
    assert torch.equal(pickle.loads(pickle.dumps(net))(y, 0.1), x)
    assert_close(net.half()(y.half(), 0.1), x.half(), rtol=0, atol=0.01)


@pytest.mark.traces
@two_scales
def test_it_exports(net, device):
    y = torch.rand(1, net.channels, 12, 12, device=device)
    sigma = torch.full_like(y, 0.1)
    assert_close(torch.export.export(net, (y, sigma)).module()(y, sigma), net(y, sigma))


def test_bad_input(net):
    with pytest.raises(ValueError, match=rf"\(B, {net.channels}, H, W\)"):
        net(torch.rand(1, 4 - net.channels, 8, 8), 0.1)
    with pytest.raises(ValueError, match="sigma has the value -1"):
        net(torch.rand(1, net.channels, 8, 8), -1)
    with pytest.raises(ValueError, match="sigma has shape"):
        net(torch.rand(1, net.channels, 8, 8), torch.rand(1, 1, 4, 4))
    with pytest.raises(ValueError, match="name is 'gray'"):
        OGSNet.pretrained("gray")


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize("name", ["small", "grey"])
def test_a_nan_stays_in_its_sample(name, sigma):
    y, net = torch.rand(2, 1, 40, 40), OGSNet.pretrained(name)
    y[1, 0, 3, 3] = torch.nan
    x = net(y, sigma)
    torch.testing.assert_close(x[:1], net(y[:1], sigma))
    assert x[1].isnan().all()
