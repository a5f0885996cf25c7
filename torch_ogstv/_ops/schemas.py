"""The operators' schemas, and the one way between their flat arguments and named bundles.

Everything else in the package passes bundles. A schema follows from a kernel's annotations, unless
it is written out here. Exported programs hold the names and argument lists of forward operators, so
those never change once they have been released.
"""

import inspect
import re
import typing
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._terms.operands import Steps
from .._terms.penalty import Penalty
from .._terms.windows import Windows

_GROUPS = "Tensor strength, Tensor? weight_map, Tensor? weights"
_GSTV = f"Tensor dy, Tensor v, {_GROUPS}, Tensor epsilons, SymInt size"
_SHRINK = f"{_GROUPS}, SymInt[] size, bool circular"
_PENALISE = (
    f"Tensor x, {_GROUPS}, Tensor? smoothing, SymInt[] size, SymInt coupled, bool circular, "
    "SymInt axes"
)
_BALLS = "Tensor strength, Tensor? weight_map, SymInt coupled, bool circular"
_FISTA = f"Tensor y, Tensor p, Tensor q, {_BALLS}, SymInt first, SymInt count"
_PAIR = "Tensor target, Tensor v"
_SPLIT = f"Tensor x, Tensor bias, {_PAIR}"
_SHAPES = "SymInt[] size, SymInt coupled, SymInt[]? extent, float relaxation"
_SMOOTHER = "Tensor shift, Tensor laplacian"
_FILTER = "Tensor gain, Tensor? transfer"
_FIT = "Tensor y, Tensor trust, bool linear"
_PROXIMAL = "Tensor first, Tensor second, Tensor share, str kind"
_STRAIN = "Tensor strength, Tensor? weight_map, Tensor rows, Tensor columns, float relaxation"
_NORMALISATION = "Tensor? offset, Tensor scale"
_ITERATIONS = "SymInt length, SymInt window"


def _optional(name: str, arguments: str) -> str:
    """Those of a bundle that may be ``None``."""
    return re.sub(r"(\w+)\?? (\w+)", rf"\1? {name}_\2", arguments)


