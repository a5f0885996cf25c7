"""The manual's own code, to measure and to test."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_DOCS = Path(__file__).parents[1] / "docs"


def source_of(name: str, page: str) -> str:
    text = (_DOCS / page).read_text(encoding="utf-8")
    (source,) = re.findall(rf"^def {name}\(.*?(?=\n\n\n)", text, re.DOTALL | re.MULTILINE)
    return str(source)


def function_of(name: str, page: str) -> Callable[..., Any]:
    """A function that a page defines, with the imports and the other functions of that page."""
    text = (_DOCS / page).read_text(encoding="utf-8")
    imports = re.findall(r"^(?:import [\w. ]+|from [\w.]+ import .*)$", text, re.MULTILINE)
    names: dict[str, Callable[..., Any]] = {}
    defined = re.findall(r"^def (\w+)\(", text, re.MULTILINE)
    exec("\n".join([*imports, *(source_of(each, page) for each in defined)]), names)
    return names[name]
