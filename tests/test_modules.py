import copy
import inspect
import io
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F

from layers import LAYERS, PSF, each

MODULES = [getattr(T, name) for name in T.__all__ if hasattr(getattr(T, name), "function")]


def learnable(layer):
    names = inspect.signature(layer.function).parameters
    found = [name for name in ("lam", "group_weights", "ratio", "rho") if name in names]
    found += [name for name in ("nonconvexity", "axis_weights", "psf") if name in layer.options]
    return (*found, "nonconvexity") if layer.function is F.mtvd1d else tuple(found)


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


@pytest.mark.slow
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


@pytest.mark.parametrize("module", [m for m in MODULES if m.__name__.endswith("Loss")])
def test_a_loss_owes_nothing_to_its_earlier_calls(module):
    loss = module(0.3)
    with torch.inference_mode():
        loss(torch.randn(2, 3, 5, 6))
    for lam, dtype in [(0.3, torch.float32), (0.7, torch.float32), (0.7, torch.float64)]:
        loss.lam.data.fill_(lam)
        x = torch.randn(2, 3, 5, 6, dtype=dtype, requires_grad=True)
        as_a_map = loss.lam.expand(1, 1, 1, 1)  # which is checked and folded anew
        values = loss(x), loss(x, as_a_map)
        assert_close(*values)
        assert_close(*(torch.autograd.grad(value, x) for value in values))


def test_a_loss_warns_of_channels_last_each_time():
    for _ in range(2):
        with pytest.warns(UserWarning, match="channels-last"):
            T.TV2dLoss()(torch.rand(16, 16, 3))


def test_repr_shows_what_is_not_default():
    assert repr(T.GSTV1d(0.5, 4, learn="lam")) == "GSTV1d(lam=0.5, group_size=4, learn=('lam',))"


@pytest.mark.parametrize("channels", [None, 3])
def test_a_given_parameter_learns(channels):
    lam = torch.nn.Parameter(torch.full([channels] if channels else [], 0.1))
    weights = torch.nn.Parameter(torch.ones(3, 3))
    module = T.OGSTV2d(lam, group_weights=weights, channels=channels, iters=3)
    module(torch.rand(3, 6, 7)).square().sum().backward()
    assert [id(p) for p in module.parameters()] == [id(lam), id(weights)]
    assert lam.grad.ne(0).all()
    assert weights.grad.ne(0).all()
    fixed = T.OGSTV2d(0.2, group_weights=torch.ones(3, 3), channels=channels)
    module.load_state_dict(fixed.state_dict())
    assert_close(lam.detach(), torch.full_like(lam, 0.2))


def test_one_given_parameter_becomes_one_for_each_channel():
    module = T.TV1d(torch.nn.Parameter(torch.tensor(0.1)), channels=2)
    assert [p.shape for p in module.parameters()] == [(2,)]


def test_a_copied_tensor_that_wants_a_gradient_warns():
    with pytest.warns(UserWarning, match="pass an nn.Parameter") as caught:
        T.TV2d(torch.tensor(0.1, requires_grad=True))
    assert caught[0].filename == __file__


@pytest.mark.parametrize("value", [0.3, torch.tensor(0.3), torch.full((2,), 0.3)], ids=str)
@pytest.mark.parametrize("learn", [(), "lam"])
def test_an_assigned_lam_is_used_saved_and_still_learned(learn, value):
    module, y = T.TV1d(0.1, learn=learn, channels=2), torch.rand(2, 9)
    parameters = list(module.parameters())
    module.lam = value
    twin = T.TV1d(0.1, learn=learn, channels=2)
    twin.load_state_dict(module.state_dict())
    assert_close(twin(y), F.tv1d(y, 0.3))
    assert_close(module(y), F.tv1d(y, 0.3))
    if learn:
        module(y).square().sum().backward()
        assert parameters[0].grad is not None


def test_an_assigned_parameter_takes_over():
    module, lam = T.TV1d(0.1, learn="lam"), torch.nn.Parameter(torch.tensor(0.05))
    module.lam = lam
    module(torch.rand(9)).square().sum().backward()
    assert dict(module.named_parameters()) == {"lam": lam}
    assert lam.grad is not None


@pytest.mark.parametrize(
    ("value", "error"),
    [
        (-1.0, ValueError),
        (torch.ones(3), ValueError),
        (None, TypeError),
        (2 * torch.ones((), requires_grad=True), TypeError),
    ],
)
def test_a_learned_lam_refuses_what_it_cannot_become(value, error):
    with pytest.raises(error, match="lam"):
        T.TV1d(0.1, learn="lam").lam = value


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("lam", [1e-9, 0.123456, 1e5])
def test_half_precision_keeps_a_fixed_lam(lam, dtype):
    network = torch.nn.Sequential(T.TV2d(lam, psf=PSF)).to(dtype)
    assert network[0].lam.item() == pytest.approx(lam, rel=1e-7)
    assert torch.equal(network[0].psf, PSF)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{}, {"iters": 2}, {"tol": 1e-3}], ids=str)
@each(LAYERS)
def test_results_allow_in_place_operations(layer, stop):
    counts = layer.options.get("fidelity") == "poisson"  # which cannot be negative
    y = (layer.data(2) - (0 if counts else 0.5)).requires_grad_()
    found, expected = layer(y, **stop).relu_(), layer(y, **stop).relu()
    assert_close(*(torch.autograd.grad(x.sum(), y)[0] for x in (found, expected)))


def test_a_tridiagonal_solution_allows_in_place_operations():
    band, diag = torch.ones(4), torch.full((5,), 3.0, requires_grad=True)
    found, expected = (F.solve_tridiagonal(band, diag, band, torch.arange(5.0)) for _ in range(2))
    assert_close(*(torch.autograd.grad(x.sum(), diag)[0] for x in (found.mul_(2), 2 * expected)))


def test_numpy_integers_as_dim():
    y = torch.rand(4, 5)
    assert torch.equal(T.TV1d(0.1, dim=np.int64(0))(y), F.tv1d(y, 0.1, dim=0))
