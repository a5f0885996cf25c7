"""Every argument of every public entry reaches its result.

The cases come from the signatures, so a new argument fails here until it has a value below.
"""

import inspect

import numpy as np
import pytest
import skimage.data
import torch
from torch.testing import assert_close

import torch_ogstv as T
import torch_ogstv.functional as F
from torch_ogstv._cli.options import parse
from torch_ogstv.adapters import deepinv
from torch_ogstv.adapters.torchvision import Restore
from torch_ogstv.models import OGSNet

MODULES = [cls for name in T.__all__ if hasattr(cls := getattr(T, name), "function")]
LAYERS = [cls for cls in MODULES if hasattr(cls, "solve")]
ADAPTERS = [getattr(deepinv, name) for name in deepinv.__all__]
PROJECTED = [(F.ogstv2d, 1, x) for x in ("isotropic", "couple_channels", "opponent", "iters")]
PHOTOGRAPH = torch.tensor(skimage.data.astronaut()[60:124, 180:244] / 255).float().movedim(-1, 0)


def data(axes):
    generator = torch.Generator().manual_seed(0)
    return torch.rand(2, 3, *(3, 6, 7)[-axes:], dtype=torch.float64, generator=generator)


def ramp(*shape):
    return torch.linspace(0.2, 1.3, int(np.prod(shape)), dtype=torch.float64).view(shape)


def change(function, name, axes):
    """The other arguments under which ``name`` matters, and a value that is not its default."""
    default = getattr(inspect.signature(function).parameters.get(name), "default", None)
    values = {
        "lam": 0.11,
        "group_size": 2,
        "group_weights": ramp(*[3] * axes),
        "axis_weights": ramp(axes),
        "nonconvexity": 0.3,
        "smoothing": 0.1,
        "ratio": 0.5,
        "psf": ramp(*[2] * axes) / ramp(*[2] * axes).sum(),
        "mask": ramp(*data(axes).shape[2:]),
        "fidelity": "l1",
        "background": 0.2 * ramp(*data(axes).shape),
        "positions": ramp(7).cumsum(0),
        "bounds": (0.3, 0.6),
        "boundary": "circular",
        "method": "mm" if default == "exact" else "explicit",
        "shrink": "explicit",
        "inner_iters": 1,
        "rho": 3.0,
        "iters": 2,
        "tol": 0.5,
        "dim": 1,
        "lam_per_sigma": 0.6,
    }
    others = {"inner_iters": {"shrink": "mm"}, "background": {"fidelity": "poisson"}}.get(name, {})
    if default is None and function in (F.tv1d, T.TV1d) and name in ("iters", "tol"):
        others = {"method": "mm"}
    if "iters" in inspect.signature(function).parameters:
        others["iters"] = {"tol": 12, "background": 40}.get(
            name, 5
        )  # Counts cost infinity at zero.
    return others, not default if isinstance(default, bool) else values[name]


def each_argument(entries, method=lambda entry: entry, skip=()):
    """All but the data, and the names to ``skip``."""
    cases = [
        pytest.param(entry, name, id=f"{entry.__name__}-{name}")
        for entry in entries
        for name in inspect.signature(method(entry)).parameters
        if name not in ("self", "x", "y", *skip)
    ]
    return pytest.mark.parametrize(("entry", "name"), cases)


@pytest.fixture(autouse=True)
def _tol_may_stop_at_once(request, monkeypatch):
    """Otherwise it takes a default call's steps, which solve such small problems exactly."""
    if "name" in request.fixturenames and request.getfixturevalue("name") == "tol":
        monkeypatch.setattr("torch_ogstv._problems.convergence._usual_steps", lambda plan: 2)
        monkeypatch.setattr("torch_ogstv._solvers.stopping._LARGEST_MOVE", 1e9)


def assert_differs(found, other):
    assert found.shape != other.shape or ((found - other).abs() > 1e-8).any()


def result(module, *args, **kwargs):
    return module(data(module.axes), *args, **kwargs)


def by_function(cls, **arguments):
    """What the module ``cls`` should return."""
    values = cls.function(data(cls.axes), **{"lam": 0.07, **arguments})
    return values if cls in LAYERS else values.mean()


@pytest.mark.filterwarnings("ignore::torch_ogstv.ConvergenceWarning")
@each_argument(MODULES, lambda cls: cls.function)
def test_functions_and_constructors(entry, name):
    others, value = change(entry.function, name, entry.axes)
    changed = {"lam": 0.07, **others, name: value}
    assert_differs(by_function(entry, **changed), by_function(entry, **others))
    assert_close(result(entry(**changed)), by_function(entry, **changed))


