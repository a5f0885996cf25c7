"""The kernels for small planes, against the portable ones, at sizes on both sides of a vector."""

import pytest
import torch
from torch.testing import assert_close

import torch_ogstv
import torch_ogstv.functional as F

import operands

SHAPES = [(1, 1), (1, 9), (7, 7), (8, 16), (9, 17), (33, 5), (3, 64), (66, 70)]
CALLS = {
    "tv2d": (F.tv2d, {}),
    "tv2d-anisotropic": (F.tv2d, {"isotropic": False, "boundary": "circular"}),
    "tv2d-coupled": (F.tv2d, {"couple_channels": True}),
    "tv2d-long": (F.tv2d, {"couple_channels": True, "boundary": "circular", "iters": 25}),
    "ogstv2d": (F.ogstv2d, {}),
    "ogstv2d-circular": (F.ogstv2d, {"group_size": (2, 4), "boundary": "circular"}),
    "ogstv2d-weights": (F.ogstv2d, {"group_size": (3, 2), "isotropic": True, "rho": 0.7}),
    "ogstv2d-coupled": (F.ogstv2d, {"group_size": (5, 1), "couple_channels": True}),
    "shrink2d": (F.ogs_shrink2d, {}),
    "shrink2d-weights": (F.ogs_shrink2d, {"couple_channels": True, "boundary": "circular"}),
    "shrink1d": (F.ogs_shrink1d, {"group_size": 40}),
}
# These are in float32, whose kernels the other quick tests compile too.
QUICK = [(name, shape) for name in ("tv2d", "ogstv2d", "shrink2d") for shape in [(8, 16), (66, 70)]]
each_call = pytest.mark.parametrize("name", CALLS)


def arguments(name, y, mapped):
    function, options = CALLS[name]
    lam_shape = (len(y), 1, *y.shape[2:]) if mapped else (len(y), 1, 1, 1)
    tensors = {"y": y, "lam": 0.05 + 0.1 * torch.rand(lam_shape).to(y)}
    if "weights" in name:
        tensors["group_weights"] = 0.5 + torch.rand(options.get("group_size", (3, 3))).to(y)
    if "rho" in options:
        tensors["rho"] = y.new_tensor(options["rho"])
    return function, {"iters": 4} | options, tensors


def result_and_gradients(function, options, tensors, grad):
    tensors = {name: x.clone().requires_grad_() for name, x in tensors.items()}
    x = function(**options | tensors)
    return [x, *torch.autograd.grad(x, list(tensors.values()), grad)]


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        pytest.param(name, shape, marks=() if (name, shape) in QUICK else pytest.mark.slow)
        for name in CALLS
        for shape in SHAPES
    ],
    ids=str,
)
def test_values_and_gradients_match_the_portable_kernels(name, shape, split_work):
    mapped = shape[1] % 2 == 1
    dtype = torch.float32 if shape[0] % 2 == 0 and name != "tv2d-long" else torch.float64
    y = 3 + torch.randn(3, 2, *shape, dtype=dtype)
    call, grad = arguments(name, y, mapped), torch.randn_like(y)
    found = result_and_gradients(*call, grad)
    with torch_ogstv.portable_kernels():
        operands.assert_agree(found, result_and_gradients(*call, grad))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(128, 128), (130, 499)], ids=str)
@pytest.mark.parametrize("name", ["shrink2d", "shrink2d-weights"])
def test_one_step_of_shrinkage_on_either_side_of_the_limit(name, shape):
    y = torch.randn(2, 2, *shape, dtype=torch.float64)
    function, options, tensors = arguments(name, y, mapped=True)
    call = (function, options | {"iters": 1}, tensors, torch.randn_like(y))
    found = result_and_gradients(*call)
    with torch_ogstv.portable_kernels():
        operands.assert_agree(found, result_and_gradients(*call))


@pytest.mark.slow
@pytest.mark.parametrize("side", [16, 130])
def test_the_result_of_one_step_may_be_changed_in_place(side):
    y = torch.randn(side, side, requires_grad=True)
    gradients = [
        torch.autograd.grad(relu(F.ogs_shrink2d(y, 0.3, iters=1)).sum(), y)
        for relu in (torch.relu_, torch.relu)
    ]
    assert_close(*gradients)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [2.0**-70, 2.0**70])
