"""A module's docstring, from that of its function."""

import textwrap
from typing import TypeVar

from .._docstrings import RETURNS, Docstring, composed, labels_of
from .._docstrings.glossaries import MODULES
from .base import LEARNABLE, Layer

Module = TypeVar("Module", bound=type[Layer])

_SHAPE_WIDTH = 88


def like_its_function(module: Module) -> Module:
    """Its own docstring has just an example. The rest is that of the function that it holds."""
    if module.__doc__ is None:  # Under ``python -OO`` it is.
        return module
    own, function = Docstring.of(module), Docstring.of(module.function)
    data, *others = labels_of(module.function)
    learnable = ", ".join(f'``"{name}"``' for name in others if name in LEARNABLE)
    shared = {
        **MODULES,
        **function.arguments,
        "learn": (
            f"the names of the arguments that are trained, out of {learnable}. Each is held as "
            "the parameter ``raw_<name>``, on a scale where no optimiser can make it invalid, and "
            "``module.<name>`` reads and sets its value."
        ),
    }
    shared["lam"] += " The call may give another."
    if "rho" in shared:
        shared["rho"] += " If it is learned, it starts by default at a value for data in [0, 1]."

    output = " ".join(function.sections[RETURNS].split())
    if "reduction" in labels_of(module):
        output = f'one number, or with ``reduction="none"``, {output[0].lower()}{output[1:]}'
    shapes = [f"- Input ``{data}``: {function.arguments[data]}", f"- Output: {output}"]
    lines = (textwrap.fill(line, _SHAPE_WIDTH, subsequent_indent="  ") for line in shapes)
    whole = own._replace(
        paragraphs=function.paragraphs + own.paragraphs, sections={"Shape": "\n".join(lines)}
    )
    module.__doc__ = composed(module, whole, shared)
    return module
