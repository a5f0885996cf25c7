"""The operators' schemas, and the one way between their flat arguments and named bundles.

Everything else in the package passes bundles. Exported programs hold these names and argument
lists, so a schema that has been released never changes.
"""

import inspect
import re
import typing
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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

# A run's tensors that have gradients come first, and its backward operator returns as many.
_RUNS = {
    "run_projection": (
        f"Tensor y, Tensor strength, Tensor? weight_map, {_NORMALISATION}, SymInt coupled, "
        "bool circular, SymInt count"
    ),
    "run_shrinkage": (
        f"Tensor y, {_GROUPS}, {_NORMALISATION}, SymInt[] size, SymInt coupled, bool circular, "
        f"{_ITERATIONS}"
    ),
    "run_denoising": (
        f"Tensor y, {_GROUPS}, Tensor shift, Tensor? outlier_limit, {_NORMALISATION}, "
        f"SymInt[] size, SymInt coupled, SymInt[]? extent, {_ITERATIONS}"
    ),
}


def _optional(name: str, arguments: str) -> str:
    """Those of a bundle that may be ``None``."""
    return re.sub(r"(\w+)\?? (\w+)", rf"\1? {name}_\2", arguments)


# Each operator's arguments, and how many tensors it returns.
_SCHEMAS = {
    "tridiagonal": ("Tensor lower, Tensor diag, Tensor upper, Tensor rhs", 1),
    "tv": ("Tensor y, Tensor lam", 2),
    "weighted_jumps": ("Tensor y, Tensor weights, Tensor lam", 1),
    "diffuse": ("Tensor weights, Tensor stiffness, Tensor rhs", 1),
    "segment_mean": ("Tensor x, Tensor ends", 1),
    "gstv": (_GSTV, 2),
    "gstv_backward": (f"Tensor d_v, Tensor d_z, {_GSTV}", 6),
    "shrink": (f"Tensor u, Tensor v, {_SHRINK}", 1),
    "shrink_backward": (f"Tensor grad, Tensor v, Tensor out, {_SHRINK}", 5),
    "penalise": (_PENALISE, 1),
    "penalise_with_gradients": (f"{_PENALISE}, bool for_map", 3),
    "fista": (_FISTA, 2),
    "fista_backward": (f"Tensor d_p, Tensor d_q, {_FISTA}", 5),
    "primal": ("Tensor y, Tensor p", 1),
    "fista_limit": (f"Tensor y, Tensor p, {_BALLS}, SymInt count", 1),
    "fista_linear": (
        f"Tensor y, Tensor p, Tensor q, Tensor anchor, {_BALLS}, SymInt first, SymInt count",
        2,
    ),
    "admm": (f"{_SPLIT}, {_GROUPS}, Tensor? epsilon, {_SHAPES}", 3),
    "admm_backward": (
        "Tensor d_rhs, Tensor d_target, Tensor d_out, Tensor v, Tensor out, "
        f"{_GROUPS}, Tensor? epsilon, {_SHAPES}",
        7,
    ),
    "rescale": ("Tensor target, Tensor v, Tensor factor", 1),
    "rescale_backward": ("Tensor grad, Tensor target, Tensor v, Tensor factor", 3),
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
    "threshold": (f"Tensor w, Tensor scale, {_PAIR}, {_STRAIN}", 2),
    "threshold_backward": (f"Tensor d_target, Tensor d_v, Tensor v, {_STRAIN}", 5),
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
    "run_projection": (_RUNS["run_projection"], 1),
    "run_projection_backward": (f"Tensor grad, {_RUNS['run_projection']}", 3),
    "run_shrinkage": (_RUNS["run_shrinkage"], 2),
    "run_shrinkage_backward": (f"Tensor grad, {_RUNS['run_shrinkage']}", 4),
    "run_denoising": (_RUNS["run_denoising"], 2),
    "run_denoising_backward": (f"Tensor grad, {_RUNS['run_denoising']}", 5),
}

# The names under which these arguments were released.
_RELEASED_NAMES = {
    "weight_map": "profile",
    "coupled": "members",
    "epsilon": "floor",
    "epsilons": "floors",
    "scale": "unit",
    "window": "watched",
}

Named = dict[str, Any]


class Schema:
    """Matches the positional parameters of a portable kernel to its schema, by name.

    A parameter that is a named tuple stands for the arguments that its fields name. If it may be
    ``None``, their names start with its own.
    """

    def __init__(self, kernel: Callable[..., Any]) -> None:
        self.name = kernel.__name__
        arguments, self.results = _SCHEMAS[self.name]
        released = re.sub(r"\w+", lambda word: _RELEASED_NAMES.get(word[0], word[0]), arguments)
        self.text = f"{self.name}({released}) -> ({', '.join(['Tensor'] * self.results)})"
        self.names = re.findall(r"(\w+)(?:,|$)", arguments)
        self._parameters = [
            _Parameter.of(parameter)
            for parameter in inspect.signature(kernel).parameters.values()
            if parameter.kind is not parameter.KEYWORD_ONLY
        ]

    def flatten(self, operands: Sequence[Any]) -> list[Any]:
        named: Named = {}
        for (name, kind, fields), operand in zip(self._parameters, operands, strict=True):
            if kind is None:
                named[name] = operand
            elif kind is Penalty:
                named.update(_name_penalty(operand))
            else:
                named.update(zip(fields, operand or [None] * len(fields), strict=True))
        return [named[name] for name in self.names]

    def bundle(self, arguments: Sequence[Any]) -> list[Any]:
        named = dict(zip(self.names, arguments, strict=True))
        operands = []
        for name, kind, fields in self._parameters:
            if kind is None:
                operands.append(named[name])
            elif kind is Penalty:
                operands.append(_penalty_named(named))
            else:
                parts = [named[field] for field in fields]
                operands.append(None if all(x is None for x in parts) else kind(*parts))
        return operands


class _Parameter(NamedTuple):
    name: str
    kind: Any  # its named tuple, or None
    fields: tuple[str, ...]  # the arguments that stand for it

    @staticmethod
    def of(parameter: inspect.Parameter) -> "_Parameter":
        name = parameter.name
        kind, *optional = typing.get_args(parameter.annotation) or [parameter.annotation]
        if not hasattr(kind, "_fields"):
            return _Parameter(name, None, ())
        if optional:
            return _Parameter(name, kind, tuple(f"{name}_{field}" for field in kind._fields))
        # A named tuple cannot have a field called count.
        return _Parameter(name, kind, ("first", "count") if kind is Steps else kind._fields)


def _name_penalty(penalty: Penalty) -> Named:
    return {
        "strength": penalty.strength,
        "weight_map": penalty.weight_map,
        "size": penalty.windows.size,
        "weights": penalty.windows.weights,
        "circular": penalty.windows.circular,
        "coupled": penalty.coupled,
        "extent": penalty.extent,
    }


def _penalty_named(named: Named) -> Penalty:
    """A schema leaves out whatever its operator does not vary."""
    extent = named.get("extent")
    windows = Windows(
        size=named.get("size", (1, 1, 1)),
        weights=named.get("weights"),
        circular=named.get("circular", extent is None),
    )
    coupled = named["coupled"] if "coupled" in named else named["v"].shape[1]
    return Penalty(named["strength"], named["weight_map"], windows, coupled, extent)