# Each operator's arguments, and how many tensors it returns.
_SCHEMAS = {
    "tridiagonal": ("Tensor lower, Tensor diag, Tensor upper, Tensor rhs", 1),
    "tv": ("Tensor y, Tensor lam", 2),
    "weighted_jumps": ("Tensor y, Tensor weights, Tensor lam", 1),
    "diffuse": ("Tensor weights, Tensor edge_weights, Tensor rhs", 1),
    "segment_mean": ("Tensor x, Tensor ends", 1),
    "gstv": (_GSTV, 2),
    "gstv_backward": (f"Tensor d_v, Tensor d_z, {_GSTV}", 6),
    "shrink": (f"Tensor u, Tensor v, {_SHRINK}", 1),
    "penalise": (_PENALISE, 1),
    "penalise_with_gradients": (f"{_PENALISE}, bool for_map", 3),
    "fista": (_FISTA, 2),
    "primal": ("Tensor y, Tensor p", 1),
    "fista_limit": (f"Tensor y, Tensor p, {_BALLS}, SymInt count", 1),
    "admm": (f"{_SPLIT}, {_GROUPS}, Tensor? epsilon, {_SHAPES}", 3),
    "admm_backward": (
        "Tensor d_rhs, Tensor d_target, Tensor d_out, Tensor v, Tensor out, "
        f"{_GROUPS}, Tensor? epsilon, {_SHAPES}",
        7,
    ),
    "rescale": ("Tensor target, Tensor v, Tensor factor", 1),
    "smooth": (f"Tensor rhs, {_SMOOTHER}, SymInt axes", 1),
    "circulant": (f"Tensor direct, Tensor? blurred, {_FILTER}, SymInt axes", 2),
    "pointwise": (
        f"Tensor ax, Tensor? onto, Tensor target, Tensor v, {_PROXIMAL}, float relaxation",
        3,
    ),
    "pointwise_backward": (
        f"Tensor d_rhs, Tensor d_target, Tensor d_v, Tensor target, Tensor v, {_PROXIMAL}, "
        "bool for_first, bool for_second, bool for_share, float relaxation",
        6,
    ),
    "stencil": ("Tensor field, Tensor? onto, Tensor? scale, str name", 1),
    "generalised": (
        f"Tensor x, Tensor bias, Tensor deficit, {_PAIR}, {_optional('second', _PAIR)}, "
        "Tensor ratio, Tensor rho_ratio, Tensor laplacian, "
        f"{_STRAIN}, SymInt coupled, SymInt[]? extent",
        6,
    ),
    "iterate": (
        "Tensor x, Tensor? blurred, Tensor? bias, Tensor target, Tensor v, "
        f"{_optional('fitted', _PAIR)}, {_optional('boxed', _PAIR)}, {_GROUPS}, Tensor? epsilons, "
        f"{_optional('fit', _PROXIMAL)}, {_optional('box', _PROXIMAL)}, "
        f"{_optional('smoother', _SMOOTHER)}, {_optional('factors', _FILTER)}, "
        f"{_SHAPES}, SymInt count",
        8,
    ),
    "denoise": (f"{_SPLIT}, {_GROUPS}, Tensor? epsilons, {_SMOOTHER}, {_SHAPES}, SymInt count", 3),
    "fit": (f"Tensor ax, Tensor target, Tensor v, {_FIT}, float relaxation", 2),
    "deblur": (f"{_SPLIT}, {_GROUPS}, Tensor? epsilons, {_FILTER}, {_SHAPES}, SymInt count", 3),
    "deblur_fit": (
        "Tensor x, Tensor target, Tensor v, Tensor blurred, Tensor fit_target, Tensor fit_v, "
        f"Tensor share, {_FIT}, {_GROUPS}, Tensor? epsilons, {_FILTER}, {_SHAPES}, SymInt count",
        6,
    ),
    "moreau": ("Tensor y, Tensor x, Tensor lam, Tensor nonconvexity, SymInt count", 1),
    "survey": ("Tensor y, Tensor? mask, SymInt axes", 1),
    "progress": ("Tensor x, Tensor earlier", 2),
    "correlate": ("Tensor x, Tensor filters, bool replicate", 1),
    "mix": ("Tensor x, Tensor weights, Tensor? bias, Tensor? onto, float? floor, float? top", 1),
    "run_projection": (
        f"Tensor y, Tensor strength, Tensor? weight_map, {_NORMALISATION}, SymInt coupled, "
        "bool circular, SymInt count",
        1,
    ),
    "run_shrinkage": (
        f"Tensor y, {_GROUPS}, {_NORMALISATION}, SymInt[] size, SymInt coupled, bool circular, "
        f"{_ITERATIONS}",
        2,
    ),
    "run_denoising": (
        f"Tensor y, {_GROUPS}, Tensor shift, Tensor? outlier_limit, {_NORMALISATION}, "
        f"SymInt[] size, SymInt coupled, SymInt[]? extent, {_ITERATIONS}",
        2,
    ),
}

# The names under which these arguments were released.
_RELEASED_NAMES = {
    "weight_map": "profile",
    "coupled": "members",
    "epsilon": "floor",
    "epsilons": "floors",
    "edge_weights": "stiffness",
    "scale": "unit",
    "window": "watched",
}

_PENALTY = f"{_GROUPS}, SymInt[] size, SymInt coupled, bool circular, SymInt[] extent"
_PENALTY_NAMES = ("strength", "weight_map", "weights", "size", "coupled", "circular", "extent")
_TYPES = {Tensor: "Tensor", int: "SymInt", bool: "bool", float: "float", str: "str"}

Named = dict[str, Any]