@pytest.mark.parametrize("cls", MODULES)
def test_what_only_constructors_take(cls):
    own = set(inspect.signature(cls).parameters) - set(inspect.signature(cls.function).parameters)
    assert own == {"learn", "channels"} | (set() if cls in LAYERS else {"reduction"})
    assert [name for name, _ in cls(0.1, learn="lam").named_parameters()] == ["raw_lam"]
    lam = ramp(1, 3, *[1] * cls.axes) / 10
    assert_close(result(cls(lam.flatten(), channels=3)), by_function(cls, lam=lam))
    if cls not in LAYERS:
        values = cls.function(data(cls.axes), 0.1)
        assert_close(result(cls(0.1, reduction="none")), values)
        assert_close(result(cls(0.1, reduction="sum")), values.sum())


@each_argument(MODULES, lambda cls: cls.forward)
def test_forward_and_solve(entry, name):
    others, value = change(entry.function, name, entry.axes)
    module, expected = entry(0.07, **others), by_function(entry, **others, **{name: value})
    assert_close(result(module, **{name: value}), expected)
    if entry in LAYERS:
        assert_close(module.solve(data(entry.axes), **{name: value}).x, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_ogstv.ConvergenceWarning")
@each_argument(LAYERS, lambda cls: cls.function)
def test_what_takes_a_layer_and_its_arguments(entry, name, monkeypatch):
    monkeypatch.setattr("torch_ogstv._solvers.loop._LONGEST_APPROACH", 20)  # within a cost
    layer, y = entry.function, data(entry.axes)
    others, value = change(layer, name, entry.axes)
    usual, changed = {"lam": 0.07, **others}, {"lam": 0.07, **others, name: value}
    x = layer(y, **changed)
    assert_close(F.solve(layer, y, **changed).x, x)
    if name != "tol":
        assert_differs(F.cost_history(layer, y, **changed), F.cost_history(layer, y, **usual))
    # These choose how the minimiser is found, and bounds add nothing to a cost.
    if name not in ("method", "shrink", "inner_iters", "rho", "iters", "tol", "bounds"):
        has_residual = entry.axes == 1 and "fidelity" not in changed
        measures = [F.cost, F.optimality_residual][: 1 + has_residual]
        for measure in measures:
            assert_differs(measure(layer, x, y, **changed), measure(layer, x, y, **usual))


@pytest.mark.filterwarnings("ignore::torch_ogstv.ConvergenceWarning")
@pytest.mark.parametrize("axes", [2, 3])
@each_argument(ADAPTERS)
def test_deepinv(entry, name, axes):
    y, layer = data(axes), {2: F.ogstv2d, 3: F.ogstv3d}[axes]
    others, value = change(entry, name, axes)
    if "Prior" in entry.__name__ and name != "tol":  # A prox may raise fewer to these.
        others, value = others | {"iters": 20}, 21 if name == "iters" else value
    changed = {**others, name: value}
    plain = {"group_size": 1, "isotropic": True} if entry.__name__.startswith("TV") else {}
    options = {k: v for k, v in (plain | changed).items() if k != "lam_per_sigma"}
    shape = {k: v for k, v in options.items() if k not in ("bounds", "iters", "tol")}
    if "Prior" in entry.__name__:
        projects = (layer, options.get("group_size"), name) in PROJECTED
        start = None if projects or name == "tol" else y
        expected = F.solve(layer, y, 0.07, start=start, **options).x
        assert_close(entry(**changed).prox(y, gamma=0.07), expected)
        assert_differs(entry(**changed).prox(y, gamma=0.07), entry(**others).prox(y, gamma=0.07))
        penalty = getattr(F, layer.__name__ + "_penalty")(y, **shape)
        assert_close(entry(**changed)(y), penalty.view(2, -1).sum(1))
    else:
        lam = (
            0.1 * value if name == "lam_per_sigma" else F.suggest_lam(layer, y, sigma=0.1, **shape)
        )
        assert_close(entry(**changed)(y, 0.1), layer(y, lam, **options))
        assert_differs(entry(**changed)(y, 0.1), entry(**others)(y, 0.1))


NOISY = PHOTOGRAPH + 0.05 * torch.randn(3, 64, 64, generator=torch.Generator().manual_seed(0))
BANDS = {"lower": ramp(4), "diag": 3 + ramp(5), "upper": ramp(4), "rhs": ramp(5)}
# For each entry: its usual arguments, and another value for each parameter but the data.
OTHERS = {
    F.denoise: ({"y": NOISY}, {"sigma": 0.02, "group_size": 1}),
    F.noise_map: ({"y": NOISY}, {}),
    F.noise_spectrum: ({"y": NOISY * ramp(3, 1, 1).float()}, {"opponent": True}),
    F.estimate_noise: ({"y": NOISY}, {"axes": 1}),
    F.solve_tridiagonal: (BANDS, {name: 2 * band for name, band in BANDS.items()}),
    F.filter_bank: (
        {"x": data(2), "filters": ramp(2, 3, 3, 3)},
        {"x": data(2) / 2, "filters": ramp(1, 3, 3, 3), "replicate": True},
    ),
    F.mix_channels: (
        {"x": data(2), "weights": ramp(3, 3)},
        {"x": data(2) / 2, "weights": ramp(1, 3), "bias": ramp(3), "onto": data(2)}
        | {"floor": 0.1, "top": 2.0},
    ),
    F.suggest_lam: (
        {"layer": F.gstv1d, "y": NOISY[0]},
        {"layer": F.tv1d, "sigma": 0.02, "group_size": 2},
    ),
    F.sure_lam: (
        {"layer": F.gstv1d, "y": NOISY[0].flatten(), "iters": 5},
        {"layer": F.tv1d, "sigma": 0.02, "group_size": 2},
    ),
    Restore: ({}, {"lam": 0.02, "group_size": 1, "couple_channels": False, "isotropic": True}),
    OGSNet: ({}, {"group_size": 1, "name": "grey"}),
}


@pytest.mark.parametrize("entry", OTHERS, ids=lambda entry: entry.__name__)
def test_the_other_entries(entry):
    def call(**arguments):
        torch.manual_seed(0)
        made = entry(**arguments)
        if entry is OGSNet:
            return made(NOISY[None, :1], 0.05)
        return made(NOISY) if entry is Restore else made

    usual, changes = OTHERS[entry]
    named = {p.name for p in inspect.signature(entry).parameters.values() if "*" not in str(p)}
    assert named - {"y"} <= set(changes)
    for name, value in changes.items():
        assert_differs(call(**usual | {name: value}), call(**usual))


def test_no_public_function_is_left_out():
    with_a_layer = {F.solve, F.cost, F.cost_history, F.optimality_residual}
    covered = {cls.function for cls in MODULES} | with_a_layer | set(OTHERS)
    assert {getattr(F, name) for name in F.__all__} <= covered


@pytest.mark.parametrize("name", ["small", "grey", "rgb"])
def test_a_network_follows_sigma(name):
    net = OGSNet.pretrained(name)
    y = NOISY[None, : net.channels, :24, :24]
    assert_differs(net(y, 0.02), net(y, 0.05))


def test_a_sigma_for_each_colour_is_rotated_into_opponent_channels():
    """Brightness and the two colour differences take these shares of each colour's variance."""
    shares = torch.tensor([[2, 2, 2], [3, 0, 3], [1, 4, 1]]) / 6
    sigma, y = torch.tensor([0.02, 0.05, 0.15]), NOISY[None, :, :24, :24]
    spectrum = (shares @ sigma.square()).sqrt().view(1, 1, 3, 1, 1)
    net = OGSNet.pretrained("rgb")
    assert_close(net(y, sigma.view(1, 3, 1, 1)), net(y, spectrum))


FLAGS = {
    "psf": ["--psf", "psf.npy"],
    "gaussian": ["--gaussian", 1],
    "box": ["--box", 3],
    "impulse": ["--impulse"],
    "poisson": ["--poisson"],
    "volume": ["--volume"],
    "mask": ["--mask", "mask.npy"],
    "invert_mask": ["--mask", "mask.npy", "--invert-mask"],
    "sigma": ["--sigma", 0.1],
    "lam": ["--lam", 0.1],
    "group_size": ["--group-size", 1],
    "network": ["--network"],
    "dtype": ["--dtype", "uint8"],
}


@pytest.mark.usefixtures("scratch_folder")
@pytest.mark.parametrize("name", FLAGS)
def test_the_command(name, run):
    of_files = {"command", "inputs", "output", "device", "overwrite"}
    assert set(vars(parse(["restore", "a", "b"]))) - of_files == set(FLAGS)
    image = NOISY[0, :32, :32].numpy()
    np.save("a.npy", np.stack([image, image.T]) if name == "volume" else image)
    np.save("psf.npy", np.ones((1, 2)))
    np.save("mask.npy", 1 - np.eye(32))
    run("a.npy", "usual.npy", *(FLAGS["mask"] if name == "invert_mask" else []))
    run("a.npy", "changed.npy", *FLAGS[name])
    assert_differs(*(torch.tensor(np.load(file)).float() for file in ("changed.npy", "usual.npy")))
