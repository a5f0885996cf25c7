"""What users wrote or stored against a release keeps working. Only ever add to `stored/`."""

import ast
import contextlib
import importlib
import io
import zipfile
from functools import partial
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torch_ogstv
import torch_ogstv.functional as F
from torch_ogstv import _kernels
from torch_ogstv._problems import plan
from torch_ogstv._solvers.admm import tuning
from torch_ogstv.models import OGSNet

from layers import rms
from store_release import STORED, operator_schemas, operators_named_by, public_interface

prepare = importlib.import_module("torch_ogstv._kernels.portable.prepare")

VERSIONS = (1, 2, 3)
each_version = pytest.mark.parametrize("version", VERSIONS)


def load(name):
    return torch.load(STORED / name, weights_only=True)


MODULES = [
    entry
    for name in ("modules-1.pt", "modules-2.pt", "states-2.pt", "states-3.pt")
    for entry in load(name)
]
NETWORKS = load("networks-2.pt")
STEPS = {version: load(f"steps-{version}.pt") for version in VERSIONS}
PROGRAMS = {
    version: zipfile.ZipFile(io.BytesIO((STORED / f"programs-{version}.zip").read_bytes()))
    for version in VERSIONS
}
PROGRAM_RESULTS = {
    version: torch.load(io.BytesIO(archive.read("results.pt")), weights_only=True)
    for version, archive in PROGRAMS.items()
}


def parameters(line):
    """The positional parameters of a described function, and the others, with their defaults."""
    _, bracket, rest = line.partition("(")
    found = ast.parse(f"def f({rest if bracket else ')'}: pass").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    positional = [
        (parameter.arg, default and ast.unparse(default))
        for parameter, default in zip(found.args, defaults, strict=True)
    ]
    others = {
        (parameter.arg, default and ast.unparse(default))
        for parameter, default in zip(found.kwonlyargs, found.kw_defaults, strict=True)
    }
    others |= {(stars, "") for stars, rest in (("*", found.vararg), ("**", found.kwarg)) if rest}
    return positional, others


def accepts(new, old):
    """A parameter that had no default may gain one."""
    return new[0] == old[0] and old[1] in (None, new[1])


def extends(new, old):
    """Whether every call that fits ``old`` means the same to ``new``."""
    old_positional, old_others = parameters(old)
    new_positional, new_others = parameters(new)
    appended = new_positional[len(old_positional) :]
    return (
        len(new_positional) >= len(old_positional)
        and all(map(accepts, new_positional, old_positional))
        and old_others <= new_others
        and all(default is not None for _, default in [*appended, *new_others - old_others])
        and not (appended and ("*", "") in old_others)
    )


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        ("f(y, lam=1, *, a=2, b=3)", True),
        ("f(y, lam=1, more=0, *, a=2, c=None, b=3)", True),
        ("f(y=0, lam=1, *, a=2, b=3)", True),
        ("f(y, more=0, lam=1, *, a=2, b=3)", False),
        ("f(x, lam=1, *, a=2, b=3)", False),
        ("f(y, lam=2, *, a=2, b=3)", False),
        ("f(y, *, lam=1, a=2, b=3)", False),
        ("f(y, lam=1, *, a=2)", False),
        ("f(y, lam=1, *, a=2, b=3, required)", False),
    ],
)
def test_only_additions_extend_a_signature(new, allowed):
    assert extends(new, "f(y, lam=1, *, a=2, b=3)") == allowed


@each_version
def test_public_names_and_signatures(version):
    current = {line.partition("(")[0]: line for line in public_interface()}
    for released in (STORED / f"interface-{version}.txt").read_text().splitlines():
        # A prior stops as the layers do. Its released default was a tol, for the same minimiser.
        released = released.replace("tol=1e-05", "tol=None") if "Prior(" in released else released
        assert extends(current[released.partition("(")[0]], released)
    for module in (torch_ogstv, torch_ogstv.functional):
        assert {name for name in vars(module) if name[0] != "_"} - {"models", "adapters"} == set(
            module.__all__
        )


def test_operator_schemas():
    """Exported programs call the operators by name and position."""
    released = (STORED / "operators.txt").read_text().splitlines()
    named = set().union(*map(operators_named_by, PROGRAMS.values()))
    assert {line.partition("::")[2].partition("(")[0] for line in released} == named
    assert set(released) <= set(operator_schemas())


def test_every_module_is_stored():
    modules = {
        name for name in torch_ogstv.__all__ if hasattr(getattr(torch_ogstv, name), "function")
    }
    unreleased = {"Hessian2dLoss", "Trend1dLoss"}
    assert {entry["class"] for entry in MODULES} == modules - unreleased


