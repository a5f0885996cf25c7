import copy
import inspect
import io
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F

from layers import LAYERS, PSF, each

MODULES = [getattr(T, name) for name in T.__all__ if hasattr(getattr(T, name), "function")]


def learnable(layer):
    names = inspect.signature(layer.function).parameters
    found = [name for name in ("lam", "nonconvexity", "group_weights", "rho") if name in names]
    return (*found, "psf") if "psf" in layer.options else tuple(found)


@pytest.mark.parametrize("module", MODULES)
def test_signature_follows_the_function(module):
    ours = list(inspect.signature(module).parameters.values())
    theirs = list(inspect.signature(module.function).parameters.values())[1:]
    assert ours[0].name == theirs[0].name == "lam"
    assert [(p.name, p.kind, p.default) for p in ours[1 : len(theirs)]] == [
        (p.name, p.kind, p.default) for p in theirs[1:]
    ]


@each(LAYERS)
def test_module_equals_its_function(layer, device):
    y, module = layer.data(2, device=device), layer.build(iters=4).to(device)
    assert not list(module.parameters())
    assert torch.equal(module(y), layer(y, iters=4))
    assert torch.equal(module(y, 2 * layer.lam), layer(y, 2 * layer.lam, iters=4))


@each(LAYERS)
def test_parameters_learn_and_stay_valid(layer, device):
    module, y = (
        layer.build(iters=4, learn=learnable(layer)).to(device),
        layer.data(2, device=device),
    )
    assert module.lam.item() == pytest.approx(layer.lam)
    module(y).square().sum().backward()
    assert all(p.grad.abs().sum() > 0 for p in module.parameters())
    for step in (1e3, -2e3):
        with torch.no_grad():
            for parameter in module.parameters():
                parameter += step
        assert module(y.float()).isfinite().all()


@each(LAYERS)
def test_copies_and_saved_state(layer, device):
    module, y = (
        layer.build(iters=4, learn=learnable(layer)[1:]).to(device),
        layer.data(2, device=device),
    )
    file = io.BytesIO()
    torch.save(module.state_dict(), file)
    other = layer._replace(lam=1.0).build(iters=4, learn=learnable(layer)[1:]).to(device)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (other, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert torch.equal(twin(y), module(y))
    assert module.to("meta")(y.to("meta")).shape == y.shape


def test_one_lam_for_each_channel():
    lam, y = torch.tensor([0.1, 0.2, 0.3]), torch.rand(2, 3, 6, 7)
    assert_close(T.TV2d(lam, channels=3)(y), F.tv2d(y, lam.view(1, 3, 1, 1)))
    assert_close(T.TV1d(lam.tolist(), channels=3, dim=2)(y), F.tv1d(y, lam.view(1, 3, 1, 1), dim=2))
    assert T.TV3d(0.1, channels=2, learn="lam")(y).shape == y.shape


def test_psf_and_mask_at_the_call_win():
    y, mask = torch.rand(6, 7), torch.rand(6, 7) < 0.7
    module = T.TV2d(0.1, psf=torch.ones(1, 1), mask=~mask, iters=5)
    assert_close(module(y, psf=PSF, mask=mask), F.tv2d(y, 0.1, psf=PSF, mask=mask, iters=5))


def test_a_learned_psf_can_grow_from_an_impulse():
    module = T.TV2d(0.01, psf=torch.tensor([[0.0, 1.0, 0.0]]), iters=5, learn=("psf",))
    module(torch.rand(6, 7)).square().sum().backward()
    assert module.raw_psf.grad[0, ::2].ne(0).all()


def test_devices_without_float64():
    def to_device(x):
        if x.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        return x

    assert T.TV1d(0.1)._apply(to_device).lam.dtype == torch.float32


@pytest.mark.parametrize("module", [m for m in MODULES if m.__name__.endswith("Loss")])
def test_reductions(module):
    x = torch.randn(2, 3, 5, 6)
    values = module.function(x, 0.3)
    assert values.shape == x.shape[: -module.axes]
    for reduction, expected in (("none", values), ("sum", values.sum()), ("mean", values.mean())):
        assert_close(module(0.3, reduction=reduction)(x), expected)


def test_repr_shows_what_is_not_default():
    assert repr(T.GSTV1d(0.5, 4, learn="lam")) == "GSTV1d(lam=0.5, group_size=4, learn=('lam',))"
