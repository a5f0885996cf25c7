"""Saying why a first call takes long."""

import contextlib
import logging
import threading
from collections.abc import Iterator

_PATIENCE = 1.5  # seconds
_said = threading.Event()


@contextlib.contextmanager
def compiling(what: str) -> Iterator[None]:
    """If this block takes long, and none has before, log a line while it is still at work."""
    if _said.is_set():
        yield
        return
    timer = threading.Timer(_PATIENCE, _say, [what])
    with contextlib.suppress(RuntimeError):  # No thread can start while Python shuts down.
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _say(what: str) -> None:
    if not _said.is_set():
        _said.set()
        logging.getLogger("torch_ogstv").warning(
            "torch_ogstv is compiling %s, which can take 20 seconds. They are cached on disk for "
            "later runs.",
            what,
        )
