"""The public docstrings, composed from descriptions that are each written once.

A docstring in the source has what is its own: a summary, a formula, an example, and under ``Args:``
any argument whose meaning is particular to it. `described` adds the other arguments in the order of
the signature, the shape of the result, and the imports of the example.
"""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

Entry = TypeVar("Entry")

RETURNS = "Returns"  # the key of a glossary's description of the result

_WIDTH = 92
_INDENT = " " * 4
_IMPORTS = {
    "torch.": "import torch",
    "torch_ogstv.": "import torch_ogstv",
    "F.": "import torch_ogstv.functional as F",
}


class Docstring(NamedTuple):
    paragraphs: list[str]  # The first is the summary.
    arguments: dict[str, str]
    sections: dict[str, str]  # such as ``Returns``, by their titles
    example: str

    @staticmethod
    def of(entry: Any) -> "Docstring":
        paragraphs, sections, examples = [], {}, []
        for block in inspect.cleandoc(entry.__doc__ or "").split("\n\n"):
            if block.startswith(">>>"):
                examples.append(block)
            elif titled := re.fullmatch(r"(\w+):\n(.*)", block, re.DOTALL):
                sections[titled[1]] = textwrap.dedent(titled[2])
            else:
                paragraphs.append(block)
        sections.pop("Example", None)  # That of one that is composed already.
        items = re.findall(r"^\**(\w+): (.*(?:\n .*)*)", sections.pop("Args", ""), re.MULTILINE)
        arguments = {name: " ".join(text.split()) for name, text in items}
        return Docstring(paragraphs, arguments, sections, "\n".join(examples))


def described(*glossaries: Mapping[str, str]) -> Callable[[Entry], Entry]:
    """Complete a function's or a class's docstring. A later glossary overrules an earlier one."""

    def describe(entry: Entry) -> Entry:
        if entry.__doc__ is not None:  # Under ``python -OO`` it is.
            shared = {name: text for glossary in glossaries for name, text in glossary.items()}
            entry.__doc__ = composed(entry, Docstring.of(entry), shared)
        return entry

    return describe


def composed(entry: Any, own: Docstring, shared: Mapping[str, str]) -> str:
    known = {**shared, **own.arguments}
    items = [
        _wrapped(f"{label}: {known[label.lstrip('*')]}", _INDENT) for label in labels_of(entry)
    ]
    sections = {"Args": "\n".join(items)} if items else {}
    if RETURNS in shared and not isinstance(entry, type):
        sections[RETURNS] = _wrapped(shared[RETURNS], "")
    sections |= own.sections
    if own.example:
        sections["Example"] = _with_imports(own.example)
    titled = [f"{title}:\n{textwrap.indent(text, _INDENT)}" for title, text in sections.items()]
    return "\n\n".join(own.paragraphs + titled)


def labels_of(entry: Any) -> list[str]:
    """Its arguments, with their stars."""
    stars = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}
    parameters = inspect.signature(entry).parameters.values()
    return [
        stars.get(x.kind.name, "") + x.name for x in parameters if x.name not in ("self", "cls")
    ]


@functools.cache
def _wrapped(text: str, hanging: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent=hanging, break_on_hyphens=False)


def _with_imports(example: str) -> str:
    used = [line for name, line in _IMPORTS.items() if re.search(_used(name), example)]
    return "".join(f">>> {line}\n" for line in used) + example


def _used(prefix: str) -> str:
    return rf"(?<!from )\b{re.escape(prefix)}"
