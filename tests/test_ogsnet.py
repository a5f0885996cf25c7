import pytest
import skimage.data
import torch
from torch.testing import assert_close

import torch_ogstv.functional as F
from torch_ogstv.models import OGSNet

from layers import psnr


@pytest.fixture
def net(device):
    return OGSNet.pretrained().to(device)


def test_size(net):
    assert sum(p.numel() for p in net.parameters()) <= 30_000


@pytest.mark.parametrize("level", [5, 25, 50])
def test_beats_ogstv_on_a_photograph_it_has_not_seen(net, level, device):
    clean = torch.tensor(
        skimage.data.camera()[None, None, 60:252, 140:332] / 255, device=device
    ).float()
    y = clean + level / 255 * torch.randn_like(clean)
    baseline = F.ogstv2d(y, F.suggest_lam(F.ogstv2d, y, sigma=level / 255))
    assert psnr(net(y, level / 255), clean) > psnr(baseline, clean) + 0.7


@pytest.mark.parametrize("shape", [(3, 1, 1, 1), (3, 1, 2, 7), (3, 1, 17, 19)])
def test_any_size_and_a_sigma_for_each_sample(net, shape, device):
    y, sigma = torch.rand(shape, device=device), torch.tensor([0.0, 0.1, 0.2], device=device)
    x = net(y, sigma)
    assert_close(x[0], y[0], rtol=0, atol=1e-4)
    assert_close(x[1:2], net(y[1:2], 0.1))
    assert_close(net(y.double(), sigma.view(3, 1, 1, 1)).float(), x, rtol=0, atol=1e-4)
    assert net(y[:0], 0.1).shape == (0, *shape[1:])


def test_gradients_and_autocast(net, device):
    y, sigma = (
        torch.rand(2, 1, 12, 12, device=device),
        torch.tensor(0.08, device=device, requires_grad=True),
    )
    with torch.autocast(device.type, torch.bfloat16):
        x = net(y, sigma)
    assert_close(x, net(y, sigma), rtol=0, atol=0.02)
    x.square().sum().backward()
    assert sigma.grad != 0
    # The first stage starts at y, and so has no step back to take.
    assert [name for name, p in net.named_parameters() if not p.grad.any()] == [
        "stages.0.step_back"
    ]


def test_bad_input(net):
    with pytest.raises(ValueError, match=r"\(B, 1, H, W\)"):
        net(torch.rand(1, 3, 8, 8), 0.1)
    with pytest.raises(ValueError, match="sigma has the value -1"):
        net(torch.rand(1, 1, 8, 8), -1)
