"""The ``torch-ogstv`` command."""

import io
import signal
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
    # Python would die of this signal without removing a partial file.
    handler = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        _interrupts.restore()
        return run(options)
    except KeyboardInterrupt:
        return _interrupts.STATUS
    finally:
        signal.signal(signal.SIGTERM, handler)
