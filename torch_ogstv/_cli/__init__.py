"""The ``torch-ogstv`` command."""

import sys
from collections.abc import Sequence

from .._extras import needs_extra
from .options import parse


def main(argv: Sequence[str] | None = None) -> int:
    options = parse(argv)
    try:
        with needs_extra("cli"):
            from .batch import run
    except ModuleNotFoundError as error:
        print(f"torch-ogstv: {error}", file=sys.stderr)
        return 1
    try:
        return run(options)
    except KeyboardInterrupt:
        return 130