def test_one_step_of_shrinkage_on_a_large_plane_is_the_same_in_any_unit(unit):
    """The squares of such values are beyond float32."""

    def step(y, unit):
        return F.ogs_shrink2d(unit * y, 0.3 * unit, iters=1).detach() / unit

    y = torch.randn(130, 140).relu()
    expected = step(y.clone().requires_grad_(), 1.0)
    assert_close(step(y, unit), expected)


@pytest.mark.slow
@each_call
def test_nothing_grows_outside_the_plane_in_a_long_run(name):
    """The cells that fill up a buffer's last vectors take steps too, with any width."""
    for width in range(1, 36, 2):
        y = torch.rand(1, 2, 3 + width % 7, width)
        function, options, tensors = arguments(name, y, mapped=False)
        found = result_and_gradients(function, options | {"iters": 300}, tensors, y)
        assert all(x.isfinite().all() for x in found), width


@pytest.mark.slow
def test_a_start_from_outliers_matches_the_portable_kernels():
    y = torch.randn(3, 2, 9, 11, dtype=torch.float64)
    y[1, 0, 4, 10] = 1e5
    call, grad = arguments("ogstv2d", y, mapped=False), torch.randn_like(y)
    found = result_and_gradients(*call, grad)
    with torch_ogstv.portable_kernels():
        expected = result_and_gradients(*call, grad)
    operands.assert_agree(found[:2], expected[:2])
    # Through rho, the gradient for lam holds y − x, and so the rounding of the outlier.
    assert_close(found[2], expected[2], rtol=1e5 * 1e-14, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("shape", [(7, 7), (5, 19)], ids=str)
@each_call
def test_a_sample_is_the_same_to_the_bit_in_any_batch(name, shape, poison):
    y = torch.randn(37, 2, *shape)
    y[::2, :, -1, -1] = y[::2, :, 0, 0] = poison
    (function, options, tensors), grad = arguments(name, y, mapped=True), torch.randn_like(y)
    together = result_and_gradients(function, options, tensors, grad)
    for i in (1, 35):
        alone = tensors | {"y": y[i : i + 1], "lam": tensors["lam"][i : i + 1]}
        found = result_and_gradients(function, options, alone, grad[i : i + 1])
        assert_close(found[:3], [x[i : i + 1] for x in together[:3]], rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("function", [F.tv2d, F.ogstv2d])
def test_a_state_is_carried_past_a_nan(function):
    y = torch.randn(3, 6, 7)
    y[0, -1, -1] = torch.nan
    assert torch.equal(function(y, 0.1, tol=1e-3)[1:], function(y[1:], 0.1, tol=1e-3))


@pytest.mark.slow
@each_call
def test_channels_last_gives_the_same(name):
    y = torch.randn(2, 5, 7, 9)
    function, options, tensors = arguments(name, y, mapped=False)
    other = tensors | {"y": y.contiguous(memory_format=torch.channels_last)}
    assert torch.equal(function(**options | other), function(**options | tensors))


@pytest.mark.slow
@pytest.mark.parametrize("function", [F.ogs_shrink2d, F.ogstv2d])
def test_default_calls_measure_the_same_move(function, monkeypatch):
    moves = []
    monkeypatch.setattr(
        "torch_ogstv._solvers.stopping.WithinNoise.verdict",
        lambda test, move, *_: moves.append(move) or (None, -move, move >= 0),
    )
    y = torch.randn(3, 9, 10, dtype=torch.float64)
    function(y, 0.3)
    with torch_ogstv.portable_kernels():
        function(y, 0.3)
    assert_close(*moves)
    assert moves[0].min() > 0


@pytest.mark.slow
def test_the_kernels_may_change_before_the_backward_pass():
    y = torch.randn(2, 7, 7, requires_grad=True)
    total = F.ogstv2d(y, 0.1, iters=3).square().sum()
    expected = torch.autograd.grad(total, y, retain_graph=True)
    with torch_ogstv.portable_kernels():
        assert_close(torch.autograd.grad(total, y), expected)
