"""The API reference: a page for each public name, from its docstring."""

import importlib
import inspect
from pathlib import Path
from typing import Any

from pages import write_page
from sphinx.application import Sphinx

_MODULES = {
    "torch_ogstv": "Modules and losses",
    "torch_ogstv.functional": "Functions",
    "torch_ogstv.models": "Trained networks",
    "torch_ogstv.adapters.deepinv": "deepinv",
    "torch_ogstv.adapters.torchvision": "torchvision",
    "torch_ogstv.adapters.dask": "Dask",
}
_MEMBERS = (
    *("pretrained", "forward", "solve", "restore", "fn", "prox"),
    *("x", "steps", "converged", "detach"),
)


def _heading(title: str, underline: str) -> str:
    return f"{title}\n{underline * len(title)}\n\n"


def _page(module: str, name: str, entry: Any) -> str:
    text = _heading(name, "=") + f".. currentmodule:: {module}\n\n"
    if not inspect.isclass(entry):
        return text + f".. autofunction:: {name}\n"
    text += f".. autoclass:: {name}\n"
    for member in _MEMBERS:
        value = getattr(entry, member, None)
        if isinstance(value, property):
            text += f"\n   .. autoproperty:: {member}\n"
        elif getattr(value, "__module__", "").startswith("torch_ogstv"):
            text += f"\n   .. automethod:: {member}\n"
    return text


def _write_reference(app: Sphinx) -> None:
    folder = Path(app.srcdir) / "reference"
    index = _heading("API reference", "=")
    for path, title in _MODULES.items():
        module = importlib.import_module(path)
        names = [name for name in module.__all__ if callable(getattr(module, name))]
        for name in names:
            write_page(folder / f"{path}.{name}.rst", _page(path, name, getattr(module, name)))
        index += _heading(title, "-") + f"In ``{path}``.\n\n.. currentmodule:: {path}\n\n"
        index += ".. autosummary::\n   :nosignatures:\n   :toctree: .\n\n"
        index += "".join(f"   {name}\n" for name in names) + "\n"
    write_page(folder / "index.rst", index)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
