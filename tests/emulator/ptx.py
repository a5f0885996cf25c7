"""Reading the text of one PTX kernel."""

import re
from typing import NamedTuple

LINES_PER_FILE = 10_000  # A place in the source is one number.


class Instruction(NamedTuple):
    guard: str | None  # a predicate, perhaps negated
    name: str
    modifiers: list[str]  # of which the last is usually a type
    operands: list[str]
    place: int

    @property
    def type(self):
        return self.modifiers[-1]

    @property
    def bits(self):
        return int(self.type[1:])

    @property
    def floating(self):
        return self.type in ("f32", "f64")


class Label(NamedTuple):
    name: str


class Kernel(NamedTuple):
    parameters: list[str]
    body: list[Instruction | Label]
    files: dict[int, str]

    def describe(self, place):
        file, line = divmod(place, LINES_PER_FILE)
        return f"{self.files.get(file, '?')}:{line}"


def parse(text):
    opening = text.index("{", text.index(".entry"))
    parameters = re.findall(r"\.param [^\n]*?(\w+_param_\d+)", text[:opening])
    files = {int(n): name for n, name in re.findall(r'\.file\s+(\d+) "[^"]*?([^/"]*)"', text)}
    body = text[opening + 1 : text.index("// -- End function")]
    body = re.sub(r"//[^\n]*", "", body)
    # Source places and labels end in no semicolon of their own.
    body = re.sub(r"\.loc\s+(\d+)\s+(\d+)[^\n]*", r".loc \1 \2;", body)
    body = re.sub(r"(\$\w+):", r"\1:;", body)
    return Kernel(parameters, list(_statements(body)), files)


def elements(operand):
    """Those of a vector in braces, or the operand alone."""
    return [element.strip() for element in operand.strip("{}").split(",")]


def _statements(body):
    place = 0
    for statement in body.split(";"):
        statement = statement.strip().lstrip("{} \t\n")
        if statement.startswith(".loc"):
            _, file, line = statement.split()
            place = int(file) * LINES_PER_FILE + int(line)
        elif statement.endswith(":"):
            yield Label(statement[:-1])
        elif statement and not statement.startswith((".reg", ".pragma")):
            yield _instruction(statement, place)


def _instruction(statement, place):
    guard = None
    if statement.startswith("@"):
        guard, statement = statement[1:].split(None, 1)
    operation, rest = [*statement.split(None, 1), ""][:2]
    name, *modifiers = operation.split(".")
    operands = [x.strip() for x in re.findall(r"\{[^}]*\}|\[[^\]]*\]|[^,\s][^,]*", rest)]
    return Instruction(guard, name, modifiers, operands, place)
