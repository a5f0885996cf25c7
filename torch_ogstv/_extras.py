"""Imports of optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Around imports: if a package is missing, name the command that installs it."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'{error.name} is not installed; run pip install "torch-ogstv[{extra}]", or '
            f'pip install ".[{extra}]" in a clone.',
            name=error.name,
        ) from error