def rounded(ratio):
    """To half an octave."""
    return ((2 * ratio.detach().log2()).round() / 2).exp2()


@contextlib.contextmanager
def released_choices():
    """Up to version 0.2 the automatic rho was rounded, and a default projection took 300 steps."""
    automatic_rho, power_law = prepare._automatic_rho, tuning._power_law

    def for_images(force, size, given):
        force = rounded(force) if given.rule == "kinked" else size * rounded(force / size)
        return automatic_rho(force, size, given)

    def for_signals(force, noise, weights, **law):
        weight = rounded(weights.mean(1))
        force = weight * noise * rounded(force / (weight * noise))
        return power_law(force, noise, weight[:, None].expand_as(weights), **law)

    with (
        mock.patch.object(prepare, "_automatic_rho", for_images),
        mock.patch.object(tuning, "_power_law", for_signals),
        mock.patch.object(_kernels.for_device("cpu"), "prepare", prepare.prepare),
        mock.patch.object(plan, "PROJECTION_STEPS", 300),
    ):
        yield


def assert_keeps_its_result(call, expected, y, label=None):
    """Those two choices are all that has changed, and they move a result by little."""
    with released_choices():
        assert_close(call(), expected, msg=label)
    assert rms(call() - expected) <= 0.05 * rms(y - y.mean()), label


@pytest.mark.parametrize("entry", MODULES, ids=lambda entry: entry["class"])
def test_stored_state_gives_the_stored_result(entry):
    module = getattr(torch_ogstv, entry["class"])(**entry["arguments"])
    module.load_state_dict(entry["state"])
    assert_keeps_its_result(lambda: module(entry["input"]), entry["output"], entry["input"])


def test_stored_network_gives_the_stored_result():
    entry, net = torch.load(STORED / "ogsnet-1.pt", weights_only=True), OGSNet()
    net.load_state_dict(entry["state"])
    torch.testing.assert_close(net(entry["input"], 0.1), entry["output"])


@pytest.mark.parametrize("name", NETWORKS)
def test_each_network_keeps_its_keys_and_its_results(name):
    entry, net = NETWORKS[name], OGSNet(name=name)
    assert list(net.state_dict()) == entry["keys"]
    del net.stages[1:]
    net.load_state_dict(entry["state"])
    assert_close(net(entry["input"], 0.1), entry["first stage"])
    assert_close(OGSNet.pretrained(name)(entry["input"], 0.1), entry["output"])


def test_a_pickled_module_takes_the_arguments_that_came_later():
    entries = torch.load(STORED / "pickles-1.pt", weights_only=False)
    entry = next(entry for entry in entries if type(entry["module"]) is torch_ogstv.OGSTV2d)
    module = entry["module"]
    assert (module.opponent, module.nonconvexity, module.axis_weights) == (False, 0, None)
    module.axis_weights = (0.5, 1)
    assert "axis_weights" in repr(module)
    assert not torch.equal(module(*entry["inputs"]), entry["output"])


@each_version
def test_pickled_modules_give_their_results(version):
    for entry in torch.load(STORED / f"pickles-{version}.pt", weights_only=False):
        module, inputs = entry["module"], entry["inputs"]
        assert_keeps_its_result(partial(module, *inputs), entry["output"], inputs[0], repr(module))


@pytest.mark.slow
@pytest.mark.traces
@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v in VERSIONS for name in PROGRAM_RESULTS[v]]
)
def test_exported_program_gives_its_result_and_gradient(version, name):
    program = torch.export.load(io.BytesIO(PROGRAMS[version].read(f"{name}.pt2"))).module()
    expected = PROGRAM_RESULTS[version][name]
    y = expected["input"].clone().requires_grad_()
    x = program(y)
    assert_close(x, expected["output"])
    assert_close(torch.autograd.grad(x.square().sum(), y)[0], expected["gradient"])


@pytest.mark.parametrize(
    ("inputs", "call"),
    [
        pytest.param(steps["inputs"], call, id=f"{version}-{call['function']}")
        for version, steps in STEPS.items()
        for call in steps["calls"]
    ],
)
@pytest.mark.slow_if_portable
def test_a_count_of_steps_keeps_its_result(inputs, call, kernels):
    """A trained network depends on the exact steps of its layers."""
    layer = getattr(F, call["function"])
    for (kind, iters), expected in call["results"].items():
        steps = partial(layer, inputs[kind], call["lam"], iters=iters, **call["options"])
        if call["options"].get("rho") is None:
            assert_keeps_its_result(steps, expected, inputs[kind])
        else:
            assert_close(steps(), expected)
