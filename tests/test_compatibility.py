"""What users wrote or stored against a release keeps working. Only ever add to `stored/`."""

import importlib
import inspect
from pathlib import Path

import pytest
import torch

import torch_ogstv
from torch_ogstv.models import OGSNet

STORED = Path(__file__).with_name("stored")
PUBLIC = ["", ".functional", ".models", ".adapters.deepinv", ".adapters.torchvision"]
MODULES = torch.load(STORED / "modules-1.pt", weights_only=True)


def public_interface():
    def describe(name, function):
        parameters = inspect.signature(function).parameters.values()
        return name + str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))

    for suffix in PUBLIC:
        module = importlib.import_module("torch_ogstv" + suffix)
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(value) or value is torch_ogstv.ConvergenceWarning:
                yield path
                continue
            yield describe(path, value)
            for method in ("forward", "pretrained", "fn", "prox"):
                if getattr(getattr(value, method, None), "__module__", "").startswith(
                    "torch_ogstv"
                ):
                    yield describe(f"{path}.{method}", getattr(value, method))


def test_public_names_and_signatures():
    assert list(public_interface()) == (STORED / "interface.txt").read_text().splitlines()
    for module in (torch_ogstv, torch_ogstv.functional):
        assert {name for name in vars(module) if name[0] != "_"} - {"models", "adapters"} == set(
            module.__all__
        )


def test_every_module_is_stored():
    modules = {
        name for name in torch_ogstv.__all__ if hasattr(getattr(torch_ogstv, name), "function")
    }
    assert {entry["class"] for entry in MODULES} == modules


@pytest.mark.parametrize("entry", MODULES, ids=lambda entry: entry["class"])
def test_stored_state_gives_the_stored_result(entry):
    module = getattr(torch_ogstv, entry["class"])(**entry["arguments"])
    module.load_state_dict(entry["state"])
    torch.testing.assert_close(module(entry["input"]), entry["output"])


def test_stored_network_gives_the_stored_result():
    entry, net = torch.load(STORED / "ogsnet-1.pt", weights_only=True), OGSNet()
    net.load_state_dict(entry["state"])
    torch.testing.assert_close(net(entry["input"], 0.1), entry["output"])