class Schema:
    """Matches the positional parameters of a kernel to its schema, by name.

    A parameter that is a named tuple stands for the arguments that its fields name. If it may be
    ``None``, their names start with its own.
    """

    def __init__(self, name: str, annotations: Named, results: int) -> None:
        self.name = name
        self._parameters = [_Parameter.of(*item) for item in annotations.items()]
        derived = ", ".join(parameter.text for parameter in self._parameters)
        arguments, self.results = _SCHEMAS.get(name, (derived, results))
        self.names = re.findall(r"(\w+)(?:,|$)", arguments)
        if name in _SCHEMAS:
            arguments = re.sub(
                r"\w+", lambda word: _RELEASED_NAMES.get(word[0], word[0]), arguments
            )
        self.arguments = arguments
        self.text = f"{name}({arguments}) -> ({', '.join(['Tensor'] * self.results)})"
        self.traceable = "[]?" not in arguments  # ``torch.jit.trace`` records no optional list.

        # A schema that is written out may reorder the parameters' fields, and leave some out.
        fields = [field for parameter in self._parameters for field in parameter.fields]
        self._to_schema = self._from_schema = None
        if fields != self.names:
            self._to_schema = [fields.index(name) for name in self.names]
            self._from_schema = [self.names.index(x) if x in self.names else None for x in fields]

    @staticmethod
    def of(kernel: Callable[..., Any], results: int = 1) -> "Schema":
        parameters = inspect.signature(kernel).parameters.values()
        annotations = {x.name: x.annotation for x in parameters if x.kind is not x.KEYWORD_ONLY}
        return Schema(kernel.__name__.lstrip("_"), annotations, results)

    def parameter_index(self, name: str) -> int:
        return [parameter.name for parameter in self._parameters].index(name)

    def flatten(self, operands: Sequence[Any]) -> list[Any]:
        flat: list[Any] = []
        for (_, kind, fields, _, _), operand in zip(self._parameters, operands, strict=True):
            if kind is None:
                flat.append(operand)
            elif kind is Penalty:
                strength, weight_map, (size, weights, circular), coupled, extent, _ = operand
                extent = (extent or ()) if self.traceable else extent
                flat += (strength, weight_map, weights, size, coupled, circular, extent)
            else:
                flat.extend(operand or [None] * len(fields))
        return flat if self._to_schema is None else [flat[index] for index in self._to_schema]

    def bundle(self, arguments: Sequence[Any]) -> list[Any]:
        if self._from_schema is not None:
            arguments = [None if index is None else arguments[index] for index in self._from_schema]
        operands, first = [], 0
        for _, kind, fields, _, optional in self._parameters:
            parts = arguments[first : (first := first + len(fields))]
            if kind is None:
                operands.append(parts[0])
            elif kind is Penalty:
                operands.append(_penalty_of(*parts))
            else:  # An optional bundle that is given has one of its first two fields.
                absent = optional and parts[0] is None and parts[1] is None
                operands.append(None if absent else kind(*parts))
        return operands


class _Parameter(NamedTuple):
    name: str
    kind: Any  # its named tuple, or None
    fields: tuple[str, ...]  # the arguments that stand for it
    text: str  # those, with their types
    optional: bool = False

    @staticmethod
    def of(name: str, annotation: Any) -> "_Parameter":
        kind, *optional = typing.get_args(annotation) or [annotation]
        if kind is Penalty:
            return _Parameter(name, kind, _PENALTY_NAMES, _PENALTY)
        if not hasattr(kind, "_fields"):
            return _Parameter(name, None, (name,), f"{_TYPES[kind]}{'?' * len(optional)} {name}")
        # A named tuple cannot have a field called count.
        names = ("first", "count") if kind is Steps else kind._fields
        pairs = zip(names, kind.__annotations__.values(), strict=True)
        text = ", ".join(_Parameter.of(*pair).text for pair in pairs)
        text = _optional(name, text) if optional else text
        fields = tuple(re.findall(r"(\w+)(?:,|$)", text))
        return _Parameter(name, kind, fields, text, bool(optional))


def _penalty_of(
    strength: Tensor,
    weight_map: Tensor | None,
    weights: Tensor | None,
    size: Sequence[int] | None,
    coupled: int | None,
    circular: bool | None,
    extent: Sequence[int] | None,
) -> Penalty:
    """A schema may leave out what its operator does not vary."""
    windows = Windows(size or (1, 1, 1), weights, not extent if circular is None else circular)
    return Penalty(strength, weight_map, windows, coupled or 0, extent or None)
