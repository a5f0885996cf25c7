"""The ``torch-ogstv`` command."""

import io
import sys
from collections.abc import Sequence

from .. import _interrupts
from .._extras import needs_extra
from .options import parse


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name need not be valid text.
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parse(argv)
    try:
        with needs_extra("cli"):
            from .batch import run
    except ModuleNotFoundError as error:
        print(f"torch-ogstv: {error}", file=sys.stderr)
        return 1
    try:
        _interrupts.restore()
        return run(options)
    except KeyboardInterrupt:
        return _interrupts.STATUS
