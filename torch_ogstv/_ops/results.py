"""Empty results, from which tracing learns an operator's shapes."""

from torch import Tensor

from .._terms.fields import absent, empty


def empty_gradients(first: Tensor, *others: Tensor | None) -> tuple[Tensor, ...]:
    """A backward operator's results for these operands."""
    return empty(first), *(absent(first) if x is None else empty(x) for x in others)
