"""Each public entry describes every argument in place, and has an example that runs by itself."""

import doctest
import importlib
import inspect
import re
import subprocess
import sys

import pytest

MODULES = [
    "",
    ".functional",
    ".models",
    ".adapters.dask",
    ".adapters.deepinv",
    ".adapters.torchvision",
]
METHODS = ("forward", "solve", "restore", "pretrained", "fn", "prox", "detach")


def public_entries():
    for suffix in MODULES:
        module = importlib.import_module("torch_ogstv" + suffix)
        entries = {name: getattr(module, name) for name in module.__all__}
        yield from ((name, entry) for name, entry in entries.items() if callable(entry))


def own_methods(entry):
    methods = (getattr(entry, name, None) for name in METHODS)
    return [x for x in methods if getattr(x, "__module__", "").startswith("torch_ogstv")]


ENTRIES = dict(public_entries())
MADE_BY_THE_LIBRARY = ("Solution", "ConvergenceWarning")
each_entry = pytest.mark.parametrize("name", ENTRIES)


def descriptions(entry):
    section = re.search(r"^Args:\n((?: .*\n?)*)", inspect.getdoc(entry), re.MULTILINE)
    items = re.findall(r"^    \**(\w+): (.*(?:\n     .*)*)", section[1] if section else "", re.M)
    return {name: " ".join(text.split()) for name, text in items}


@pytest.mark.parametrize("name", [name for name in ENTRIES if name not in MADE_BY_THE_LIBRARY])
def test_every_argument_is_described_in_place(name):
    for entry in (ENTRIES[name], *own_methods(ENTRIES[name])):
        found = descriptions(entry)
        assert list(found) == [x for x in inspect.signature(entry).parameters if x != "self"]
        assert not re.search(r"\b[Aa]s in `", entry.__doc__)


@each_entry
def test_the_shape_of_the_result_is_given(name):
    entry = ENTRIES[name]
    if hasattr(entry, "function"):
        assert "\nShape:\n" in entry.__doc__
    elif inspect.isfunction(entry) and name != "portable_kernels":
        assert "\nReturns:\n" in entry.__doc__
    else:
        assert inspect.isclass(entry) or not inspect.signature(entry).parameters


@each_entry
def test_the_examples_run_with_nothing_imported(name):
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    attempts = []
    for entry in (ENTRIES[name], *own_methods(ENTRIES[name])):
        failed, attempted = runner.run(parser.get_doctest(entry.__doc__, {}, name, None, 0))
        assert failed == 0
        attempts.append(attempted)
    assert attempts[0] > 0
    assert name in ENTRIES[name].__doc__.partition("Example:")[2] or name == "Solution"


def test_a_module_lists_just_what_it_can_learn():
    learn = descriptions(ENTRIES["TGV2d"])["learn"]
    assert re.findall(r'"(\w+)"', learn) == ["lam", "ratio", "psf", "rho"]


@pytest.mark.slow
def test_the_package_imports_without_docstrings():
    code = "import sys, torch_ogstv.models; sys.exit(torch_ogstv.TV2d.__doc__)"
    assert subprocess.run([sys.executable, "-OO", "-c", code]).returncode == 0
